"""The actors that run on Ray's workers, and the crew of them that a runtime keeps between jobs."""

import os
import pickle
from collections.abc import Callable
from typing import Any

from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsError
from lqs_scale.runtime.base import Solve, outcome
from lqs_scale.runtime.garbage import collect_garbage_rarely

PIECE_BYTES = 96_000
"""Ray sends a value under 100 kB straight to the caller. A larger one goes through the object stores of both nodes."""


def _go_home(home: str | None) -> None:
    """A private Ray starts under a scratch HOME, but credentials and licences live in the real one."""
    if home is not None:
        os.environ["HOME"] = home


def run_task(home: str | None, function: Callable[[Any, Any], Any], shared: bytes, item: bytes, pieces: int = 1) -> Any:
    """The pickled result, cut into as many values as Ray was told to expect. One too long is whole in the first."""
    # Plain pickles, because Ray's own hand back read-only arrays, for which no kernel is compiled.
    _go_home(home)
    try:
        result = pickle.dumps(function(pickle.loads(shared), pickle.loads(item)), 5)
    except LqsError as error:
        result = pickle.dumps(error)
    size = PIECE_BYTES if len(result) <= pieces * PIECE_BYTES else len(result)
    return result if pieces == 1 else [result[k * size : (k + 1) * size] for k in range(pieces)]


class SolverActor:
    def __init__(self, home: str | None) -> None:
        _go_home(home)
        collect_garbage_rarely()

    def ready(self) -> None:
        """Answers once the actor has a CPU."""

    def warm_up(self, function: Callable[[], object]) -> None:
        function()

    def solve(self, function: Solve[Any, Any], job: bytes, seconds: float) -> bytes:
        return pickle.dumps(outcome(lambda: function(pickle.loads(job), Control(seconds))))

    def task(
        self, home: str | None, function: Callable[[Any, Any], Any], shared: bytes, item: bytes, pieces: int = 1
    ) -> Any:
        return run_task(home, function, shared, item, pieces)


class Crew:
    """Actors of one CPU each. Ray gives actors and plain tasks separate processes, and a new one takes a second."""

    def __init__(self, ray: Any, home: str | None) -> None:
        self._ray, self._home = ray, home
        self._kind = ray.remote(num_cpus=1)(SolverActor)
        self.members: list[Any] = []

    def hire(self) -> Any:
        self.members.append(self._kind.remote(self._home))
        return self.members[-1]

    def grow(self, size: int) -> None:
        while len(self.members) < size:
            self.hire()

    def dismiss(self, actor: Any) -> None:
        self.members = [member for member in self.members if member is not actor]
        self._ray.kill(actor)

    def keep_only(self, *actors: Any) -> None:
        for member in self.members:
            if not any(member is actor for actor in actors):
                self.dismiss(member)
