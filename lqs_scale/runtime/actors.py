"""The pool of Ray actors that does all of a fit's work on a cluster. It runs wherever Ray is connected.

Work arrives and leaves as plain pickles: Ray's own hand back read-only arrays, for which no kernel is compiled.
"""

import os
import pickle
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from lqs_scale.core.errors import first_line
from lqs_scale.runtime.base import outcome
from lqs_scale.runtime.objects import ObjectId, TaskOutput, delivered

HOME_VARIABLES = ("HOME", "USERPROFILE")
"""Where POSIX systems and Windows look for the home folder."""
_STARVED_AFTER_SECONDS = 5.0
"""Seconds without an actor or a free CPU after which the caller is told to work. An actor starts in about two."""
_SECONDS_TO_START = 20.0
"""Actors that found a free CPU get this long, since on a busy node they hold it for a while before they answer."""
_IDLE_SECONDS = 30.0
"""A shared cluster gets a CPU back once it has had no work for this long. The pauses between passes are shorter."""
_IDLE_SECONDS_WITH_A_CACHE = 300.0
"""A node's cache goes with its last actor, so that one stays longer."""
_TICK_SECONDS = 0.25
"""Seconds between polls of the cluster's resources, each of which is a call to its head."""


class TaskSpec(NamedTuple):
    """One call of the shared function: its pickled item, and how to run it."""

    method: str
    """The method of `SolverActor` that runs it."""
    item: bytes
    retries: int
    """How often it is run again after its actor dies. Beyond that, it is taken to be what kills them."""
    object_ids: list[ObjectId]
    """The objects that it reads from the object store."""
    outputs: int
    """How many objects it writes to the object store."""
    cache_key: str | None = None
    """Tasks with one key read the same bytes, which the first leaves on its node."""
    ray_objects: Sequence[Any] = ()
    """The caller's objects that it fetches. If one is lost, Ray makes it again."""


class SolverActor:
    """A worker with one CPU. Ray shows the method's name as the process title, which tells solving from reading."""

    def __init__(self, home: str | None) -> None:
        if home is not None:
            # A private Ray starts under a scratch HOME, but credentials and licences live in the real one.
            os.environ.update(dict.fromkeys(HOME_VARIABLES, home))

    def ready(self) -> str:
        """Answers with its node's id, once the actor has a CPU."""
        import ray

        return str(ray.get_runtime_context().get_node_id())

    def task(self, shared: bytes, task: TaskSpec, *inputs: Any) -> Any:
        """Call a pickled function on a task's item. Return its pickled value or exception, followed by its outputs."""
        with delivered(task.object_ids, inputs):
            found = outcome(lambda: pickle.loads(shared)(pickle.loads(task.item)))
            if not task.outputs:
                return pickle.dumps(found, 5)
        value, outputs = found if isinstance(found, TaskOutput) else (found, [None] * task.outputs)
        return pickle.dumps(value, 5), *outputs

    def solve(self, shared: bytes, task: TaskSpec) -> bytes:
        """Run a task as `task` does, under the process title of a solver."""
        return self.task(shared, task)


