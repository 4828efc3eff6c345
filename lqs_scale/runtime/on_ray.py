"""The runtime on Ray: tasks for passes and proofs, actors for the solvers, Ray Data for scoring."""

import logging
import os
import pickle
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, Self

from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsError, first_line
from lqs_scale.runtime.base import NotSolved, R, S, Solve, T
from lqs_scale.runtime.connection import joined_ray, private_ray
from lqs_scale.runtime.crew import PIECE_BYTES, Crew, SolverActor, run_task

__all__ = ["OnRay", "SolverActor", "fetch"]

_RETRIES = 5
_CREW_ITEMS, _CREW_SECONDS = 64, 30.0
"""On a cluster longer work goes to plain tasks: it repays new workers, and only they make an autoscaler add nodes."""
_WAITING_BYTES = 200_000_000
"""Results that may wait in the driver for their turn. Larger ones wait where they were made."""
_GRACE = 1.0
"""Seconds past the time limit in which a solver may still hand in its result."""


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
        self._ready: Future[Crew] = Future()
        self._done = threading.Event()
        self._shared: tuple[object, Any] = (None, None)
        self._warm_ups: Sequence[Callable[[], object]] = ()
        self._crew_until = 0.0

    def _keep(self) -> None:
        try:
            with self._connection:
                import ray

                crew = Crew(ray, self._home)
                for warm_up in self._warm_ups[: _cpus(ray)] if self._home else ():
                    crew.hire().warm_up.remote(warm_up)
                self._ready.set_result(crew)
                self._done.wait()
                crew.keep_only()
        except Exception as error:
            if self._ready.done():
                raise
            self._ready.set_exception(error)

    def start(self, warm_ups: Sequence[Callable[[], object]] = ()) -> None:
        if self._keeper.ident is None:
            self._warm_ups = warm_ups
            self._keeper.start()

    @property
    def starting(self) -> bool:
        return not self._ready.done()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._shared = (None, None)
        self._done.set()
        if self._keeper.ident is not None:
            self._keeper.join()

    def _crew(self) -> Crew:
        self.start()
        return self._ready.result()

    def _ray(self) -> Any:
        self._crew()
        import ray

        return ray

    @property
    def lanes(self) -> int:
        return 2 * _cpus(self._ray())

    def map(self, function: Callable[[S, T], R], shared: S, items: Sequence[T]) -> Iterator[R]:
        ray, crew = self._ray(), self._crew()
        cpus = _cpus(ray)
        if self._shared[0] is not shared:
            self._shared = (shared, ray.put(pickle.dumps(shared, 5)))
        if self._home:
            crew.grow(min(len(items), cpus))
        elif len(crew.members) < max(cpus, len(items) / _CREW_ITEMS) or time.monotonic() > self._crew_until:
            crew.keep_only()
        arguments = self._home, function, self._shared[1]
        with _explained():
            # More tasks than CPUs are kept waiting, which is what makes an autoscaler add nodes.
            yield from map(_unpacked, _in_order(ray, crew, arguments, items, window=max(16, 4 * cpus)))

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
        crew, cpus = self._crew(), _cpus(ray)
        stay = bool(self._home) or len(jobs) >= cpus
        waiting, deaths, free = deque(range(len(jobs))), 0, []
        crew.grow(min(len(jobs), cpus) if self._home else len(jobs))
        calls: dict[Any, tuple[Any, int | None]] = {actor.ready.remote(): (actor, None) for actor in crew.members}
        try:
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
                        crew.dismiss(actor)
                        actor = crew.hire()
                        calls[actor.ready.remote()] = (actor, None)
                        continue
                    if job is not None:
                        results[job] = pickle.loads(answer)
                    if waiting:
                        job = waiting.popleft()
                        calls[actor.solve.remote(function, pickle.dumps(jobs[job]), control.remaining())] = (actor, job)
                    elif stay:
                        free.append(actor)
                    else:
                        crew.dismiss(actor)
        finally:
            # On a cluster, a crew that holds only some of the CPUs would leave the others unused.
            crew.keep_only(*(free if self._home or len(free) >= _cpus(ray) else ()))
            self._crew_until = time.monotonic() + _CREW_SECONDS

    def map_batch(self, function: Callable[[S, T], R], shared: S, items: Sequence[T]) -> list[R]:
        """Scheduled by Ray Data, which runs a task again if its node is lost."""
        self._crew().keep_only()
        import ray.data

        logging.getLogger("ray.data").setLevel(logging.CRITICAL)
        home, common = self._home, pickle.dumps(shared, 5)

        def run(row: dict[str, bytes]) -> dict[str, bytes]:
            return {"result": run_task(home, function, common, row["item"])}

        rows = [{"item": _packed(item)} for item in items]
        with _explained():
            dataset = ray.data.from_items(rows, override_num_blocks=len(rows))
            dataset.context.enable_progress_bars = False
            return [_unpacked(row["result"]) for row in dataset.map(run).iter_rows()]


def _cpus(ray: Any) -> int:
    return max(1, int(ray.cluster_resources().get("CPU", 1)))


def _in_order(ray: Any, crew: Crew, arguments: tuple[Any, ...], items: Sequence[Any], window: int) -> Iterator[bytes]:
    """Each item goes to the member of the crew with the least to do, or without a crew to a plain task."""
    pieces = max(2, min(24, _WAITING_BYTES // PIECE_BYTES // window))
    task = ray.remote(num_cpus=1, max_retries=_RETRIES, num_returns=pieces)(run_task)
    calls: deque[list[Any]] = deque()
    busy: dict[Any, int] = {}

    def submit(k: int) -> bool:
        if not crew.members:
            calls.append(task.remote(*arguments, _packed(items[k]), pieces))
            return True
        loads = Counter(busy.values())
        member = min(range(len(crew.members)), key=loads.__getitem__)
        # A second item in hand hides the driver's delay, but at the end it would leave the others idle.
        if loads[member] > (len(items) - k > len(crew.members)):
            return False
        method = crew.members[member].task.options(num_returns=pieces)
        calls.append(method.remote(*arguments, _packed(items[k]), pieces))
        busy[calls[-1][0]] = member
        return True

    done = 0
    try:
        while done < len(items):
            while len(calls) < min(window, len(items) - done) and submit(done + len(calls)):
                pass
            if calls[0][0] in busy:
                del busy[ray.wait(list(busy), fetch_local=False)[0][0]]
                continue
            try:
                result = b"".join(ray.get(calls[0]))
            except ray.exceptions.RayActorError:
                # Plain tasks can go to any node, and are retried by Ray.
                crew.keep_only()
                calls.clear()
                busy.clear()
                continue
            calls.popleft()
            done += 1
            yield result
    finally:
        for call in calls if ray.is_initialized() else ():
            ray.cancel(call[0])


def _overdue(control: Control) -> bool:
    if not control.should_stop():
        return False
    return control.interrupted or time.monotonic() > control.started + (control.time_limit or 0) + _GRACE


def fetch(reference: Any) -> Any:
    """An object from Ray's store, such as a block of a Ray Dataset."""
    import ray

    return ray.get(reference)
