"""Cutting a source into groups on a cluster. The rows go from worker to worker through Ray's object store.

One round of tasks counts the keys. A second deals each shard's rows into portions of neighbouring groups. A third
joins each portion's parts and cuts it into bundles. It takes the parts in the shards' order, and sorts stably, so every
row keeps its position within its group.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.data.grouping import partition
from lqs_scale.data.grouping.keys import Keys, fields
from lqs_scale.data.grouping.partition import Bundle, Slice, SortedRows, Stopped
from lqs_scale.data.source import BATCH_ROWS, Shard, Source, rebatched
from lqs_scale.runtime.base import Cluster
from lqs_scale.runtime.objects import ObjectRef, TaskOutput

T = TypeVar("T")

PORTION_VALUES = 2**24
"""128 MB of numbers, which one task sorts: several buckets. A larger group is never held whole."""
_FEWEST_PORTIONS = 16
"""Smaller data is still cut into so many, to keep several CPUs busy."""
_DROPPED = -1
"""In place of the portion of a group that needs no fit."""


class Shuffled:
    """A `Partition` whose rows stay on the cluster."""

    def __init__(
        self, source: Source, by: Sequence[str], columns: Sequence[str], ray: Cluster, control: Control
    ) -> None:
        self._source = source
        self._ray = ray
        self._control = control
        self._empty = replace(partition.without_rows(source, columns), in_memory=False, files=source.files)
        self._schema = partition.common_schema(source, columns)
        self._names = list(dict.fromkeys([*by, *columns]))
        self.most_rows = PORTION_VALUES // len(columns)
        key_fields = fields(source.schema, by)
        counted = self._shown("Counting the groups", ray.map(_count, key_fields, source.shards), len(source.shards))
        self.keys, self.counts = Keys.counted(counted, key_fields)
        self._ends = np.append(0, np.cumsum(self.counts))
        self._bundles: dict[int, ObjectRef] = {}
        self._firsts: list[int] = []
        self._large: dict[int, list[tuple[ObjectRef, int]]] = {}

    def _shown(self, stage: str, results: Iterator[T], total: int) -> Iterator[T]:
        for done, result in enumerate(results, 1):
            self._control.on_stage(f"{stage}: {done / total:.0%}")
            yield result

    def _rows(self, groups: range) -> int:
        return int(self._ends[groups.stop] - self._ends[groups.start])

    def arrange(self, tasks: Sequence[range]) -> None:
        """Shuffle the rows of these runs of groups. It may be called again, if a node took some with it."""
        self._ray.forget([*self._bundles.values(), *(part for parts in self._large.values() for part, _ in parts)])
        self._bundles = {}
        self._large = {}
        portions = self._portions(tasks)
        parts = self._dealt(portions) if portions else []
        to_join = []
        for portion, own in zip(portions, parts, strict=True):
            if self._rows(portion[0]) > self.most_rows:
                self._large[portion[0].start] = own
            else:
                to_join.append((portion, _Joining([part for part, _ in own], list(map(self._rows, portion)))))

        joined = self._ray.keep(_join, None, [(joining, len(portion)) for portion, joining in to_join])
        shown = self._shown("Sorting the rows into groups", joined, len(to_join))
        for (portion, joining), (_, bundles) in zip(to_join, shown, strict=True):
            self._bundles |= {task.start: bundle for task, bundle in zip(portion, bundles, strict=True)}
            self._ray.forget(joining.inputs)
            if self._control.should_stop():
                raise Stopped
        self._firsts = sorted(self._bundles)

    def _portions(self, tasks: Sequence[range]) -> list[list[range]]:
        rows = np.array([self._rows(task) for task in tasks])
        size = min(self.most_rows, int(rows.sum()) // _FEWEST_PORTIONS)
        runs = partition.runs(rows, range(len(tasks)), size, len(tasks)) if tasks else ()
        return [list(tasks[run.start : run.stop]) for run in runs]

    def _dealt(self, portions: list[list[range]]) -> list[list[tuple[ObjectRef, int]]]:
        """For each portion, its part from each shard that has any, and the rows in that."""
        portion_of = np.full(len(self.counts), _DROPPED, np.int32)
        for number, portion in enumerate(portions):
            for task in portion:
                portion_of[task.start : task.stop] = number
        dealing = _Dealing(self.keys.indexed(), self._names, self._schema, portion_of, len(portions))
        shards = self._source.shards
        dealt = self._ray.keep(_deal, dealing, [(shard, len(portions)) for shard in shards])
        parts: list[list[tuple[ObjectRef, int]]] = [[] for _ in portions]
        for lengths, outputs in self._shown("Exchanging the rows", dealt, len(shards)):
            for own, part, length in zip(parts, outputs, lengths, strict=True):
                if length:
                    own.append((part, length))
            self._ray.forget([part for part, length in zip(outputs, lengths, strict=True) if not length])
            if self._control.should_stop():
                raise Stopped
        return parts

    def bundle(self, groups: range) -> Bundle:
        """Some groups of one of the runs that were arranged."""
        first = self._firsts[bisect_right(self._firsts, groups.start) - 1]
        ends = self._ends[groups.start : groups.stop + 1] - self._ends[first]
        return _StoredBundle([self._bundles[first]], ends.tolist())

    def large(self, group: int) -> Source:
        """A group whose shards are made of the parts that it was dealt."""
        rows = int(self.counts[group])
        shards = [_StoredShard(slices, first) for first, slices in partition.cut_as_a_table(self._large[group], rows)]
        return replace(self._empty, rows=rows, shards=shards)


def _count(key_fields: pa.Schema, shard: Shard) -> tuple[pa.Table, Array]:
    batches = rebatched(shard.batches(key_fields.names), partition.run_rows(key_fields.names))
    keys, counts = Keys.counted(((batch, np.ones(len(batch), np.int64)) for batch in batches), key_fields)
    return keys.table, counts


class _Dealing(NamedTuple):
    keys: Keys
    names: list[str]
    """Of the columns to read."""
    schema: pa.Schema
    """Of those to keep."""
    portion_of: Array
    """Each group's."""
    portions: int


