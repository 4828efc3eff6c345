"""A source cut into groups by key, in bounded memory. Within a group the rows keep their order.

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
from lqs_scale.data.formats.parquet import ParquetShard, Piece, parquet_shards
from lqs_scale.data.grouping.keys import Keys, fields
from lqs_scale.data.source import BATCH_ROWS, Source, rebatched, table_shards
from lqs_scale.data.storage.paths import reporting

T = TypeVar("T")

BUCKET_VALUES = 2**21
"""16 MB of numbers. A larger group is never held whole."""
_RUN_VALUES = 2**22
"""Sorted at a time. A table that is no larger needs no disk."""
_NO_ROOM = "set TMPDIR to a folder with room for the model's columns"


class Bundle(Protocol):
    """Some small groups, in a form that can travel to a worker."""

    def tables(self) -> Iterator[pa.Table]:
        """Each group's rows."""


class Partition(Protocol):
    """A source's groups: their keys, how many rows each has, and the rows themselves."""

    keys: Keys
    counts: Array
    most_rows: int
    """A group with more is read in passes."""

    def arrange(self, tasks: Sequence[range]) -> None:
        """Get ready to hand out these runs of groups, each of which lies within one bucket."""

    def bundle(self, groups: range) -> Bundle:
        """The rows of some groups of one such run."""

    def large(self, group: int) -> Source:
        """A group that is read in passes."""


@dataclass(frozen=True)
class Slice(Generic[T]):
    """So many rows of a stored part, from this one on."""

    part: T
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
    """What the groups of a source have in common."""
    digits = source.digit_columns & set(columns)
    return Source("the group", fields(source.schema, columns), 0, [], digit_columns=digits)


def with_rows(empty: Source, table: pa.Table) -> Source:
    """One group as a source, given `without_rows` of the whole."""
    return replace(empty, rows=len(table), shards=table_shards(table))


@contextmanager
def partitioned(source: Source, by: Sequence[str], columns: Sequence[str], control: Control) -> Iterator[Partition]:
    """These columns of the source, by these keys. Any file that this needs is gone at the end."""
    if is_by_folders(source, by):
        yield _Folders(source, by, columns)
        return
    with reporting("make a folder in", tempfile.gettempdir(), _NO_ROOM):
        scratch = tempfile.TemporaryDirectory(prefix="lqs-scale-")
    with scratch as folder:
        yield _Sorted(source, by, columns, f"{folder}/rows.arrow", control)


def is_by_folders(source: Source, by: Sequence[str]) -> bool:
    """Whether each group has Parquet files of its own."""
    return set(by) <= source.partition_columns and all(isinstance(shard, ParquetShard) for shard in source.shards)


def with_group(schema: pa.Schema) -> pa.Schema:
    """With a last column for each row's group. Its name is too long to be a column's of the data too."""
    return schema.append(pa.field("group" + "_" * max(map(len, schema.names)), pa.int32()))


def dealt(run: pa.RecordBatch, keys: Keys, lot_of: Array, schema: pa.Schema) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Each lot's rows in their order, under `with_group(schema)`. A group whose lot is negative is left out."""
    groups = keys.find_fitted(run).astype(np.int32)
    lots = lot_of[groups]
    # NumPy sorts 16 bits by radix, which is several times as fast.
    order = np.argsort(lots.astype(np.int16) if lot_of.max() < 2**15 else lots, kind="stable")
    run = pa.record_batch([*unified(run, schema).columns, groups], schema=with_group(schema)).take(order)
    ends = np.searchsorted(lots[order], np.arange(lot_of.max() + 2)).tolist()
    for lot, (first, end) in enumerate(pairwise(ends)):
        if first < end:
            yield lot, run.slice(first, end - first)


def by_group(table: pa.Table) -> pa.Table:
    """Rows that were dealt, sorted by their group and without that column."""
    order = np.argsort(table.columns[-1].to_numpy(), kind="stable")
    return table.select(table.column_names[:-1]).take(order).combine_chunks()


def cut_as_a_table(parts: Sequence[tuple[T, int]], rows: int) -> list[tuple[int, list[Slice[T]]]]:
    """Each shard's first row and slices. The parts are cut as a table in memory is, so that sums round alike."""
    size = sources.shard_rows(rows)
    position = 0
    shards: list[tuple[int, list[Slice[T]]]] = []
    for part, length in parts:
        first = 0
        while first < length:
            if position % size == 0:
                shards.append((position, []))
            taken = min(length - first, size - position % size)
            shards[-1][1].append(Slice(part, first, taken))
            first += taken
            position += taken
    return shards


