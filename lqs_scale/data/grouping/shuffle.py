"""Splitting a source into groups by a shuffle on a cluster. The rows go through Ray's object store.

One round of tasks counts the keys. The map tasks then range-partition each shard's rows by group. A reduce task joins
one partition's rows from all shards and splits them into bundles. It takes them in the shards' order, and sorts stably,
so every row keeps its position within its group.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.data.grouping.keys import Keys, counted_in, fields
from lqs_scale.data.grouping.partition import (
    GroupBatch,
    Slice,
    SortedRows,
    Stopped,
    by_group,
    common_schema,
    run_rows,
    runs,
    shard_slices,
    split_by_partition,
    with_group,
    without_rows,
)
from lqs_scale.data.source import BATCH_ROWS, Shard, Source, rebatched
from lqs_scale.runtime.base import Cluster
from lqs_scale.runtime.objects import ObjectRef, TaskOutput
from lqs_scale.runtime.shuffling import Part, shuffle

T = TypeVar("T")

PARTITION_VALUES = 2**24
"""128 MB of numbers, which one task sorts: several buckets. A larger group is never held whole."""
_FEWEST_PARTITIONS = 16
"""Smaller data is still split into this many partitions, to keep several CPUs busy."""
_BUNDLE_VALUES = 2**17
"""Neighbouring tasks share a bundle of up to 1 MB, since Ray passes small objects through the driver."""
_DROPPED = -1
"""The partition number of a group that needs no fit."""


class Shuffled:
    """A `GroupedRows` whose rows stay on the cluster."""

    def __init__(
        self, source: Source, by: Sequence[str], columns: Sequence[str], ray: Cluster, control: Control
    ) -> None:
        self._source = source
        self._ray = ray
        self._control = control
        self._empty = replace(without_rows(source, columns), in_memory=False, files=source.files)
        self._schema = common_schema(source, columns)
        self._names = list(dict.fromkeys([*by, *columns]))
        self.most_rows = PARTITION_VALUES // len(columns)
        key_fields = fields(source.schema, by)
        counted = self._with_progress(
            "Counting the groups", ray.map(counted_in, key_fields, source.shards), len(source.shards)
        )
        self.keys, self.counts = Keys.counted(counted, key_fields)
        self._ends = np.append(0, np.cumsum(self.counts))
        self._bundles: dict[int, ObjectRef] = {}
        self._firsts: list[int] = []
        self._large: dict[int, list[tuple[Part, int]]] = {}

    def _with_progress(self, stage: str, results: Iterator[T], total: int) -> Iterator[T]:
        for done, result in enumerate(results, 1):
            self._control.on_stage(f"{stage}: {done / total:.0%}")
            yield result

    def _rows(self, groups: range) -> int:
        return int(self._ends[groups.stop] - self._ends[groups.start])

    def arrange(self, tasks: Sequence[range]) -> None:
        """Shuffle the rows of these runs of groups. It may be called again, if a node took some with it."""
        self._ray.forget([*self._bundles.values(), *(part.ref for own in self._large.values() for part, _ in own)])
        self._bundles = {}
        self._large = {}
        partitions = self._partitions(tasks)
        map_outputs = self._map_shards(partitions) if partitions else []
        to_reduce = []
        for partition, own in zip(partitions, map_outputs, strict=True):
            if self._rows(partition[0]) > self.most_rows:
                self._large[partition[0].start] = own
            else:
                bundled = self._bundled(partition)
                to_reduce.append((bundled, _ReduceTask([part for part, _ in own], list(map(self._rows, bundled)))))

        reduced = self._ray.keep(_reduce, None, [(reduce_task, len(bundled)) for bundled, reduce_task in to_reduce])
        shown = self._with_progress("Sorting the rows into groups", reduced, len(to_reduce))
        for (bundled, reduce_task), (_, bundles) in zip(to_reduce, shown, strict=True):
            self._bundles |= {groups.start: bundle for groups, bundle in zip(bundled, bundles, strict=True)}
            self._ray.forget(reduce_task.inputs)
            if self._control.should_stop():
                raise Stopped
        self._firsts = sorted(self._bundles)

    def _partitions(self, tasks: Sequence[range]) -> list[list[range]]:
        rows = np.array([self._rows(task) for task in tasks])
        size = min(self.most_rows, int(rows.sum()) // _FEWEST_PARTITIONS)
        task_runs = runs(rows, range(len(tasks)), size, len(tasks)) if tasks else ()
        return [list(tasks[run.start : run.stop]) for run in task_runs]

    def _bundled(self, tasks: list[range]) -> list[range]:
        """The groups of each bundle: those of one task, or of several small ones with no group between them."""
        bundled = tasks[:1]
        for task in tasks[1:]:
            both = range(bundled[-1].start, task.stop)
            if bundled[-1].stop == task.start and self._rows(both) * len(self._schema) <= _BUNDLE_VALUES:
                bundled[-1] = both
            else:
                bundled.append(task)
        return bundled

    def _map_shards(self, partitions: list[list[range]]) -> list[list[tuple[Part, int]]]:
        """Run the map tasks. Each partition gets a part and a row count from each shard that has rows for it."""
        partition_of = np.full(len(self.counts), _DROPPED, np.int32)
        for number, partition in enumerate(partitions):
            for task in partition:
                partition_of[task.start : task.stop] = number
        partitioner = _Partitioner(self.keys.indexed(), self._names, self._schema, partition_of, len(partitions))
        shards = self._source.shards
        mapped = shuffle(self._ray, _map_shard, partitioner, shards, len(partitions))
        map_outputs: list[list[tuple[Part, int]]] = [[] for _ in partitions]
        objects = set[ObjectRef]()
        for lengths, outputs in self._with_progress("Shuffling the rows", mapped, len(shards)):
            for own, part, length in zip(map_outputs, outputs, lengths, strict=True):
                objects.add(part.ref)
                if length:
                    own.append((part, length))
            if self._control.should_stop():
                raise Stopped
        self._ray.forget(objects - {part.ref for own in map_outputs for part, _ in own})
        return map_outputs

    def bundle(self, groups: range) -> GroupBatch:
        """Some groups of one of the runs that were arranged."""
        first = self._firsts[bisect_right(self._firsts, groups.start) - 1]
        ends = self._ends[groups.start : groups.stop + 1] - self._ends[first]
        return _StoredGroupBatch([self._bundles[first]], ends.tolist())

    def large(self, group: int) -> Source:
        """A large group as a source, whose shards read the map tasks' outputs."""
        rows = int(self.counts[group])
        shards = [_StoredShard(slices, first) for first, slices in shard_slices(self._large[group], rows)]
        return replace(self._empty, rows=rows, shards=shards)


