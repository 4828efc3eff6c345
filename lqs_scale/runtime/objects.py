"""Bytes that a task leaves in Ray's object store for later tasks, so that they never pass through the caller."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from lqs_scale.core.errors import LqsError

ObjectId = tuple[int, int]
"""The number of the piece of work that made the bytes, and their place among its outputs."""

_delivered: dict[ObjectId, Any] = {}
"""The inputs of the task that this process is running."""


class ObjectLost(LqsError):
    """A node has gone, and with it what it kept. The work that made that must be done again."""


class ObjectRef:
    """An item of work that reads some of these lists them in its attribute `inputs`."""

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
        """It can be an item of work itself."""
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
    """What an item of work reads from the store."""
    return getattr(item, "inputs", [])


def object_ids_of(item: object) -> list[ObjectId]:
    """Those that an item of work needs."""
    return list(dict.fromkeys(kept.object_id for kept in inputs_of(item) if kept.object_id is not None))


@contextmanager
def delivered(object_ids: Sequence[ObjectId], inputs: Sequence[Any]) -> Iterator[None]:
    """Within the block, these object ids read as these bytes."""
    _delivered.update(zip(object_ids, inputs, strict=True))
    try:
        yield
    finally:
        _delivered.clear()
