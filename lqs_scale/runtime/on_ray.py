"""The runtime on Ray, as the caller sees it: tasks go to a pool of actors, and their results come back as futures."""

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
from itertools import chain, count, islice
from operator import call
from queue import SimpleQueue
from typing import Any, NamedTuple, Self

from lqs_scale.core.control import Control, ignore
from lqs_scale.core.errors import LqsError, StoreUnreachable, first_line
from lqs_scale.runtime.actors import ActorPool, TaskSpec
from lqs_scale.runtime.base import POLL_SECONDS, InProcess, NotSolved, R, S, Solve, T, WorkerDied, outcome
from lqs_scale.runtime.driver import messages, sender
from lqs_scale.runtime.objects import ObjectLost, ObjectRef, TaskOutput, cache_key_of, object_ids_of, ray_objects_of
from lqs_scale.runtime.threads import child_environment

_GRACE_SECONDS = 1.0
"""A solver may still return its result this long after the time limit."""
_PENDING_PER_CPU = 4
"""Tasks that are submitted ahead: enough to hide a slow shard and to show an autoscaler the demand."""
_FEWEST_PENDING = 16
_RETRIES = 5
"""How often a task is run again after its actor dies."""
_RETRIES_WITHOUT_THE_STORE = 2
"""A node that was cut off for a while returns with that error, though the store is well."""
_ADVICE = "check that the nodes are up, have memory to spare and run this version of lqs-scale"


class _PendingTask(NamedTuple):
    number: int
    future: Future[bytes]
    item: Any
    outputs: int


class _StartupFailed(Exception):
    """A private Ray died before it did any work."""


