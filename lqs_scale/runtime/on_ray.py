"""The runtime on Ray, as the caller sees it: pieces of work go to a pool of actors, and come back as futures."""

import json
import os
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
from lqs_scale.runtime.threads import available_cores

_GRACE = 1.0
"""Seconds past the time limit in which a solver may still hand in its result."""
_PIECES_PER_CPU, _FEWEST_PIECES = 4, 16
"""Handed out ahead of their turn: enough to hide a slow shard and to show an autoscaler the demand."""
_ADVICE = "check that the nodes are up, have memory to spare and run this version of lqs-scale"


class OnRay:
    stretch = 12.0

    def __init__(self, address: str | None, cpus: int | None) -> None:
        """With no address a private Ray is started when first needed. "" is the Ray that this process is on."""
        self._address, self._asked_cpus = address, cpus or available_cores()
        self._listener: threading.Thread | None = None
        self._futures: dict[int, Future[bytes]] = {}
        self._numbers, self._connected = count(), threading.Event()
        self._shared: tuple[object, object] = (None, None)
        self._cpus, self._starved, self._failure = 1, False, ""

    def start(self, warm_up: Callable[[], object] | None = None, workers: int = 0) -> None:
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
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            # Ctrl-C at the terminal is for the caller, who may want the best fit so far.
            start_new_session=True,
        )
        assert child.stdin and child.stdout
        self._send, answers = sender(child.stdin), messages(child.stdout)

        def listen() -> None:
            for message in answers:
                self._receive(message)
            self._fail(RuntimeError("its driver process ended"))
            outcome(child.communicate)

        return listen

    def _receive(self, message: Any) -> None:
        match message:
            case "state", cpus, starved:
                self._cpus, self._starved = cpus, starved
            case "done", number, result if future := self._futures.pop(number, None):
                future.set_result(result)
            case "lost", number, cause if future := self._futures.pop(number, None):
                future.set_result(pickle.dumps(LqsError(f"an actor on Ray died ({cause}); {_ADVICE}")))
            case "failed", text:
                self._failure = text
        self._connected.set()

    def _fail(self, error: BaseException) -> None:
        self._receive(("failed", self._failure or f"lost Ray ({first_line(error)}); {_ADVICE}"))

    @property
    def starting(self) -> bool:
        return not self._connected.is_set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._listener is not None:
            self._send(("stop",))
            self._listener.join()

    @property
    def lanes(self) -> int:
        self.start()
        self._connected.wait()
        return 2 * self._cpus

    def _submit(self, method: str, function: Callable[[Any, Any], Any], shared: Any, item: Any) -> tuple[int, Any]:
        self.start()
        if self._shared[0] is not function or self._shared[1] is not shared:
            self._shared = function, shared
            self._send(("share", pickle.dumps(partial(function, shared), 5)))
        number, future = next(self._numbers), Future[bytes]()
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
        while not wait([future], POLL_SECONDS * (not self._starved and not give_up())).done:
            if self._failure:
                raise LqsError(self._failure)
            if give_up() or self._starved:
                self._cancel(number)
                return NotSolved("not finished when the fit was stopped") if give_up() else outcome(locally)
        return pickle.loads(future.result())

    def map(self, function: Callable[[S, T], R], shared: S, items: Iterable[T]) -> Iterator[R]:
        pieces, unsent = deque[tuple[tuple[int, Any], T]](), iter(items)
        try:
            while True:
                room = max(_FEWEST_PIECES, _PIECES_PER_CPU * self._cpus) - len(pieces)
                pieces.extend(
                    (self._submit("task", function, shared, one), one) for one in islice(unsent, max(room, 0))
                )
                if not pieces:
                    return
                result = self._result(pieces[0][0], partial(function, shared, pieces[0][1]))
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
    return control.interrupted or time.monotonic() > control.started + (control.time_limit or 0) + _GRACE


def fetch(reference: Any) -> Any:
    """An object from Ray's store, such as a block of a Ray Dataset."""
    import ray

    return ray.get(reference)
