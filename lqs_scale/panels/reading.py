"""From a source to a panel: in memory, or by shuffling the rows so that each partition has all those of its levels."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.data.grouping.levels import read_whole, stacked
from lqs_scale.data.grouping.partition import common_schema
from lqs_scale.data.source import Shard, Source
from lqs_scale.design.columns import needed_columns
from lqs_scale.design.encoding import level_keys
from lqs_scale.model.absorbed import factor_name
from lqs_scale.model.terms import Design
from lqs_scale.panels.coding import Coded, Columns, Levels
from lqs_scale.panels.levels_kernel import order_by_level
from lqs_scale.panels.panel import Panel
from lqs_scale.passes import sampling
from lqs_scale.runtime.base import Runtime
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.runtime.objects import TaskOutput
from lqs_scale.runtime.stores import Held, InMemory, OnCluster, Store, Stored, Task, in_a_folder

MOST_VALUES_IN_MEMORY = 80_000_000
"""Rows times the model's columns and terms. The fit takes about 40 bytes for each."""
MOST_OUTER_LEVELS = 2500
"""For all factors but the first together, if the rows are shuffled. Each task returns a square of this size."""
_PARTITION_VALUES = 2**23
_MOST_PARTITION_VALUES = 2**25
"""What one task sorts as a rule, and at most."""
_FEWEST_PARTITIONS = 8
_ROWS_PER_PARTITION = 100_000
_MOST_PARTITIONS_IN_MEMORY = 32
"""Partitions in memory serve the threads and the cache. Their number goes by the rows alone, so sums round alike."""
_FEWEST_DEFAULT_CLUSTERS = 5


class Read(NamedTuple):
    """A panel, and the names of its levels."""

    panel: Panel
    inner: Columns
    levels: dict[Columns, Levels]
    """The levels of each absorbed factor."""
    dropped: int


class _PastALimit(InputError):
    """A limit of the shuffle is passed. A fit in memory may still be possible."""


@contextmanager
def read_panel(source: Source, design: Design, available: Runtimes, control: Control) -> Iterator[Read]:
    """Files are shuffled if they are too large for memory, or if they are large and Ray was asked for."""
    fits = source.in_memory or source.rows * _width(design) <= MOST_VALUES_IN_MEMORY
    is_large = not source.in_memory and source.rows > sampling.sample_size(design.p)
    if not fits or (is_large and available.asked_for):
        with _store(available) as store:
            try:
                shuffled = _shuffled(source, design, store, control)
            except _PastALimit:
                if not fits:
                    raise
            else:
                # In memory, another factor can give the clusters.
                if not (fits and has_too_few_clusters(design, shuffled)):
                    yield shuffled
                    return
    yield _in_memory(source, design, available.local, control)


def has_too_few_clusters(design: Design, read: Read) -> bool:
    """Whether the first factor would give the clusters, though it has very few levels and another has more."""
    if design.clusters or design.clustering_factor is None:
        return False
    first, *others = (len(read.levels[columns].keys) for columns in design.absorbed)
    return first < min(_FEWEST_DEFAULT_CLUSTERS, max(others, default=0))


def _width(design: Design) -> int:
    return max(len(needed_columns(design)), design.p + len(design.absorbed) + 1)


@contextmanager
def _store(available: Runtimes) -> Iterator[Store]:
    if available.joins_cluster and available.ray is not None:
        yield OnCluster(available.ray)
        return
    with in_a_folder(available.pick()) as store:
        yield store


