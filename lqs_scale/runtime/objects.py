"""Bytes that a task leaves in Ray's object store for later tasks, so that they never pass through the caller."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from lqs_scale.core.errors import LqsError

ObjectId = tuple[int, int]
"""The number of the task that made the object, and the object's index among that task's outputs."""

_delivered: dict[ObjectId, Any] = {}
"""The inputs of the task that this process is running."""


class ObjectLost(LqsError):
    """A node has gone, and with it the objects that it stored. The tasks that made them must be run again."""


class ObjectRef:
    """A reference to bytes in the object store. A task's item lists those that it reads in its attribute `inputs`."""

    def __init__(
        self, object_id: ObjectId | None, data: Any = None, fetch: Callable[["ObjectRef"], Any] | None = None
    ) -> None:
        """It has `data` instead of an object id if the caller did the work itself. Only the caller has `fetch`."""
        self.object_id = object_id
        self._data = data
        self._fetch = fetch

    def __reduce__(self) -> tuple[Any, ...]:
        return ObjectRef, (self.object_id, self._data)

    @property
    def inputs(self) -> list["ObjectRef"]:
        """This reference alone, so that it can itself be a task's item."""
        return [self]

    def read(self) -> Any:
        """The bytes, as an object with the buffer protocol."""
        if self.object_id is None:
            return self._data
        return self._fetch(self) if self._fetch else _delivered[self.object_id]


class TaskOutput(NamedTuple):
    """What a task returns: a value for the caller, and arrays of bytes that stay in the store."""

    value: Any
    outputs: Sequence[Any]


def inputs_of(item: object) -> list[ObjectRef]:
    """The objects that a task's item reads."""
    return getattr(item, "inputs", [])


def cache_key_of(item: object) -> str | None:
    """Names what a task with this item leaves on its node's disk, if it leaves anything."""
    return getattr(item, "cache_key", None)


def ray_objects_of(item: object) -> list[Any]:
    """Ray's own references that a task with this item fetches, such as the blocks of a Ray Dataset."""
    return getattr(item, "ray_objects", [])


def object_ids_of(item: object) -> list[ObjectId]:
    """The distinct ids of the objects that must be sent to a worker with this item."""
    return list(dict.fromkeys(ref.object_id for ref in inputs_of(item) if ref.object_id is not None))


@contextmanager
def delivered(object_ids: Sequence[ObjectId], inputs: Sequence[Any]) -> Iterator[None]:
    """A context in which `ObjectRef.read` returns these inputs for these object ids."""
    _delivered.update(zip(object_ids, inputs, strict=True))
    try:
        yield
    finally:
        _delivered.clear()
