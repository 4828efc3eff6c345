"""Jobs and their accumulators. The accumulators of two runs of rows add up to the accumulator of both."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array


@dataclass
class Accumulator:
    """What a job found in some rows. A subclass names its fields.

    A field is a number or an array, which is summed; a `Largest`; a `ArrayBuffer`; another accumulator; or a list
    of those.
    """

    def __add__(self, later: Self) -> Self:
        names = [one.name for one in fields(self)]
        return replace(self, **{name: _added(getattr(self, name), getattr(later, name)) for name in names})


def _added(earlier: Any, later: Any) -> Any:
    if isinstance(earlier, list):
        return [left + right for left, right in zip(earlier, later, strict=True)]
    return earlier + later


@dataclass
class Largest:
    """An array whose `+` is the elementwise maximum."""

    values: Array

    def __add__(self, later: "Largest") -> "Largest":
        return Largest(np.maximum(self.values, later.values))


@dataclass
class ArrayBuffer:
    """A growing array whose `+` is concatenation along the last axis. It is stored in pieces until it is read."""

    arrays: list[Array] = field(default_factory=list)

    def __add__(self, later: "ArrayBuffer") -> "ArrayBuffer":
        return ArrayBuffer([*self.arrays, later.joined()] if later.arrays else [*self.arrays])

    def __len__(self) -> int:
        return sum(array.shape[-1] for array in self.arrays)

    def append(self, array: Array) -> None:
        """Put more values at the end."""
        self.arrays.append(array)

    def joined(self) -> Array:
        """All the values as one array. At least one array must have been appended, though it may be empty."""
        if len(self.arrays) > 1:
            self.arrays = [np.concatenate(self.arrays, axis=-1)]
        return self.arrays[0]


@dataclass
class RowBuffer(Accumulator):
    """Rows that a job has set aside, in their order."""

    xt: ArrayBuffer = field(default_factory=ArrayBuffer)
    y: ArrayBuffer = field(default_factory=ArrayBuffer)
    w: ArrayBuffer = field(default_factory=ArrayBuffer)
    position: ArrayBuffer = field(default_factory=ArrayBuffer)
    cluster: ArrayBuffer = field(default_factory=ArrayBuffer)
    scale_factors: ArrayBuffer = field(default_factory=ArrayBuffer)
    observations: ArrayBuffer = field(default_factory=ArrayBuffer)

    def __len__(self) -> int:
        return len(self.y)

    def append(self, block: Block) -> None:
        """Add a block's rows at the end."""
        self.xt.append(block.xt)
        self.y.append(block.y)
        self.w.append(block.w)
        self.position.append(block.position)
        if block.cluster is not None:
            self.cluster.append(block.cluster)
        if block.scale_factors is not None:
            self.scale_factors.append(block.scale_factors)
        if block.observations is not None:
            self.observations.append(block.observations)

    def block(self) -> Block:
        """All the rows as one block."""
        return Block(
            self.xt.joined(),
            self.y.joined(),
            self.w.joined(),
            self.position.joined(),
            cluster=self.cluster.joined() if self.cluster.arrays else None,
            scale_factors=self.scale_factors.joined() if self.scale_factors.arrays else None,
            observations=self.observations.joined() if self.observations.arrays else None,
        )


Found = TypeVar("Found", bound=Accumulator)


class Job(Protocol[Found]):
    """Work done on every block of a pass. Jobs are dataclasses, and travel to where the data is read."""

    def empty(self) -> Found:
        """The accumulator of no rows."""

    def add(self, block: Block, accumulator: Found) -> None:
        """Add what this block contributes to the accumulator."""


def accumulated(job: Job[Found], block: Block) -> Found:
    """What the job finds in these rows alone."""
    accumulator = job.empty()
    job.add(block, accumulator)
    return accumulator


def as_arrays(value: Any, path: str) -> dict[str, Array]:
    """An accumulator, or a part of one, as plain arrays whose names begin with `path`."""
    if isinstance(value, ArrayBuffer):
        return {path: value.joined()} if value.arrays else {}
    if isinstance(value, list):
        parts = {str(k): part for k, part in enumerate(value)}
    elif isinstance(value, Accumulator | Largest):
        parts = vars(value)
    else:
        return {path: np.asarray(value)}
    return {key: array for name, part in parts.items() for key, array in as_arrays(part, f"{path}.{name}").items()}


def from_arrays(empty: Any, arrays: dict[str, Array], path: str) -> Any:
    """The reverse of `as_arrays`. `empty` has the same form as the value, and says where each array belongs."""
    if isinstance(empty, ArrayBuffer):
        return ArrayBuffer([arrays[path]] if path in arrays else [])
    if isinstance(empty, list):
        return [from_arrays(part, arrays, f"{path}.{k}") for k, part in enumerate(empty)]
    if isinstance(empty, Accumulator | Largest):
        parts = {name: from_arrays(part, arrays, f"{path}.{name}") for name, part in vars(empty).items()}
        return replace(empty, **parts)
    return arrays[path] if isinstance(empty, np.ndarray) else arrays[path].item()
