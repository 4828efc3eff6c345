"""A source split into groups by key, in bounded memory. Within a group the rows keep their order.

Groups are numbered in the order of their keys. Neighbours share a bucket, which is small enough to be read whole,
unless it is one large group.
"""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.data import source as sources
from lqs_scale.data.chunks import joinable_type
from lqs_scale.data.formats.parquet_shard import Fragment, ParquetShard, parquet_shards
from lqs_scale.data.grouping.keys import Keys, fields
from lqs_scale.data.source import BATCH_ROWS, Source, rebatched, table_shards
from lqs_scale.data.storage.paths import reporting

T = TypeVar("T")

BUCKET_VALUES = 2**21
"""16 MB of numbers. A larger group is never held whole."""
_RUN_VALUES = 2**22
"""The values that are sorted at a time. A table that is no larger needs no disk."""
_NO_ROOM = "set TMPDIR to a folder with room for the model's columns"


class GroupBatch(Protocol):
    """Some small groups, in a form that can travel to a worker."""

    def tables(self) -> Iterator[pa.Table]:
        """Each group's rows."""


class GroupedRows(Protocol):
    """A source's groups: their keys, how many rows each has, and the rows themselves."""

    keys: Keys
    counts: Array
    most_rows: int
    """The most rows of a group that is read whole. A larger group is read in passes."""

    def arrange(self, tasks: Sequence[range]) -> None:
        """Get ready to hand out these runs of groups, each of which lies within one bucket."""

    def bundle(self, groups: range) -> GroupBatch:
        """The rows of some groups of one such run."""

    def large(self, group: int) -> Source:
        """The source of a group that is too large to be read whole."""


@dataclass(frozen=True)
class Slice(Generic[T]):
    """A run of `rows` rows of a stored batch, from its row `first` on."""

    stored: T
    first: int
    rows: int


def runs(counts: Array, groups: range, most_rows: int, most_groups: int) -> Iterator[range]:
    """Neighbouring groups within both limits. One that has more rows stands alone."""
    first = groups.start
    rows = 0
    for group, count in enumerate(counts[groups.start : groups.stop].tolist(), groups.start):
        if group > first and (rows + count > most_rows or group - first == most_groups):
            yield range(first, group)
            first = group
            rows = 0
        rows += count
    yield range(first, groups.stop)


def most_rows(columns: Sequence[str]) -> int:
    """How many rows of these columns a bucket holds."""
    return BUCKET_VALUES // len(columns)