class ActorPool:
    """Takes messages from `inbox`, and answers through `send`.

    In: ("share", function), ("run", number, task), ("cancel", number), ("forget", object ids) and ("stop",).
    Out: ("state", CPUs, whether the caller should work itself), ("done", number, result), and ("lost", number, what,
    cause), where what was lost is the task's "input", its "actor", or every actor at the "start".
    """

    def __init__(self, inbox: SimpleQueue[Any], send: Callable[[Any], None], home: str | None) -> None:
        """`home` is given for a private Ray, and None on a cluster that others share and that may grow."""
        import ray

        self.ray = ray
        self.inbox = inbox
        self.send = send
        self.home = home
        # Naming the strategy keeps the actors out of a placement group that the caller has filled.
        self.actor_class = ray.remote(num_cpus=1, scheduling_strategy="DEFAULT")(SolverActor)
        self.shared = None
        self.tasks: dict[int, tuple[Any, TaskSpec]] = {}
        self.objects: dict[ObjectId, Any] = {}
        self.waiting: deque[int] = deque()
        self.deaths: Counter[int] = Counter()
        self.starting: list[Any] = []
        self.checking: list[Any] = []
        """Actors that were idle when another died, and have yet to answer since."""
        self.idle: dict[Any, float] = {}
        """Each idle actor, and since when it has been. The latest comes last."""
        self.nodes: dict[Any, str] = {}
        """The node of each actor that has started and is not known to be dead."""
        self.cached_on: dict[str, str] = {}
        """For each cache key, the node that read it last."""
        self.busy: dict[int, Any] = {}
        self.cpus = 0
        self.starved = False
        self.had_cpu_at = self.needed_all_at = time.monotonic()
        self.polled_at = self.started_on_a_cpu_at = -float("inf")

    def serve(self) -> None:
        """Work until told to stop, and then kill the actors."""
        message: Any = ("tick",)
        try:
            while message[0] != "stop":
                self.take(message)
                message = ("tick",)
                with suppress(Empty):
                    message = self.inbox.get(timeout=_TICK_SECONDS)
        finally:
            for actor in [*self.starting, *self.nodes]:
                self.ray.kill(actor)

    def take(self, message: Any) -> None:
        """Act on one message, and on whatever has fallen due."""
        self._handle(*message)
        self._poll_resources()
        if self._lacks_objects():
            self._give_back_all_cpus()
            return
        self._assign()
        self._start_actors()
        if self.home is None:
            self._release_actors()

    def _handle(self, kind: str, *fields: Any) -> None:
        match kind, fields:
            case "share", (function,):
                self.shared = self.ray.put(function)
            case "run", (number, task):
                self.tasks[number] = self.shared, task
                self.waiting.append(number)
            case "forget", (object_ids,):
                for object_id in object_ids:
                    self.objects.pop(object_id, None)
            case "cancel", (number,) if self.tasks.pop(number, None):
                if number in self.busy:
                    self._kill(self.busy.pop(number))
                else:
                    self.waiting.remove(number)
            case "answer", (actor, None, answer) if actor in self.starting:
                self.starting.remove(actor)
                if answer.exception() is None:
                    self.nodes[actor] = answer.result()
                    self.idle[actor] = time.monotonic()
                elif self.waiting and not self.nodes:
                    self._retry(self.waiting.popleft(), "start", answer.exception())
            case "answer", (actor, None, answer) if actor in self.checking:
                self.checking.remove(actor)
                if answer.exception() is None:
                    self.idle[actor] = time.monotonic()
                else:
                    self._kill(actor)
            case "answer", (actor, number, answer) if self.busy.get(number) is actor:
                del self.busy[number]
                self._finish(actor, number, answer)

    def _finish(self, actor: Any, number: int, answer: Future[bytes]) -> None:
        error = answer.exception()
        lost_input = isinstance(getattr(error, "cause", None) or error, self.ray.exceptions.ObjectLostError)
        if error is None:
            _, task = self.tasks.pop(number)
            if task.cache_key:
                self.cached_on[task.cache_key] = self.nodes[actor]
            self.idle[actor] = time.monotonic()
            self.send(("done", number, answer.result()))
        elif lost_input and self.tasks[number][1].object_ids:
            self.idle[actor] = time.monotonic()
            self._give_up(number, "input", error)
        else:
            self._kill(actor)
            self._check_idle_actors()
            self._retry(number, "actor", error)

    def _check_idle_actors(self) -> None:
        """An idle actor's death shows only at its next call. A task must not spend its retries on finding that out."""
        for actor in self.idle:
            self.checking.append(actor)
            self._watch(actor.ready.remote(), actor, None)
        self.idle.clear()

    def _kill(self, actor: Any) -> None:
        self.nodes.pop(actor, None)
        self.ray.kill(actor)

    def _retry(self, number: int, what: str, error: BaseException) -> None:
        self.deaths[number] += 1
        if self.deaths[number] <= self.tasks[number][1].retries:
            self.waiting.appendleft(number)
        else:
            self._give_up(number, what, error)

    def _give_up(self, number: int, what: str, error: BaseException) -> None:
        del self.tasks[number]
        self.send(("lost", number, what, first_line(error)))

    def _poll_resources(self) -> None:
        now = time.monotonic()
        if now < self.polled_at + _TICK_SECONDS:
            return
        cpus = max(1, int(self.ray.cluster_resources().get("CPU", 0)))
        if self.home or self.nodes or self.ray.available_resources().get("CPU", 0) >= 1:
            self.had_cpu_at = now
        patience = max(self.had_cpu_at + _STARVED_AFTER_SECONDS, self.started_on_a_cpu_at + _SECONDS_TO_START)
        state = cpus, now > patience
        if state != (self.cpus, self.starved):
            self.send(("state", *state))
        (self.cpus, self.starved) = state
        self.polled_at = now

    def _lacks_objects(self) -> bool:
        """Whether Ray is making an object again that some task needs."""
        needed = list({one for _, task in self.tasks.values() for one in task.ray_objects})
        return bool(needed and self.ray.wait(needed, num_returns=len(needed), timeout=0, fetch_local=False)[1])

    def _give_back_all_cpus(self) -> None:
        """Making an object takes a CPU, and an actor that waits for the object would keep its own for ever."""
        for actor in [*self.starting, *self.nodes]:
            self._kill(actor)
        self.waiting.extendleft(sorted(self.busy, reverse=True))
        for actors in (self.starting, self.checking, self.idle, self.busy):
            actors.clear()

    def _assign(self) -> None:
        """Each waiting task goes to an idle actor. One whose bytes a node has waits for an actor of that node."""
        live_nodes = set(self.nodes.values())
        for number in list(self.waiting) if self.idle else ():
            node = self.cached_on.get(self.tasks[number][1].cache_key or "")
            suitable = (actor for actor in reversed(self.idle) if node not in live_nodes or self.nodes[actor] == node)
            actor = next(suitable, None)
            if actor is not None:
                self.waiting.remove(number)
                del self.idle[actor]
                self.busy[number] = actor
                self._watch(self._call(actor, number), actor, number)

    def _start_actors(self) -> None:
        """An actor that waits for a CPU is what makes an autoscaler add a node."""
        wanted = len(self.waiting) - len(self.idle) - len(self.checking)
        if self.home is not None:
            wanted = min(wanted, self.cpus - len(self.nodes))
        while len(self.starting) < wanted:
            actor = self.actor_class.remote(self.home)
            self.starting.append(actor)
            if self.had_cpu_at == self.polled_at:
                self.started_on_a_cpu_at = self.polled_at
            self._watch(actor.ready.remote(), actor, None)
        if len(self.starting) <= max(wanted, 0):
            self.needed_all_at = time.monotonic()

    def _release_actors(self) -> None:
        """Actors that have long had no work go, even while others work, so that an autoscaler may take their nodes."""
        now = time.monotonic()
        while now > self.needed_all_at + _IDLE_SECONDS and len(self.starting) > len(self.waiting):
            self._kill(self.starting.pop())
        for actor in [actor for actor, since in self.idle.items() if now > since + _IDLE_SECONDS]:
            node = self.nodes[actor]
            keeps_a_cache = Counter(self.nodes.values())[node] == 1 and node in self.cached_on.values()
            if not keeps_a_cache or now > self.idle[actor] + _IDLE_SECONDS_WITH_A_CACHE:
                del self.idle[actor]
                self._kill(actor)

    def _call(self, actor: Any, number: int) -> Any:
        """The reference to the task's result. Its outputs belong to this process, so they outlive the actor."""
        shared, task = self.tasks[number]
        method = getattr(actor, task.method)
        inputs = [self.objects[object_id] for object_id in task.object_ids]
        if not task.outputs:
            return method.remote(shared, task, *inputs)
        result, *outputs = method.options(num_returns=1 + task.outputs).remote(shared, task, *inputs)
        self.objects |= {(number, index): output for index, output in enumerate(outputs)}
        return result

    def _watch(self, call: Any, actor: Any, number: int | None) -> None:
        # The message holds on to the call, or Ray could drop its result.
        call.future().add_done_callback(lambda answer, call=call: self.inbox.put(("answer", actor, number, answer)))