def _deal(dealing: _Dealing, shard: Shard) -> TaskOutput:
    """A stream of the shard's rows for each portion, and how many rows each holds."""
    schema = partition.with_group(dealing.schema)
    sinks = [pa.BufferOutputStream() for _ in range(dealing.portions)]
    writers = [pa.ipc.new_stream(sink, schema) for sink in sinks]
    lengths = [0] * dealing.portions
    for run in rebatched(shard.batches(dealing.names), partition.run_rows(dealing.names)):
        for portion, batch in partition.dealt(run, dealing.keys, dealing.portion_of, dealing.schema):
            writers[portion].write_batch(batch)
            lengths[portion] += len(batch)
    for writer in writers:
        writer.close()
    return TaskOutput(lengths, [_as_array(sink) for sink in sinks])


class _Joining(NamedTuple):
    inputs: list[ObjectRef]
    bundle_rows: list[int]


def _join(_: None, joining: _Joining) -> TaskOutput:
    table = partition.by_group(pa.concat_tables(map(_as_table, joining.inputs)))
    bundles = []
    for rows in SortedRows(table, np.cumsum([0, *joining.bundle_rows]).tolist()).tables():
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, rows.schema) as writer:
            writer.write_table(rows)
        bundles.append(_as_array(sink))
    return TaskOutput(None, bundles)


def _as_array(sink: pa.BufferOutputStream) -> Any:
    """Ray hands a NumPy array to a task without copying it."""
    return np.frombuffer(sink.getvalue(), np.uint8)


def _as_table(kept: ObjectRef) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(kept.read())).read_all()


class _StoredBundle(NamedTuple):
    inputs: list[ObjectRef]
    ends: list[int]

    def tables(self) -> Iterator[pa.Table]:
        return SortedRows(_as_table(self.inputs[0]), self.ends).tables()


@dataclass(frozen=True)
class _StoredShard:
    slices: list[Slice[ObjectRef]]
    first: int

    @property
    def inputs(self) -> list[ObjectRef]:
        return [one.part for one in self.slices]

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        tables = (_as_table(one.part).select(list(columns)).slice(one.first, one.rows) for one in self.slices)
        return rebatched((batch for table in tables for batch in table.to_batches()), BATCH_ROWS)
