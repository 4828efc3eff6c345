"""The protocols of a runtime and of a cluster, and the runtime that uses this process's threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsError
from lqs_scale.runtime.objects import ObjectRef, TaskOutput
from lqs_scale.runtime.threads import Threads

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

Solve = Callable[[T, Control], R]
POLL_SECONDS = 0.05
"""Python handles Ctrl-C only while the main thread runs, so it must not sleep for long."""


class NotSolved(Exception):
    """The fit was stopped before this job had anything to show."""


class Runtime(Protocol):
    """Somewhere that work can run."""

    @property
    def lanes(self) -> int:
        """How many tasks a round of branch and bound is split into."""

    @property
    def stretch(self) -> float:
        """How many times as long as in-process a task of branch and bound must run, to repay sending it out."""

    @property
    def starting(self) -> bool:
        """Whether the runtime is still starting, so that work submitted now would have to wait."""

    def start(self, warm_up: Callable[[], object] | None = None, workers: int = 0) -> None:
        """Start in the background. Up to `workers` workers may be started, each of which calls `warm_up`."""

    def map(self, function: Callable[[S, T], R], shared: S, items: Iterable[T]) -> Iterator[R]:
        """`function(shared, item)` for each item, in order, with only a few results held at a time.

        On a cluster a call may be repeated, so it must be safe to repeat.
        """

    def solve(self, function: Solve[T, R], jobs: Sequence[T], control: Control) -> list[R | Exception]:
        """Run long jobs side by side. One that fails yields its exception and does not affect the rest."""


class WorkerDied(LqsError):
    """A task killed its worker each time that it was tried."""


class Cluster(Runtime, Protocol):
    """A runtime whose workers are other processes, which share an object store."""

    def is_up(self) -> bool:
        """Start it and wait. False if a private Ray died instead, so that its work is done on threads."""

    def attempts(
        self, function: Callable[[S, T], R], shared: S, items: Iterable[T], retries: int
    ) -> Iterator[R | WorkerDied]:
        """As `map`, but an item that still kills its worker after `retries` retries yields `WorkerDied`."""

    def keep(
        self, function: Callable[[S, T], TaskOutput], shared: S, items: Iterable[tuple[T, int]]
    ) -> Iterator[tuple[Any, list[ObjectRef]]]:
        """As `map`, but the outputs stay in the object store. Each item comes with the number of its outputs."""

    def forget(self, refs: Iterable[ObjectRef]) -> None:
        """Delete these objects from the object store."""


@dataclass(frozen=True)
class InProcess:
    """A `Runtime` on this process's threads."""

    threads: Threads
    stretch: float = 1.0
    one_task: bool = False
    """Whether to run branch and bound as one task, for a search too short to repay splitting it."""
    starting = False

    @property
    def lanes(self) -> int:
        """The tasks in a round of branch and bound: at least 32, whatever the threads, unless `one_task` is set."""
        # The same on all but very large machines, so that equal optima are chosen between alike.
        return 1 if self.one_task else max(32, self.threads.count)

    def start(self, warm_up: Callable[[], object] | None = None, workers: int = 0) -> None:
        """Do nothing: the threads start when they are first given work."""

    def map(self, function: Callable[[S, T], R], shared: S, items: Iterable[T]) -> Iterator[R]:
        """`function(shared, item)` for each item, in order."""
        if (isinstance(items, Sized) and len(items) == 1) or self.threads.count == 1:
            yield from (function(shared, item) for item in items)
            return
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(self.threads.pool.submit(function, shared, item))
            if len(running) > 4 * self.threads.count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def solve(self, function: Solve[T, R], jobs: Sequence[T], control: Control) -> list[R | Exception]:
        """Each job's outcome, or its exception."""

        def run(job: T) -> R:
            if control.should_stop():
                raise NotSolved(f"not started: {control.stopped}")
            return function(job, control)

        futures = [self.threads.pool.submit(run, job) for job in jobs]
        while wait(futures, POLL_SECONDS).not_done:
            pass
        return [outcome(future.result) for future in futures]


def outcome(call: Callable[[], Any]) -> Any:
    """The call's value, or the exception that it raised, for the caller to report."""
    try:
        return call()
    except Exception as error:
        return error
