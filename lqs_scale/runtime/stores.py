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
from lqs_scale.runtime.shuffling import Part, shuffle


class Stored(Protocol):
    """A small handle to a value that a task has stored. It can be passed to another task."""

    def load(self) -> Any:
        """The value."""


class Task(NamedTuple):
    """An item of work that reads stored values."""

    stored: Sequence[Stored]
    own: Any = None
    """Whatever else this task alone needs."""

    @property
    def inputs(self) -> list[ObjectRef]:
        """The objects that a cluster must send to the task."""
        return [ref for one in self.stored for ref in inputs_of(one)]


Producer = Callable[[Any, Any], TaskOutput]
"""A task that returns a value for the caller, and outputs to be stored."""


class Store(Protocol):
    """A runtime, with somewhere to leave values."""

    @property
    def runtime(self) -> Runtime:
        """Where the tasks run."""

    def keep(self, produce: Producer, shared: Any, items: Iterable[Any], outputs: int) -> Iterator[TaskOutput]:
        """`produce(shared, item)` for each item, in order, with a `Stored` in place of each of its outputs."""

    def shuffle(self, produce: Producer, shared: Any, shards: Sequence[Any], partitions: int) -> Iterator[TaskOutput]:
        """As `keep`, with an output for each partition. Those of one partition must be forgotten together."""

    def forget(self, stored: Iterable[Stored]) -> None:
        """Delete these values from the store."""


class Held(NamedTuple):
    """A value in this process."""

    value: Any

    def load(self) -> Any:
        """The value itself."""
        return self.value


@dataclass(frozen=True)
class InMemory:
    """A `Store` in this process's memory, for tasks on its threads."""

    runtime: Runtime

    def keep(self, produce: Producer, shared: Any, items: Iterable[Any], outputs: int) -> Iterator[TaskOutput]:
        """Run the tasks, and hold their outputs in memory."""
        for value, made in self.runtime.map(produce, shared, items):
            yield TaskOutput(value, list(map(Held, made)))

    def shuffle(self, produce: Producer, shared: Any, shards: Sequence[Any], partitions: int) -> Iterator[TaskOutput]:
        """The same as `keep`."""
        return self.keep(produce, shared, shards, partitions)

    def forget(self, stored: Iterable[Stored]) -> None:
        """Do nothing: a value is freed with the last reference to it."""


class _File(NamedTuple):
    path: Path

    def load(self) -> Any:
        with self.path.open("rb") as file:
            return pickle.load(file)


@dataclass(frozen=True)
class InFolder:
    """A `Store` on this machine's disk. Unlike shared memory, a file that was read is not charged to the process."""

    runtime: Runtime
    folder: Path

    def keep(self, produce: Producer, shared: Any, items: Iterable[Any], outputs: int) -> Iterator[TaskOutput]:
        """Run the tasks, and pickle each output to a file."""
        return self.runtime.map(_to_files, (produce, shared, self.folder), items)

    def shuffle(self, produce: Producer, shared: Any, shards: Sequence[Any], partitions: int) -> Iterator[TaskOutput]:
        """The same as `keep`."""
        return self.keep(produce, shared, shards, partitions)

    def forget(self, stored: Iterable[Stored]) -> None:
        """Delete the files of these values."""
        for one in stored:
            assert isinstance(one, _File)
            one.path.unlink(missing_ok=True)


def _to_files(work: tuple[Producer, Any, Path], item: Any) -> TaskOutput:
    produce, shared, folder = work
    value, outputs = produce(shared, item)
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
    pickled: ObjectRef | Part

    @property
    def inputs(self) -> list[ObjectRef]:
        return self.pickled.inputs

    def load(self) -> Any:
        return pickle.loads(self.pickled.read())


@dataclass(frozen=True)
class OnCluster:
    """A `Store` for tasks on several machines. Values go through Ray's object store, and never through the caller."""

    runtime: Cluster

    def keep(self, produce: Producer, shared: Any, items: Iterable[Any], outputs: int) -> Iterator[TaskOutput]:
        """Run the tasks, and pickle each output into the object store."""
        for value, refs in self.runtime.keep(_to_bytes, (produce, shared), [(item, outputs) for item in items]):
            yield TaskOutput(value, list(map(_Object, refs)))

    def shuffle(self, produce: Producer, shared: Any, shards: Sequence[Any], partitions: int) -> Iterator[TaskOutput]:
        """As `keep`, but the outputs of many shards are merged into fewer objects."""
        for value, parts in shuffle(self.runtime, _to_bytes, (produce, shared), shards, partitions):
            yield TaskOutput(value, list(map(_Object, parts)))

    def forget(self, stored: Iterable[Stored]) -> None:
        """Delete these values from the object store."""
        self.runtime.forget([ref for one in stored for ref in inputs_of(one)])


def _to_bytes(work: tuple[Producer, Any], item: Any) -> TaskOutput:
    produce, shared = work
    value, outputs = produce(shared, item)
    return TaskOutput(value, [np.frombuffer(pickle.dumps(one, pickle.HIGHEST_PROTOCOL), np.uint8) for one in outputs])