def run_rows(columns: Sequence[str]) -> int:
    """How many rows of these columns are sorted at a time."""
    return max(1, _RUN_VALUES // (len(columns) + 1))


def buckets(counts: Array, columns: Sequence[str]) -> list[range]:
    """The groups, cut into runs that each fit in a bucket."""
    return list(runs(counts, range(len(counts)), most_rows(columns), len(counts)))


def without_rows(source: Source, columns: Sequence[str]) -> Source:
    """An empty source with these columns: what the groups of a source have in common."""
    digits = source.digit_columns & set(columns)
    return Source(
        "the group",
        fields(source.schema, columns),
        0,
        [],
        digit_columns=digits,
        named_as_categories=source.named_as_categories,
    )


def with_rows(empty: Source, table: pa.Table) -> Source:
    """One group as a source, given `without_rows` of the whole."""
    return replace(empty, rows=len(table), shards=table_shards(table))


@contextmanager
def partitioned(source: Source, by: Sequence[str], columns: Sequence[str], control: Control) -> Iterator[GroupedRows]:
    """These columns of the source, by these keys. Any file that this needs is gone at the end."""
    if is_by_folders(source, by):
        yield _HivePartitions(source, by, columns)
        return
    with reporting("make a folder in", tempfile.gettempdir(), _NO_ROOM):
        scratch = tempfile.TemporaryDirectory(prefix="lqs-scale-")
    with scratch as folder:
        yield _ExternalSort(source, by, columns, f"{folder}/rows.arrow", control)


def is_by_folders(source: Source, by: Sequence[str]) -> bool:
    """Whether each group has Parquet files of its own."""
    return set(by) <= source.partition_columns and all(isinstance(shard, ParquetShard) for shard in source.shards)


def with_group(schema: pa.Schema) -> pa.Schema:
    """The schema with a last column for each row's group. Its name is longer than any other, so it cannot clash."""
    return schema.append(pa.field("group" + "_" * max(map(len, schema.names)), pa.int32()))


def split_by_partition(
    run: pa.RecordBatch, keys: Keys, partition_of: Array, schema: pa.Schema
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """The number and the rows of each partition that has any, in their order, under `with_group(schema)`.

    `partition_of` gives each group's partition. A group whose partition is negative is left out.
    """
    groups = keys.find_fitted(run).astype(np.int32)
    partitions = partition_of[groups]
    # NumPy sorts 16 bits by radix, which is several times as fast.
    order = np.argsort(partitions.astype(np.int16) if partition_of.max() < 2**15 else partitions, kind="stable")
    run = pa.record_batch([*unified(run, schema).columns, groups], schema=with_group(schema)).take(order)
    ends = np.searchsorted(partitions[order], np.arange(partition_of.max() + 2)).tolist()
    for number, (first, end) in enumerate(pairwise(ends)):
        if first < end:
            yield number, run.slice(first, end - first)


def by_group(table: pa.Table) -> pa.Table:
    """Rows under `with_group`, stably sorted by their group, and without that column."""
    order = np.argsort(table.columns[-1].to_numpy(), kind="stable")
    return table.select(table.column_names[:-1]).take(order).combine_chunks()


def shard_slices(batches: Sequence[tuple[T, int]], rows: int) -> list[tuple[int, list[Slice[T]]]]:
    """Split stored batches, each given with its length, into shards. Returns each shard's first row and slices.

    The shards end where those of a table in memory would, so that sums round alike.
    """
    size = sources.shard_rows(rows)
    position = 0
    shards: list[tuple[int, list[Slice[T]]]] = []
    for stored, length in batches:
        first = 0
        while first < length:
            if position % size == 0:
                shards.append((position, []))
            taken = min(length - first, size - position % size)
            shards[-1][1].append(Slice(stored, first, taken))
            first += taken
            position += taken
    return shards


def unified(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """The batch cast to a common schema. Files may differ in their types and in their dictionaries."""
    with reporting("read the columns", ", ".join(schema.names), "give each one type in all files"):
        return pa.record_batch([batch.column(f.name).cast(f.type, safe=False) for f in schema], schema=schema)


def common_schema(source: Source, columns: Sequence[str]) -> pa.Schema:
    """These columns, in types that the rows of all files can be cast to."""
    return pa.schema((f.name, joinable_type(f.type)) for f in fields(source.schema, columns))


class _FileBundle(NamedTuple):
    shards: list[list[ParquetShard]]
    schema: pa.Schema

    def tables(self) -> Iterator[pa.Table]:
        for shards in self.shards:
            batches = (unified(batch, self.schema) for shard in shards for batch in shard.batches(self.schema.names))
            yield pa.Table.from_batches(batches, self.schema).combine_chunks()


class _HivePartitions:
    """A `GroupedRows` whose keys are Hive partitions, so each group has files of its own, which the workers read."""

    def __init__(self, source: Source, by: Sequence[str], columns: Sequence[str]) -> None:
        shards = [shard for shard in source.shards if isinstance(shard, ParquetShard)]
        fragments = [fragment for shard in shards for fragment in shard.fragments]
        schema = fields(source.schema, by)
        self._first = shards[0]
        key_values = [[fragment.partition[name].as_py() for fragment in fragments] for name in by]
        values = pa.record_batch(key_values, schema=schema)
        rows = np.array([sum(fragment.counts) for fragment in fragments])
        self.keys, self.counts = Keys.counted([(values, rows)], schema)
        self._fragments = defaultdict[int, list[Fragment]](list)
        for group, fragment in zip(self.keys.find_fitted(values).tolist(), fragments, strict=True):
            self._fragments[group].append(fragment)
        self._empty = replace(without_rows(source, columns), in_memory=False, files=source.files)
        self._schema = common_schema(source, columns)
        self.most_rows = most_rows(columns)

    def arrange(self, tasks: Sequence[range]) -> None:
        """Do nothing: the files are already split by group."""

    def _shards(self, group: int) -> list[ParquetShard]:
        return parquet_shards(self._first.filesystem, self._fragments[group], self._first.unit)

    def bundle(self, groups: range) -> GroupBatch:
        return _FileBundle([self._shards(group) for group in groups], self._schema)

    def large(self, group: int) -> Source:
        return replace(self._empty, rows=int(self.counts[group]), shards=self._shards(group))


class SortedRows(NamedTuple):
    """A `GroupBatch` in memory."""

    table: pa.Table
    ends: list[int]

    def tables(self) -> Iterator[pa.Table]:
        """The rows between each two neighbouring ends."""
        return (self.table.slice(first, end - first) for first, end in pairwise(self.ends))


@contextmanager
def _opened(store: Any) -> Iterator[pa.ipc.RecordBatchFileReader]:
    with pa.OSFile(store) if isinstance(store, str) else pa.BufferReader(store) as stream:
        yield pa.ipc.open_file(stream)


@dataclass(frozen=True)
class _SpilledShard:
    store: Any
    """A path, or a buffer."""
    slices: list[Slice[int]]
    """Slices of the file's batches, each of which is named by its number."""
    first: int

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with _opened(self.store) as file:
            batches = (
                file.get_batch(one.stored).select(list(columns)).slice(one.first, one.rows) for one in self.slices
            )
            yield from rebatched(batches, BATCH_ROWS)


class _ExternalSort:
    """A `GroupedRows` on one machine, by an external distribution sort.

    One pass counts the keys. A second splits each run of rows by bucket, and spills the batches to one Arrow file. A
    bucket is sorted by group when it is read back.
    """

    def __init__(self, source: Source, by: Sequence[str], columns: Sequence[str], path: str, control: Control) -> None:
        self._source = source
        self._path = path
        self._control = control
        self._empty = replace(without_rows(source, columns), files=source.files)
        self._schema = common_schema(source, columns)
        self.most_rows = most_rows(columns)
        self._names = list(dict.fromkeys([*by, *columns]))
        batches = ((run, np.ones(len(run), np.int64)) for run in self._runs(by, "Counting the groups"))
        self.keys, self.counts = Keys.counted(batches, fields(source.schema, by))
        self._buckets = buckets(self.counts, columns)
        self._bucket_of = np.repeat(np.arange(len(self._buckets)), list(map(len, self._buckets)))
        self._ends = np.append(0, np.cumsum(self.counts))
        self._cached_bucket = (-1, self._schema.empty_table())

    def _runs(self, names: Sequence[str], stage: str) -> Iterator[pa.RecordBatch]:
        batches = (batch for shard in self._source.shards for batch in shard.batches(names))
        done = 0
        for run in rebatched(batches, run_rows(self._names)):
            done += len(run)
            self._control.on_stage(f"{stage}: {done / self._source.rows:.0%}")
            yield run

    @cached_property
    def _spilled(self) -> tuple[Any, dict[int, list[tuple[int, int]]]]:
        """The store; and for each bucket, the number and the length of its batches. Each row's group comes last."""
        small = self._source.rows * len(self._schema) <= _RUN_VALUES
        batches_of = defaultdict(list)
        number = 0
        with reporting("write", self._path, _NO_ROOM):
            sink = pa.BufferOutputStream() if small else pa.OSFile(self._path, "wb")
            with pa.ipc.new_file(sink, with_group(self._schema)) as writer:
                for run in self._runs(self._names, "Sorting the rows into groups"):
                    if self._control.should_stop():
                        raise Stopped
                    for bucket, batch in split_by_partition(run, self.keys, self._bucket_of, self._schema):
                        writer.write_batch(batch)
                        batches_of[bucket].append((number, len(batch)))
                        number += 1
            store = sink.getvalue() if small else self._path
            sink.close()
        return store, batches_of

    def arrange(self, tasks: Sequence[range]) -> None:
        """Do nothing: all rows are spilled when the first are asked for."""

    def bundle(self, groups: range) -> GroupBatch:
        (store, batches_of) = self._spilled
        bucket = int(self._bucket_of[groups.start])
        if self._cached_bucket[0] != bucket:
            with _opened(store) as file:
                table = pa.Table.from_batches([file.get_batch(number) for number, _ in batches_of[bucket]])
            self._cached_bucket = bucket, by_group(table)
        ends = self._ends[groups.start : groups.stop + 1] - self._ends[self._buckets[bucket].start]
        # A slice would be pickled with all of its bucket.
        return SortedRows(self._cached_bucket[1].take(np.arange(ends[0], ends[-1])), (ends - ends[0]).tolist())

    def large(self, group: int) -> Source:
        store, batches_of = self._spilled
        rows = int(self.counts[group])
        cut = shard_slices(batches_of[int(self._bucket_of[group])], rows)
        return replace(self._empty, rows=rows, shards=[_SpilledShard(store, slices, first) for first, slices in cut])


class Stopped(Exception):
    """The call was stopped before the rows were sorted."""
