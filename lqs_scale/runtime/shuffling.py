"""The map side of a shuffle on a cluster, whose parts stay large however many shards there are.

Ray passes an object of under 100 KiB through its owner, which is the driver. A partition has a fixed size, so with
very many shards all its parts would go that way. A map task then packs the parts of k neighbouring partitions into one
object, and a merge task turns the packs of k neighbouring shards into one object for each partition.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from lqs_scale.runtime.base import Cluster
from lqs_scale.runtime.objects import ObjectRef, TaskOutput

_MOST_OBJECTS_PER_PARTITION = 256
"""A partition has 64 MB or more, so its objects have 256 KB."""

Split = Callable[[Any, Any], TaskOutput]
"""A map task, with an array of bytes for each partition."""


class Part(NamedTuple):
    """One shard's rows of one partition. Its object may hold other shards' rows too, but of that partition alone."""

    ref: ObjectRef
    place: int

    @property
    def inputs(self) -> list[ObjectRef]:
        """The object that a task needs to read it."""
        return [self.ref]

    def read(self) -> Any:
        """The bytes."""
        return self.ref.read()[self.place]


class _Packs(NamedTuple):
    inputs: list[ObjectRef]


def shuffle(
    cluster: Cluster, split: Split, shared: Any, shards: Sequence[Any], partitions: int
) -> Iterator[tuple[Any, list[Part]]]:
    """For each shard, in order, the value of `split(shared, shard)` and its part of each partition."""
    k = math.ceil(len(shards) / _MOST_OBJECTS_PER_PARTITION)
    sizes = [min(k, partitions - first) for first in range(0, partitions, k)] if shards else []
    mapped = cluster.keep(_split_and_pack, (split, shared, k), [(shard, len(sizes)) for shard in shards])
    while neighbours := list(islice(mapped, k)):
        values, packs = zip(*neighbours, strict=True)
        refs = packs[0] if k == 1 else _merged(cluster, packs, sizes)
        for place, value in enumerate(values):
            yield value, [Part(ref, place) for ref in refs]


def _split_and_pack(work: tuple[Split, Any, int], shard: Any) -> TaskOutput:
    split, shared, k = work
    value, parts = split(shared, shard)
    return TaskOutput(value, [parts[first : first + k] for first in range(0, len(parts), k)])


def _merged(cluster: Cluster, packs: Sequence[list[ObjectRef]], sizes: list[int]) -> list[ObjectRef]:
    """One object for each partition, from the packs of some shards. `sizes` counts the partitions in each pack."""
    tasks = [_Packs(list(alike)) for alike in zip(*packs, strict=True)]
    merged = [ref for _, refs in cluster.keep(_transposed, None, zip(tasks, sizes, strict=True)) for ref in refs]
    cluster.forget([ref for task in tasks for ref in task.inputs])
    return merged


def _transposed(_: None, packs: _Packs) -> TaskOutput:
    return TaskOutput(None, list(zip(*(ref.read() for ref in packs.inputs), strict=True)))