class _Partitioner(NamedTuple):
    """What all the map tasks share."""

    keys: Keys
    names: list[str]
    """The columns to read."""
    schema: pa.Schema
    """The columns to write."""
    partition_of: Array
    """Each group's partition."""
    partitions: int


def _map_shard(partitioner: _Partitioner, shard: Shard) -> TaskOutput:
    """Split a shard's rows into an Arrow stream for each partition. The value is the number of rows in each."""
    schema = with_group(partitioner.schema)
    sinks = [pa.BufferOutputStream() for _ in range(partitioner.partitions)]
    writers = [pa.ipc.new_stream(sink, schema) for sink in sinks]
    lengths = [0] * partitioner.partitions
    for run in rebatched(shard.batches(partitioner.names), run_rows(partitioner.names)):
        for partition, batch in split_by_partition(run, partitioner.keys, partitioner.partition_of, partitioner.schema):
            writers[partition].write_batch(batch)
            lengths[partition] += len(batch)
    for writer in writers:
        writer.close()
    return TaskOutput(lengths, [_as_array(sink) for sink in sinks])


class _ReduceTask(NamedTuple):
    parts: list[Part]
    bundle_rows: list[int]

    @property
    def inputs(self) -> list[ObjectRef]:
        return [part.ref for part in self.parts]


def _reduce(_: None, reduce_task: _ReduceTask) -> TaskOutput:
    """Sort one partition's rows by group, and split them into an Arrow stream for each bundle."""
    table = by_group(pa.concat_tables(map(_as_table, reduce_task.parts)))
    bundles = []
    for rows in SortedRows(table, np.cumsum([0, *reduce_task.bundle_rows]).tolist()).tables():
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, rows.schema) as writer:
            writer.write_table(rows)
        bundles.append(_as_array(sink))
    return TaskOutput(None, bundles)


def _as_array(sink: pa.BufferOutputStream) -> Any:
    """The written bytes as a NumPy array, which Ray hands to a task without copying it."""
    return np.frombuffer(sink.getvalue(), np.uint8)


def _as_table(stored: ObjectRef | Part) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(stored.read())).read_all()


class _StoredGroupBatch(NamedTuple):
    inputs: list[ObjectRef]
    ends: list[int]

    def tables(self) -> Iterator[pa.Table]:
        return SortedRows(_as_table(self.inputs[0]), self.ends).tables()


@dataclass(frozen=True)
class _StoredShard:
    slices: list[Slice[Part]]
    first: int

    @property
    def inputs(self) -> list[ObjectRef]:
        return [one.stored.ref for one in self.slices]

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        tables = (_as_table(one.stored).select(list(columns)).slice(one.first, one.rows) for one in self.slices)
        return rebatched((batch for table in tables for batch in table.to_batches()), BATCH_ROWS)
