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
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.data import source as sources
from lqs_scale.data.cells import joinable_type
from lqs_scale.data.formats.parquet import ParquetShard, Piece, parquet_shards
from lqs_scale.data.grouping.keys import Keys, fields
from lqs_scale.data.source import BATCH_ROWS, Shard, Source, rebatched, table_shards
from lqs_scale.data.storage.paths import reporting

BUCKET_CELLS = 2**21
"""16 MB of numbers. A larger group is never held whole."""
_RUN_CELLS = 2**22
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

    def bundle(self, groups: range) -> Bundle:
        """The rows of some groups, which must be of one bucket."""

    def large(self, group: int) -> Source:
        """A group that is read in passes."""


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
    return BUCKET_CELLS // len(columns)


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
    if set(by) <= source.partition_columns:
        yield _Folders(source, by, columns)
        return
    with reporting("make a folder in", tempfile.gettempdir(), _NO_ROOM):
        scratch = tempfile.TemporaryDirectory(prefix="lqs-scale-")
    with scratch as folder:
        yield _Sorted(source, by, columns, f"{folder}/rows.arrow", control)


def _unified(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """Files may differ in their types and in their dictionaries."""
    with reporting("read the columns", ", ".join(schema.names), "give each one type in all files"):
        return pa.record_batch([batch.column(f.name).cast(f.type, safe=False) for f in schema], schema=schema)


def _common(source: Source, columns: Sequence[str]) -> pa.Schema:
    return pa.schema((f.name, joinable_type(f.type)) for f in fields(source.schema, columns))


class _Files(NamedTuple):
    shards: list[list[ParquetShard]]
    schema: pa.Schema

    def tables(self) -> Iterator[pa.Table]:
        for shards in self.shards:
            batches = (_unified(batch, self.schema) for shard in shards for batch in shard.batches(self.schema.names))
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
        for group, piece in zip(self.keys.find(values).tolist(), pieces, strict=True):
            self._pieces[group].append(piece)
        self._empty = replace(without_rows(source, columns), in_memory=False, files=source.files)
        self._schema = _common(source, columns)

    def _shards(self, group: int) -> list[ParquetShard]:
        return parquet_shards(self._first.filesystem, self._pieces[group], self._first.unit)

    def bundle(self, groups: range) -> Bundle:
        return _Files([self._shards(group) for group in groups], self._schema)

    def large(self, group: int) -> Source:
        return replace(self._empty, rows=int(self.counts[group]), shards=self._shards(group))


class _Rows(NamedTuple):
    table: pa.Table
    ends: list[int]

    def tables(self) -> Iterator[pa.Table]:
        return (self.table.slice(first, end - first) for first, end in pairwise(self.ends))


@contextmanager
def _opened(store: Any) -> Iterator[pa.ipc.RecordBatchFileReader]:
    with pa.OSFile(store) if isinstance(store, str) else pa.BufferReader(store) as stream:
        yield pa.ipc.open_file(stream)


@dataclass(frozen=True)
class _SpilledShard:
    store: Any
    """A path, or a buffer."""
    slices: list[tuple[int, int, int]]
    """A batch's number, and the first and the number of the rows to take from it."""
    first: int

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with _opened(self.store) as file:
            parts = (file.get_batch(number).select(list(columns)).slice(*rows) for number, *rows in self.slices)
            yield from rebatched(parts, BATCH_ROWS)


class _Sorted:
    """One pass counts the keys. A second sorts runs of rows by group, and files each bucket's part of each run."""

    def __init__(self, source: Source, by: Sequence[str], columns: Sequence[str], path: str, control: Control) -> None:
        self._source = source
        self._path = path
        self._control = control
        self._empty = replace(without_rows(source, columns), files=source.files)
        self._schema = _common(source, columns)
        self._names = list(dict.fromkeys([*by, *columns]))
        parts = ((run, np.ones(len(run), np.int64)) for run in self._runs(by, "Counting the groups"))
        self.keys, self.counts = Keys.counted(parts, fields(source.schema, by))
        self._starts = np.array([bucket.start for bucket in buckets(self.counts, columns)])
        self._ends = np.append(0, np.cumsum(self.counts))
        self._held = (-1, self._schema.empty_table())

    def _runs(self, names: Sequence[str], stage: str) -> Iterator[pa.RecordBatch]:
        batches = (batch for shard in self._source.shards for batch in shard.batches(names))
        done = 0
        for run in rebatched(batches, max(1, _RUN_CELLS // (len(self._names) + 1))):
            done += len(run)
            self._control.on_stage(f"{stage}: {done / self._source.rows:.0%}")
            yield run

    @cached_property
    def _filed(self) -> tuple[Any, dict[int, list[tuple[int, int]]]]:
        """The store; and for each bucket, the number and the length of its batches. Each row's group comes last."""
        small = self._source.rows * len(self._schema) <= _RUN_CELLS
        # The name is too long to be a column's of the data too.
        schema = self._schema.append(pa.field("group" + "_" * max(map(len, self._schema.names)), pa.int32()))
        filed = defaultdict(list)
        number = 0
        with reporting("write", self._path, _NO_ROOM):
            sink = pa.BufferOutputStream() if small else pa.OSFile(self._path, "wb")
            with pa.ipc.new_file(sink, schema) as writer:
                for run in self._runs(self._names, "Sorting the rows into groups"):
                    if self._control.should_stop():
                        raise Stopped
                    groups = self.keys.find(run).astype(np.int32)
                    order = np.argsort(groups, kind="stable")
                    run = pa.record_batch([*_unified(run, self._schema).columns, groups], schema=schema).take(order)
                    ends = [*np.searchsorted(groups[order], self._starts).tolist(), len(run)]
                    for bucket, (first, end) in enumerate(pairwise(ends)):
                        if first < end:
                            writer.write_batch(run.slice(first, end - first))
                            filed[bucket].append((number, end - first))
                            number += 1
            store = sink.getvalue() if small else self._path
            sink.close()
        return store, filed

    def _bucket(self, group: int) -> int:
        return int(np.searchsorted(self._starts, group, "right")) - 1

    def bundle(self, groups: range) -> Bundle:
        (store, filed) = self._filed
        bucket = self._bucket(groups.start)
        if self._held[0] != bucket:
            with _opened(store) as file:
                table = pa.Table.from_batches([file.get_batch(number) for number, _ in filed[bucket]])
            order = np.argsort(table.columns[-1].to_numpy(), kind="stable")
            self._held = bucket, table.select(self._schema.names).take(order).combine_chunks()
        ends = self._ends[groups.start : groups.stop + 1] - self._ends[self._starts[bucket]]
        # A slice would be pickled with all of its bucket.
        return _Rows(self._held[1].take(np.arange(ends[0], ends[-1])), (ends - ends[0]).tolist())

    def large(self, group: int) -> Source:
        """Cut as a table in memory would be, so that its sums round alike."""
        (store, filed) = self._filed
        rows = int(self.counts[group])
        size = sources.shard_rows(rows)
        position = 0
        shards: list[Shard] = []
        for number, length in filed[self._bucket(group)]:
            first = 0
            while first < length:
                if position % size == 0:
                    shard = _SpilledShard(store, [], position)
                    shards.append(shard)
                taken = min(length - first, size - position % size)
                shard.slices.append((number, first, taken))
                first = first + taken
                position = position + taken
        return replace(self._empty, rows=rows, shards=shards)


class Stopped(Exception):
    """The call was stopped before the rows were sorted."""
