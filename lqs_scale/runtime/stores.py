"""Where tasks leave values for later tasks: in memory, in a folder on this machine, or in a cluster's store."""

import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from lqs_scale.core.errors import LqsError, first_line
from lqs_scale.runtime.base import Cluster, Runtime
from lqs_scale.runtime.objects import ObjectRef, TaskOutput, inputs_of


class Stored(Protocol):
    """A value that a task has left. It is small, and can be handed to another task."""

    def load(self) -> Any:
        """The value."""


class Task(NamedTuple):
    """An item of work that reads stored values."""

    stored: Sequence[Stored]
    own: Any = None
    """Whatever else this task alone needs."""

    @property
    def inputs(self) -> list[ObjectRef]:
        """What a cluster must deliver to it."""
        return [kept for one in self.stored for kept in inputs_of(one)]


Making = Callable[[Any, Any], TaskOutput]
"""A task that returns a value for the caller, and outputs to be stored."""


class Store(Protocol):
    """A runtime, with somewhere to leave values."""

    @property
    def runtime(self) -> Runtime:
        """Where the tasks run."""

    def keep(self, make: Making, shared: Any, items: Iterable[Any], outputs: int) -> Iterator[TaskOutput]:
        """`make(shared, item)` for each item, in order, with a `Stored` in place of each of its so many outputs."""

    def forget(self, stored: Iterable[Stored]) -> None:
        """Free their room."""


class Held(NamedTuple):
    """A value in this process."""

    value: Any

    def load(self) -> Any:
        """The value itself."""
        return self.value


@dataclass(frozen=True)
class InMemory:
    """For tasks on this process's threads."""

    runtime: Runtime

    def keep(self, make: Making, shared: Any, items: Iterable[Any], outputs: int) -> Iterator[TaskOutput]:
        """The outputs stay as they are."""
        for value, made in self.runtime.map(make, shared, items):
            yield TaskOutput(value, list(map(Held, made)))

    def forget(self, stored: Iterable[Stored]) -> None:
        """They go with the last reference to them."""


class _File(NamedTuple):
    path: Path

    def load(self) -> Any:
        with self.path.open("rb") as file:
            return pickle.load(file)


@dataclass(frozen=True)
class InFolder:
    """For tasks on this machine. Unlike shared memory, a file that was read does not stay charged to the process."""

    runtime: Runtime
    folder: Path

    def keep(self, make: Making, shared: Any, items: Iterable[Any], outputs: int) -> Iterator[TaskOutput]:
        """Each output gets a file."""
        return self.runtime.map(_to_files, (make, shared, self.folder), items)

    def forget(self, stored: Iterable[Stored]) -> None:
        """Delete their files."""
        for one in stored:
            assert isinstance(one, _File)
            one.path.unlink(missing_ok=True)


def _to_files(work: tuple[Making, Any, Path], item: Any) -> TaskOutput:
    make, shared, folder = work
    value, outputs = make(shared, item)
    files = [_File(folder / uuid.uuid4().hex) for _ in outputs]
    with _needing_room():
        for stored, output in zip(files, outputs, strict=True):
            with stored.path.open("wb") as file:
                pickle.dump(output, file, pickle.HIGHEST_PROTOCOL)
    return TaskOutput(value, files)


@contextmanager
def in_a_folder(runtime: Runtime) -> Iterator[InFolder]:
    """A store in a temporary folder, which only this user can open."""
    with _needing_room():
        scratch = tempfile.TemporaryDirectory(prefix="lqs-scale-", ignore_cleanup_errors=True)
    with scratch as folder:
        yield InFolder(runtime, Path(folder))


@contextmanager
def _needing_room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "set TMPDIR to a folder with room for twice the model's columns"
        raise LqsError(f"cannot write temporary files ({first_line(error)}); {remedy}") from error


class _Object(NamedTuple):
    kept: ObjectRef

    @property
    def inputs(self) -> list[ObjectRef]:
        return [self.kept]

    def load(self) -> Any:
        return pickle.loads(self.kept.read())


@dataclass(frozen=True)
class OnCluster:
    """For tasks on several machines. The values go through Ray's object store, and never through the caller."""

    runtime: Cluster

    def keep(self, make: Making, shared: Any, items: Iterable[Any], outputs: int) -> Iterator[TaskOutput]:
        """Each output becomes an object."""
        for value, kept in self.runtime.keep(_to_bytes, (make, shared), [(item, outputs) for item in items]):
            yield TaskOutput(value, list(map(_Object, kept)))

    def forget(self, stored: Iterable[Stored]) -> None:
        """Free their room in the store."""
        self.runtime.forget([kept for one in stored for kept in inputs_of(one)])


def _to_bytes(work: tuple[Making, Any], item: Any) -> TaskOutput:
    make, shared = work
    value, outputs = make(shared, item)
    return TaskOutput(value, [np.frombuffer(pickle.dumps(one, pickle.HIGHEST_PROTOCOL), np.uint8) for one in outputs])
