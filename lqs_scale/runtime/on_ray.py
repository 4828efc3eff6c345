"""The runtime on Ray, as the caller sees it: pieces of work go to a pool of actors, and come back as futures."""

import json
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from functools import partial
from itertools import count, islice
from operator import call
from queue import SimpleQueue
from typing import Any, Self

from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsError, first_line
from lqs_scale.runtime.actors import ActorPool
from lqs_scale.runtime.base import POLL_SECONDS, NotSolved, R, S, Solve, T, outcome
from lqs_scale.runtime.driver import messages, sender
from lqs_scale.runtime.threads import available_cores, child_environment

_GRACE_SECONDS = 1.0
"""So long past the time limit, a solver may still hand in its result."""
_PIECES_PER_CPU = 4
"""Handed out ahead of their turn: enough to hide a slow shard and to show an autoscaler the demand."""
_FEWEST_PIECES = 16
_ADVICE = "check that the nodes are up, have memory to spare and run this version of lqs-scale"


class OnRay:
    """A `Runtime` whose work is done by Ray actors."""

    stretch = 12.0

    def __init__(self, address: str | None, cpus: int | None) -> None:
        """With no address a private Ray is started when first needed. "" is the Ray that this process is on."""
        self._address = address
        self._asked_cpus = cpus or available_cores()
        self._listener: threading.Thread | None = None
        self._futures: dict[int, Future[bytes]] = {}
        self._numbers = count()
        self._connected = threading.Event()
        self._shared: tuple[object, object] = (None, None)
        self._cpus = 1
        self._starved = False
        self._failure = ""

    def start(self, warm_up: Callable[[], object] | None = None, workers: int = 0) -> None:
        """Connect or start Ray in the background. On a private one, so many workers call `warm_up`."""
        if self._listener is None:
            self._listener = threading.Thread(target=self._connect(), name="lqs-scale-ray", daemon=True)
            self._listener.start()
            for _ in range(min(workers, self._asked_cpus) if self._address is None else 0):
                self._submit("task", call, outcome, warm_up)

    def _connect(self) -> Callable[[], None]:
        """Sets `_send`, and returns the work of the thread that receives."""
        if self._address == "":
            inbox = SimpleQueue[Any]()
            self._send: Callable[[Any], None] = inbox.put
            return lambda: self._fail(outcome(lambda: ActorPool(inbox, self._receive, None).serve()))
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", "lqs_scale.runtime.driver", json.dumps([self._address, self._asked_cpus])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=child_environment(),
            # Ctrl-C at the terminal is for the caller, who may want the best fit so far.
            start_new_session=True,
        )
        assert child.stdin and child.stdout
        self._send = sender(child.stdin)
        answers = messages(child.stdout)

        def listen() -> None:
            for message in answers:
                self._receive(message)
            self._fail(RuntimeError("its driver process ended"))
            outcome(child.communicate)

        return listen

    def _receive(self, message: Any) -> None:
        match message:
            case "state", cpus, starved:
                self._cpus = cpus
                self._starved = starved
            case "done", number, result:
                self._deliver(number, result)
            case "lost", number, cause:
                self._deliver(number, pickle.dumps(LqsError(f"an actor on Ray died ({cause}); {_ADVICE}")))
            case "failed", text:
                self._failure = text
        self._connected.set()

    def _deliver(self, number: int, result: bytes) -> None:
        """A piece that was cancelled meanwhile has no future left."""
        if future := self._futures.pop(number, None):
            future.set_result(result)

    def _fail(self, error: BaseException) -> None:
        self._receive(("failed", self._failure or f"lost Ray ({first_line(error)}); {_ADVICE}"))

    @property
    def starting(self) -> bool:
        """Whether Ray has yet to answer."""
        return not self._connected.is_set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._listener is not None:
            self._send(("stop",))
            self._listener.join()

    @property
    def lanes(self) -> int:
        """Two for each of the cluster's CPUs. It waits until those are known."""
        self.start()
        self._connected.wait()
        return 2 * self._cpus

    def _submit(self, method: str, function: Callable[[Any, Any], Any], shared: Any, item: Any) -> tuple[int, Any]:
        self.start()
        if self._shared[0] is not function or self._shared[1] is not shared:
            self._shared = function, shared
            self._send(("share", pickle.dumps(partial(function, shared), 5)))
        number = next(self._numbers)
        future = Future[bytes]()
        self._futures[number] = future
        # Only Ray's pickler can send the reference that a shard of a Ray Dataset holds.
        dumps = sys.modules["ray"].cloudpickle.dumps if self._address == "" else pickle.dumps
        self._send(("run", number, method, dumps(item)))
        return number, future

    def _cancel(self, number: int) -> None:
        if self._futures.pop(number, None):
            self._send(("cancel", number))

    def _result(self, piece: tuple[int, Any], locally: Callable[[], Any], give_up: Callable[[], bool] = bool) -> Any:
        """The value or the exception. While the cluster has no CPU to spare, the work is done here."""
        number, future = piece
        while not wait([future], 0 if self._starved or give_up() else POLL_SECONDS).done:
            if self._failure:
                raise LqsError(self._failure)
            if give_up() or self._starved:
                self._cancel(number)
                return NotSolved("not finished when the fit was stopped") if give_up() else outcome(locally)
        return pickle.loads(future.result())

    def map(self, function: Callable[[S, T], R], shared: S, items: Iterable[T]) -> Iterator[R]:
        """`function(shared, item)` for each item, in order, with a few pieces for each CPU handed out ahead."""
        pieces = deque[tuple[tuple[int, Any], T]]()
        unsent = iter(items)
        try:
            while True:
                room = max(_FEWEST_PIECES, _PIECES_PER_CPU * self._cpus) - len(pieces)
                for item in islice(unsent, max(room, 0)):
                    pieces.append((self._submit("task", function, shared, item), item))
                if not pieces:
                    return
                oldest, item = pieces[0]
                result = self._result(oldest, partial(function, shared, item))
                if isinstance(result, LqsError | MemoryError):
                    raise result
                if isinstance(result, Exception):
                    raise LqsError(f"work on Ray failed ({first_line(result)}); {_ADVICE}") from result
                pieces.popleft()
                yield result
        finally:
            for (number, _), _ in pieces:
                self._cancel(number)

    def solve(self, function: Solve[T, R], jobs: Sequence[T], control: Control) -> list[R | Exception]:
        """Jobs go to whichever actor is free, so that any number of them fits any number of CPUs."""
        if control.should_stop():
            return [NotSolved(f"not started: {control.stopped}") for _ in jobs]
        shared = function, time.time() + control.remaining()
        pieces = [self._submit("solve", _solve_by, shared, job) for job in jobs]
        return [
            self._result(piece, partial(function, job, control), partial(_overdue, control))
            for piece, job in zip(pieces, jobs, strict=True)
        ]


def _solve_by(shared: tuple[Solve[T, R], float], job: T) -> R:
    """The deadline is on the wall clock, which is the only one that nodes share."""
    function, deadline = shared
    if deadline <= time.time():
        raise NotSolved("not started: time limit")
    return function(job, Control(deadline - time.time()))


def _overdue(control: Control) -> bool:
    if not control.should_stop():
        return False
    return control.interrupted or time.monotonic() > control.started + (control.time_limit or 0) + _GRACE_SECONDS


def fetch(reference: Any) -> Any:
    """An object from Ray's store, such as a block of a Ray Dataset."""
    import ray

    return ray.get(reference)