def _in_memory(source: Source, design: Design, runtime: Runtime, control: Control) -> Read:
    """The factor with the most levels is the inner one."""
    control.on_stage("Reading the panel")
    coded = Coded.of(read_whole(source.shards, common_schema(source, needed_columns(design))), design)
    found = {columns: coded.levels(columns) for columns in design.absorbed}
    levels = {columns: own for columns, (own, _) in found.items()}
    inner = max(sorted(levels), key=lambda columns: len(levels[columns].keys))
    outer = [found[columns] for columns in design.absorbed if columns != inner]
    whole = coded.partition(inner, *found[inner], outer)
    count = min(len(whole) // _ROWS_PER_PARTITION, _MOST_PARTITIONS_IN_MEMORY)
    partitions: list[Stored] = [Held(partition) for partition in (whole.cut(count) if count > 1 else [whole])]
    sizes = tuple(len(own.keys) for own, _ in outer)
    return Read(
        Panel(InMemory(runtime), partitions, sizes, control, tuple(range(design.p))), inner, levels, coded.dropped
    )


class _Hashing(NamedTuple):
    design: Design
    schema: Any
    buckets: int


def _shuffled(source: Source, design: Design, store: Store, control: Control) -> Read:
    """One round of tasks hashes each shard's rows into buckets, by the first factor. A second sorts each bucket."""
    inner, *others = design.absorbed
    count = max(math.ceil(source.rows * _width(design) / _PARTITION_VALUES), _FEWEST_PARTITIONS)
    hashing = _Hashing(design, common_schema(source, needed_columns(design)), count)
    buckets: list[list[Stored]] = [[] for _ in range(count)]
    sizes = np.zeros(count, int)
    outer: list[Levels] = []
    hashed = store.shuffle(_hash_into_buckets, hashing, source.shards, count)
    for done, ((lengths, found), pieces) in enumerate(hashed, 1):
        control.on_stage(f"Shuffling the rows: {done} of {len(source.shards)} shards")
        outer = [Levels.merged(pair) for pair in zip(outer, found, strict=True)] if outer else found
        sizes += lengths
        _check_limits(design, outer, sizes)
        for bucket, piece in zip(buckets, pieces, strict=True):
            bucket.append(piece)

    tasks = [Task(bucket) for bucket, size in zip(buckets, sizes, strict=True) if size]
    partitions = []
    inner_levels = []
    dropped = 0
    outputs = store.keep(_sort, (design, outer), tasks, 1)
    for task, ((levels, incomplete), (partition,)) in zip(tasks, outputs, strict=True):
        store.forget(task.stored)
        partitions.append(partition)
        inner_levels.append(levels)
        dropped += incomplete
        control.on_stage(f"Sorting the rows: {len(partitions)} of {len(tasks)} partitions")
    panel = Panel(store, partitions, tuple(len(own.keys) for own in outer), control, tuple(range(design.p)))
    return Read(panel, inner, {inner: Levels.merged(inner_levels), **dict(zip(others, outer, strict=True))}, dropped)


def _check_limits(design: Design, outer: list[Levels], sizes: Any) -> None:
    first = factor_name(design.absorbed[0])
    remedy = "put the factor with the most levels first, or load the table and give it as a frame"
    if sum(len(levels.keys) for levels in outer) > MOST_OUTER_LEVELS:
        limit = f"the absorbed factors after {first!r} may have {MOST_OUTER_LEVELS} levels in all, and these have more"
        raise _PastALimit(f"in a panel too large for memory, {limit}; {remedy}")
    most_rows = _MOST_PARTITION_VALUES // _width(design)
    if sizes.max() > most_rows:
        limit = f"one task sorts at most {most_rows} rows, and some levels of {first!r} are too large for that"
        raise _PastALimit(f"in a panel too large for memory, {limit}; {remedy}")


def _hash_into_buckets(hashing: _Hashing, shard: Shard) -> TaskOutput:
    """The shard's rows for each bucket; and how many those are, with the outer factors' levels."""
    design = hashing.design
    chunk = read_whole([shard], hashing.schema)
    known = chunk.without(design.missing)
    outer = []
    for columns in design.absorbed[1:]:
        keys = level_keys(known, columns)
        present = np.flatnonzero(keys)
        outer.append(Levels.of(known, columns, present, keys[present])[0])
    keys = level_keys(known, design.absorbed[0])
    # Rows that lack the first factor are dropped later, and must not crowd one bucket until then.
    places = np.where(keys == 0, np.arange(len(keys), dtype=np.uint64), keys) % np.uint64(hashing.buckets)
    order, starts = order_by_level(places.astype(np.int32), hashing.buckets)
    return TaskOutput((np.diff(starts), outer), [chunk.take(rows) for rows in np.split(order, starts[1:-1])])


def _sort(work: tuple[Design, list[Levels]], task: Task) -> TaskOutput:
    """A bucket as a partition; and its inner levels, with the number of its incomplete rows."""
    design, outer = work
    inner, *others = design.absorbed
    coded = Coded.of(stacked([piece.load() for piece in task.stored]), design)
    levels, places = coded.levels(inner)
    placed = [(own, np.searchsorted(own.keys, coded.keys[columns])) for columns, own in zip(others, outer, strict=True)]
    return TaskOutput((levels, coded.dropped), [coded.partition(inner, levels, places, placed)])
