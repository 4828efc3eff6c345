"""Bytes that a task leaves in Ray's object store for later tasks, so that they never pass through the caller."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from lqs_scale.core.errors import LqsError

Ticket = tuple[int, int]
"""The number of the piece of work that made the bytes, and their place among its outputs."""

_delivered: dict[Ticket, Any] = {}
"""The inputs of the task that this process is running."""


class KeptLost(LqsError):
    """A node has gone, and with it what it kept. The work that made that must be done again."""


class Kept:
    """An item of work that reads some of these lists them in its attribute `inputs`."""

    def __init__(self, ticket: Ticket | None, data: Any = None, fetch: Callable[["Kept"], Any] | None = None) -> None:
        """It has `data` instead of a ticket if the caller did the work itself. Only the caller has `fetch`."""
        self.ticket = ticket
        self._data = data
        self._fetch = fetch

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, (self.ticket, self._data)

    @property
    def inputs(self) -> list["Kept"]:
        """It can be an item of work itself."""
        return [self]

    def read(self) -> Any:
        """The bytes, as an object with the buffer protocol."""
        if self.ticket is None:
            return self._data
        return self._fetch(self) if self._fetch else _delivered[self.ticket]


class Keeping(NamedTuple):
    """What a task returns: a value for the caller, and arrays of bytes that stay in the store."""

    value: Any
    outputs: Sequence[Any]


def inputs_of(item: object) -> list[Kept]:
    """What an item of work reads from the store."""
    return getattr(item, "inputs", [])


def tickets_of(item: object) -> list[Ticket]:
    """Those that an item of work needs."""
    return list(dict.fromkeys(kept.ticket for kept in inputs_of(item) if kept.ticket is not None))


@contextmanager
def delivered(tickets: Sequence[Ticket], inputs: Sequence[Any]) -> Iterator[None]:
    """Within the block, these tickets read as these bytes."""
    _delivered.update(zip(tickets, inputs, strict=True))
    try:
        yield
    finally:
        _delivered.clear()
