"""What the pipeline asks of wherever it runs, and the in-process answer."""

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
        """How many pieces to cut a round of branch and bound into."""

    @property
    def stretch(self) -> float:
        """How much longer than in-process such a piece must run to be worth handing out."""

    @property
    def starting(self) -> bool:
        """Whether work handed over now would have to wait for it."""

    def start(self, warm_up: Callable[[], object] | None = None, workers: int = 0) -> None:
        """Begin getting ready, without waiting for it. So many workers may be started, and call `warm_up`."""

    def map(self, function: Callable[[S, T], R], shared: S, items: Iterable[T]) -> Iterator[R]:
        """`function(shared, item)` for each item, in order, with only a few results held at a time.

        On a cluster a call may be repeated, so it must be safe to repeat.
        """

    def solve(self, function: Solve[T, R], jobs: Sequence[T], control: Control) -> list[R | Exception]:
        """Run long jobs side by side. One that fails yields its exception and does not affect the rest."""


class WorkerDied(LqsError):
    """A piece of work killed its worker each time that it was tried."""


class Cluster(Runtime, Protocol):
    """A runtime whose workers are other processes, with a store between them."""

    def is_up(self) -> bool:
        """Start it and wait. False if a private Ray died instead, so that its work is done on threads."""

    def attempts(
        self, function: Callable[[S, T], R], shared: S, items: Iterable[T], retries: int
    ) -> Iterator[R | WorkerDied]:
        """As `map`, but it goes on after an item that has killed its worker and so many more."""

    def keep(
        self, function: Callable[[S, T], TaskOutput], shared: S, items: Iterable[tuple[T, int]]
    ) -> Iterator[tuple[Any, list[ObjectRef]]]:
        """As `map`, but the outputs stay in the store. Each item comes with the number of its outputs."""

    def forget(self, kept: Iterable[ObjectRef]) -> None:
        """Free their room in the store."""


@dataclass(frozen=True)
class InProcess:
    """A `Runtime` on this process's threads."""

    threads: Threads
    stretch: float = 1.0
    one_lane: bool = False
    """For a search so short that cutting it up would cost more than it does."""
    starting = False

    @property
    def lanes(self) -> int:
        """At least 32, whatever the threads."""
        # The same on all but very large machines, so that equal optima are chosen between alike.
        return 1 if self.one_lane else max(32, self.threads.count)

    def start(self, warm_up: Callable[[], object] | None = None, workers: int = 0) -> None:
        """Threads need no warning."""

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