def unified(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """Files may differ in their types and in their dictionaries."""
    with reporting("read the columns", ", ".join(schema.names), "give each one type in all files"):
        return pa.record_batch([batch.column(f.name).cast(f.type, safe=False) for f in schema], schema=schema)


def common_schema(source: Source, columns: Sequence[str]) -> pa.Schema:
    """These columns, in types that the rows of all files can be cast to."""
    return pa.schema((f.name, joinable_type(f.type)) for f in fields(source.schema, columns))


class _Files(NamedTuple):
    shards: list[list[ParquetShard]]
    schema: pa.Schema

    def tables(self) -> Iterator[pa.Table]:
        for shards in self.shards:
            batches = (unified(batch, self.schema) for shard in shards for batch in shard.batches(self.schema.names))
            yield pa.Table.from_batches(batches, self.schema).combine_chunks()


class _Folders:
    """The keys are Hive partitions, so each group has files of its own, which the workers read."""

    def __init__(self, source: Source, by: Sequence[str], columns: Sequence[str]) -> None:
        shards = [shard for shard in source.shards if isinstance(shard, ParquetShard)]
        pieces = [piece for shard in shards for piece in shard.pieces]
        schema = fields(source.schema, by)
        self._first = shards[0]
        values = pa.record_batch([[piece.partition[name].as_py() for piece in pieces] for name in by], schema=schema)
        self.keys, self.counts = Keys.counted([(values, np.array([sum(piece.counts) for piece in pieces]))], schema)
        self._pieces = defaultdict[int, list[Piece]](list)
        for group, piece in zip(self.keys.find_fitted(values).tolist(), pieces, strict=True):
            self._pieces[group].append(piece)
        self._empty = replace(without_rows(source, columns), in_memory=False, files=source.files)
        self._schema = common_schema(source, columns)
        self.most_rows = most_rows(columns)

    def arrange(self, tasks: Sequence[range]) -> None:
        """The files are arranged already."""

    def _shards(self, group: int) -> list[ParquetShard]:
        return parquet_shards(self._first.filesystem, self._pieces[group], self._first.unit)

    def bundle(self, groups: range) -> Bundle:
        return _Files([self._shards(group) for group in groups], self._schema)

    def large(self, group: int) -> Source:
        return replace(self._empty, rows=int(self.counts[group]), shards=self._shards(group))


class SortedRows(NamedTuple):
    """A `Bundle` in memory."""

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
    """Of the batches with these numbers."""
    first: int

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with _opened(self.store) as file:
            parts = (file.get_batch(one.part).select(list(columns)).slice(one.first, one.rows) for one in self.slices)
            yield from rebatched(parts, BATCH_ROWS)


class _Sorted:
    """On one machine. One pass counts the keys, and a second files each bucket's part of each run of rows."""

    def __init__(self, source: Source, by: Sequence[str], columns: Sequence[str], path: str, control: Control) -> None:
        self._source = source
        self._path = path
        self._control = control
        self._empty = replace(without_rows(source, columns), files=source.files)
        self._schema = common_schema(source, columns)
        self.most_rows = most_rows(columns)
        self._names = list(dict.fromkeys([*by, *columns]))
        parts = ((run, np.ones(len(run), np.int64)) for run in self._runs(by, "Counting the groups"))
        self.keys, self.counts = Keys.counted(parts, fields(source.schema, by))
        self._buckets = buckets(self.counts, columns)
        self._bucket_of = np.repeat(np.arange(len(self._buckets)), list(map(len, self._buckets)))
        self._ends = np.append(0, np.cumsum(self.counts))
        self._held = (-1, self._schema.empty_table())

    def _runs(self, names: Sequence[str], stage: str) -> Iterator[pa.RecordBatch]:
        batches = (batch for shard in self._source.shards for batch in shard.batches(names))
        done = 0
        for run in rebatched(batches, run_rows(self._names)):
            done += len(run)
            self._control.on_stage(f"{stage}: {done / self._source.rows:.0%}")
            yield run

    @cached_property
    def _filed(self) -> tuple[Any, dict[int, list[tuple[int, int]]]]:
        """The store; and for each bucket, the number and the length of its batches. Each row's group comes last."""
        small = self._source.rows * len(self._schema) <= _RUN_VALUES
        filed = defaultdict(list)
        number = 0
        with reporting("write", self._path, _NO_ROOM):
            sink = pa.BufferOutputStream() if small else pa.OSFile(self._path, "wb")
            with pa.ipc.new_file(sink, with_group(self._schema)) as writer:
                for run in self._runs(self._names, "Sorting the rows into groups"):
                    if self._control.should_stop():
                        raise Stopped
                    for bucket, batch in dealt(run, self.keys, self._bucket_of, self._schema):
                        writer.write_batch(batch)
                        filed[bucket].append((number, len(batch)))
                        number += 1
            store = sink.getvalue() if small else self._path
            sink.close()
        return store, filed

    def arrange(self, tasks: Sequence[range]) -> None:
        """All rows are filed when the first are asked for."""

    def bundle(self, groups: range) -> Bundle:
        (store, filed) = self._filed
        bucket = int(self._bucket_of[groups.start])
        if self._held[0] != bucket:
            with _opened(store) as file:
                table = pa.Table.from_batches([file.get_batch(number) for number, _ in filed[bucket]])
            self._held = bucket, by_group(table)
        ends = self._ends[groups.start : groups.stop + 1] - self._ends[self._buckets[bucket].start]
        # A slice would be pickled with all of its bucket.
        return SortedRows(self._held[1].take(np.arange(ends[0], ends[-1])), (ends - ends[0]).tolist())

    def large(self, group: int) -> Source:
        store, filed = self._filed
        rows = int(self.counts[group])
        cut = cut_as_a_table(filed[int(self._bucket_of[group])], rows)
        return replace(self._empty, rows=rows, shards=[_SpilledShard(store, slices, first) for first, slices in cut])


class Stopped(Exception):
    """The call was stopped before the rows were sorted."""
