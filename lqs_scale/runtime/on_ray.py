"""The runtime on Ray: tasks for passes and proofs, actors for the solvers, Ray Data for scoring."""

import logging
import os
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, Self

from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsError, first_line
from lqs_scale.runtime.base import NotSolved, R, S, Solve, T, outcome
from lqs_scale.runtime.connection import joined_ray, private_ray

_RETRIES = 5
_CREW_ITEMS, _CREW_SECONDS = 32, 30.0
"""Longer work goes to plain tasks: it repays new workers, and only waiting tasks make an autoscaler add nodes."""
_GRACE = 1.0
"""Seconds past the time limit in which a solver may still hand in its result."""


def _go_home(home: str | None) -> None:
    """A private Ray starts under a scratch HOME, but credentials and licences live in the real one."""
    if home is not None:
        os.environ["HOME"] = home


def _task(home: str | None, function: Callable[[Any, Any], Any], shared: bytes, item: bytes) -> bytes:
    # Plain pickles, because Ray's own hand back read-only arrays, for which no kernel is compiled.
    _go_home(home)
    try:
        return pickle.dumps(function(pickle.loads(shared), pickle.loads(item)), 5)
    except LqsError as error:
        return pickle.dumps(error)


class SolverActor:
    def __init__(self, home: str | None) -> None:
        _go_home(home)

    def ready(self) -> None:
        """Answers once the actor has a CPU."""

    def solve(self, function: Solve[Any, Any], job: bytes, seconds: float) -> bytes:
        return pickle.dumps(outcome(lambda: function(pickle.loads(job), Control(seconds))))

    def task(self, home: str | None, function: Callable[[Any, Any], Any], shared: bytes, item: bytes) -> bytes:
        return _task(home, function, shared, item)


def _packed(item: Any) -> bytes:
    """Ray's pickler, since a shard of a Ray Dataset holds a reference to its block."""
    from ray import cloudpickle

    return cloudpickle.dumps(item)


def _unpacked(result: bytes) -> Any:
    value = pickle.loads(result)
    if isinstance(value, LqsError):
        raise value
    return value


@contextmanager
def _explained() -> Iterator[None]:
    import ray

    try:
        yield
    except ray.exceptions.RayError as error:
        cause = str(error).strip().splitlines()[-1][:300]
        raise LqsError(
            f"work on Ray failed ({cause}); check that the nodes are up, have memory to spare "
            "and run this version of lqs-scale"
        ) from error