class OnRay:
    """A `Cluster` whose work is done by Ray actors."""

    stretch = 12.0

    def __init__(self, address: str | None, local: InProcess, warn: Callable[[str], None] = ignore) -> None:
        """With no address a private Ray is started when first needed. "" is the Ray that this process is on.

        A private Ray gets as many CPUs as `local` has threads, and if it dies while starting, those do its work.
        """
        self._address = address
        self._local = local
        self._warn = warn
        self._asked_cpus = local.threads.count
        self._has_worked = False
        self._has_given_up = False
        self._listener: threading.Thread | None = None
        self._futures: dict[int, Future[bytes]] = {}
        self._numbers = count()
        self._connected = threading.Event()
        self._shared: tuple[object, object] = (None, None)
        self._cpus = 1
        self._starved = False
        self._failure = ""

    def start(self, warm_up: Callable[[], object] | None = None, workers: int = 0) -> None:
        """Connect or start Ray in the background. On a private one, up to `workers` workers call `warm_up`."""
        if self._listener is None:
            self._listener = threading.Thread(target=self._connect(), name="lqs-scale-ray", daemon=True)
            self._listener.start()
            for _ in range(min(workers, self._asked_cpus) if self._address is None else 0):
                self._submit(call, outcome, warm_up)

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
                self._has_worked = True
                self._deliver(number, result)
            case "lost", number, what, cause:
                self._deliver(number, pickle.dumps(_loss(what, cause)))
            case "failed", text:
                self._failure = text
        self._connected.set()

    def _deliver(self, number: int, result: bytes) -> None:
        """Complete a task's future, unless the task was cancelled meanwhile."""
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

    def is_up(self) -> bool:
        """Start it and wait. False if a private Ray died instead."""
        self.start()
        while not self._connected.wait(POLL_SECONDS):
            pass
        return not self._failed_to_start()

    def _failed_to_start(self) -> bool:
        """Whether a private Ray died before it did any work. The first yes comes with a warning."""
        if self._failure and self._address is None and not (self._has_worked or self._has_given_up):
            self._has_given_up = True
            self._warn(f"Ray did not start, so the work goes on in this process: {self._failure}")
        return self._has_given_up

    @property
    def lanes(self) -> int:
        """Two tasks for each of the cluster's CPUs. It waits until those are known."""
        return 2 * self._cpus if self.is_up() else self._local.lanes

    def _submit(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        item: Any,
        *,
        method: str = "task",
        retries: int = _RETRIES,
        outputs: int = 0,
    ) -> _PendingTask:
        self.start()
        if self._shared[0] is not function or self._shared[1] is not shared:
            self._shared = function, shared
            self._send(("share", pickle.dumps(partial(function, shared), 5)))
        task = _PendingTask(next(self._numbers), Future(), item, outputs)
        self._futures[task.number] = task.future
        # Only Ray's pickler can send the reference that a shard of a Ray Dataset holds.
        dumps = sys.modules["ray"].cloudpickle.dumps if self._address == "" else pickle.dumps
        reads = object_ids_of(item)
        spec = TaskSpec(method, dumps(item), retries, reads, outputs, cache_key_of(item), ray_objects_of(item))
        self._send(("run", task.number, spec))
        return task

    def _cancel(self, number: int) -> None:
        if self._futures.pop(number, None):
            self._send(("cancel", number))

    def _result(self, task: _PendingTask, locally: Callable[[], Any], give_up: Callable[[], bool] = bool) -> Any:
        """The value or the exception. While the cluster has no CPU to spare, the work is done here if it can be."""

        def works_here() -> bool:
            return self._starved and not object_ids_of(task.item)

        while not wait([task.future], 0 if works_here() or give_up() else POLL_SECONDS).done:
            if self._failure:
                raise _StartupFailed if self._failed_to_start() else LqsError(self._failure)
            if give_up() or works_here():
                self._cancel(task.number)
                return NotSolved("not finished when the fit was stopped") if give_up() else outcome(locally)
        return pickle.loads(task.future.result())

    def _results(
        self, function: Callable[[Any, Any], Any], shared: Any, work: Iterable[tuple[Any, int]], retries: int
    ) -> Iterator[tuple[int, Any]]:
        """Each task's number and its value or `WorkerDied`, in order. A few tasks for each CPU are submitted ahead.

        `work` holds each item with the number of its outputs.
        """
        pending = deque[_PendingTask]()
        unsent = iter(work)
        try:
            while True:
                room = max(_FEWEST_PENDING, _PENDING_PER_CPU * self._cpus) - len(pending)
                for item, outputs in islice(unsent, max(room, 0)):
                    pending.append(self._submit(function, shared, item, retries=retries, outputs=outputs))
                if not pending:
                    return
                result = self._result(pending[0], partial(function, shared, pending[0].item))
                for _ in range(_RETRIES_WITHOUT_THE_STORE):
                    if isinstance(result, StoreUnreachable):
                        _, _, item, outputs = pending[0]
                        pending[0] = self._submit(function, shared, item, retries=retries, outputs=outputs)
                        result = self._result(pending[0], partial(function, shared, item))
                _raise_failure(result)
                yield pending.popleft().number, result
        except _StartupFailed:
            items = chain([task.item for task in pending], (item for item, _ in unsent))
            yield from enumerate(self._local.map(function, shared, items))
        finally:
            for task in pending:
                self._cancel(task.number)

    def attempts(
        self, function: Callable[[S, T], R], shared: S, items: Iterable[T], retries: int
    ) -> Iterator[R | WorkerDied]:
        """`function(shared, item)` for each item, in order; or the error of one that kept killing its worker."""
        for _, result in self._results(function, shared, ((item, 0) for item in items), retries):
            yield result

    def map(self, function: Callable[[S, T], R], shared: S, items: Iterable[T]) -> Iterator[R]:
        """`function(shared, item)` for each item, in order."""
        for result in self.attempts(function, shared, items, _RETRIES):
            if isinstance(result, WorkerDied):
                raise result
            yield result

    def keep(
        self, function: Callable[[S, T], TaskOutput], shared: S, items: Iterable[tuple[T, int]]
    ) -> Iterator[tuple[Any, list[ObjectRef]]]:
        """Each item's value, and references to its outputs. Each item comes with the number of its outputs."""
        work = list(items)
        results = self._results(function, shared, work, _RETRIES)
        for (number, result), (_, outputs) in zip(results, work, strict=True):
            if isinstance(result, WorkerDied):
                raise result
            if isinstance(result, TaskOutput):
                yield result.value, [ObjectRef(None, data) for data in result.outputs]
            else:
                yield result, [ObjectRef((number, index), fetch=self._fetch) for index in range(outputs)]

    def _fetch(self, ref: ObjectRef) -> Any:
        (data,) = self.map(_read, None, [ref])
        return data

    def forget(self, refs: Iterable[ObjectRef]) -> None:
        """Delete these objects from the object store."""
        self._send(("forget", [ref.object_id for ref in refs]))

    def solve(self, function: Solve[T, R], jobs: Sequence[T], control: Control) -> list[R | Exception]:
        """Jobs go to whichever actor is free, so that any number of them fits any number of CPUs."""
        if control.should_stop():
            return [NotSolved(f"not started: {control.stopped}") for _ in jobs]
        shared = function, time.time() + control.remaining()
        pending = [self._submit(_solve_by, shared, job, method="solve") for job in jobs]
        try:
            return [
                self._result(task, partial(function, task.item, control), partial(_overdue, control))
                for task in pending
            ]
        except _StartupFailed:
            return self._local.solve(function, jobs, control)


def _loss(what: str, cause: str) -> LqsError:
    if what == "input":
        return ObjectLost(f"rows were lost with a node ({cause}); {_ADVICE}")
    kind = WorkerDied if what == "actor" else LqsError
    return kind(f"an actor on Ray died ({cause}); {_ADVICE}")


def _raise_failure(result: Any) -> None:
    """Raise a task's exception, if the result is one. `WorkerDied` is left to the caller."""
    if isinstance(result, WorkerDied) or not isinstance(result, Exception):
        return
    if isinstance(result, LqsError | MemoryError):
        raise result
    raise LqsError(f"work on Ray failed ({first_line(result)}); {_ADVICE}") from result


def _read(_: None, ref: ObjectRef) -> Any:
    return ref.read()


def _solve_by(shared: tuple[Solve[T, R], float], job: T) -> R:
    """Solve a job before a deadline on the wall clock, which is the only clock that nodes share."""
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