class OnRay:
    stretch = 12.0

    def __init__(self, address: str | None, cpus: int | None) -> None:
        """With no address, a private Ray is started when first needed."""
        self._connection = private_ray(cpus) if address is None else joined_ray(address)
        self._home = os.path.expanduser("~") if address is None else None
        self._keeper = threading.Thread(target=self._keep, name="lqs-scale-ray", daemon=True)
        self._ready: Future[None] = Future()
        self._done = threading.Event()
        self._shared: tuple[object, Any] = (None, None)
        self._crew: list[Any] = []
        """Solver actors that hold every CPU. They take the next tasks, since new workers need a second to start."""
        self._crew_until = 0.0

    def _keep(self) -> None:
        try:
            with self._connection:
                self._ready.set_result(None)
                self._done.wait()
        except Exception as error:
            if self._ready.done():
                raise
            self._ready.set_exception(error)

    def start(self) -> None:
        if self._keeper.ident is None:
            self._keeper.start()

    @property
    def starting(self) -> bool:
        return not self._ready.done()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._shared = (None, None)
        try:
            self._dismiss()
        finally:
            self._done.set()
            if self._keeper.ident is not None:
                self._keeper.join()

    def _ray(self) -> Any:
        self.start()
        self._ready.result()
        import ray

        return ray

    def _cpus(self) -> int:
        return max(1, int(self._ray().cluster_resources().get("CPU", 1)))

    @property
    def lanes(self) -> int:
        return 2 * self._cpus()

    def map(self, function: Callable[[S, T], R], shared: S, items: Sequence[T]) -> Iterator[R]:
        ray = self._ray()
        if self._shared[0] is not shared:
            self._shared = (shared, ray.put(pickle.dumps(shared, 5)))
        if len(items) > _CREW_ITEMS * len(self._crew) or time.monotonic() > self._crew_until:
            self._dismiss()
        task = ray.remote(num_cpus=1, max_retries=_RETRIES)(_task)
        running: deque[tuple[int, Any]] = deque()

        def submit(k: int) -> tuple[int, Any]:
            taker = self._crew[k % len(self._crew)].task if self._crew else task
            return k, taker.remote(self._home, function, self._shared[1], _packed(items[k]))

        def collect() -> Any:
            try:
                result = ray.get(running[0][1])
            except ray.exceptions.RayActorError:
                # Plain tasks can go to any node, and are retried by Ray.
                self._dismiss()
                for _ in range(len(running)):
                    running.append(submit(running.popleft()[0]))
                result = ray.get(running[0][1])
            running.popleft()
            return _unpacked(result)

        # More tasks than CPUs are kept waiting, which is what makes an autoscaler add nodes.
        window = max(16, 4 * self._cpus())
        try:
            with _explained():
                for k in range(len(items)):
                    running.append(submit(k))
                    if len(running) > window:
                        yield collect()
                while running:
                    yield collect()
        finally:
            for _, reference in running if ray.is_initialized() else ():
                ray.cancel(reference)

    def solve(self, function: Solve[T, R], jobs: Sequence[T], control: Control) -> list[R | Exception]:
        """Jobs go to whichever actor is free, so that any number of them fits any number of CPUs."""
        self.start()
        while not wait([self._ready], 0.05).done and not control.should_stop():
            pass
        results: dict[int, R | Exception] = {}
        if not control.should_stop():
            self._dispatch(self._ray(), function, jobs, control, results)
        return [results.get(k, NotSolved(f"not finished: {control.stopped}")) for k in range(len(jobs))]

    def _dispatch(
        self, ray: Any, function: Solve[T, R], jobs: Sequence[T], control: Control, results: dict[int, Any]
    ) -> None:
        self._dismiss()
        kind = ray.remote(num_cpus=1)(SolverActor)
        stay = len(jobs) >= self._cpus()
        waiting, deaths, actors = deque(range(len(jobs))), 0, []
        calls: dict[Any, tuple[Any, int | None]] = {}

        def hire() -> None:
            actors.append(kind.remote(self._home))
            calls[actors[-1].ready.remote()] = (actors[-1], None)

        try:
            for _ in range(min(len(jobs), self._cpus()) if self._home else len(jobs)):
                hire()
            while len(results) < len(jobs) and not _overdue(control):
                for call in ray.wait(list(calls), timeout=0.05)[0]:
                    actor, job = calls.pop(call)
                    try:
                        answer = ray.get(call)
                    except ray.exceptions.RayError as error:
                        # An actor may be lost with its node; a job that keeps killing actors is given up.
                        deaths += 1
                        lost = [] if job is None else [job]
                        if deaths <= _RETRIES:
                            waiting.extendleft(lost)
                        else:
                            failure = LqsError(f"the solver's actor died: {first_line(error)}")
                            results.update(dict.fromkeys(lost or waiting, failure))
                            waiting = deque(k for k in waiting if k not in results)
                        ray.kill(actor)
                        hire()
                        continue
                    if job is not None:
                        results[job] = pickle.loads(answer)
                    if waiting:
                        job = waiting.popleft()
                        calls[actor.solve.remote(function, pickle.dumps(jobs[job]), control.remaining())] = (actor, job)
                    elif stay:
                        self._crew.append(actor)
                    else:
                        ray.kill(actor)
        finally:
            for actor in actors:
                if not any(actor is member for member in self._crew):
                    ray.kill(actor)
            self._crew_until = time.monotonic() + _CREW_SECONDS
            if len(self._crew) < self._cpus():
                self._dismiss()

    def _dismiss(self) -> None:
        while self._crew:
            self._ray().kill(self._crew.pop())

    def map_batch(self, function: Callable[[S, T], R], shared: S, items: Sequence[T]) -> list[R]:
        """Scheduled by Ray Data, which runs a task again if its node is lost."""
        self._ray()
        self._dismiss()
        import ray.data

        logging.getLogger("ray.data").setLevel(logging.CRITICAL)
        home, common = self._home, pickle.dumps(shared, 5)

        def run(row: dict[str, bytes]) -> dict[str, bytes]:
            return {"result": _task(home, function, common, row["item"])}

        rows = [{"item": _packed(item)} for item in items]
        with _explained():
            dataset = ray.data.from_items(rows, override_num_blocks=len(rows))
            dataset.context.enable_progress_bars = False
            return [_unpacked(row["result"]) for row in dataset.map(run).iter_rows()]


def _overdue(control: Control) -> bool:
    if not control.should_stop():
        return False
    return control.interrupted or time.monotonic() > control.started + (control.time_limit or 0) + _GRACE


def fetch(reference: Any) -> Any:
    """An object from Ray's store, such as a block of a Ray Dataset."""
    import ray

    return ray.get(reference)
