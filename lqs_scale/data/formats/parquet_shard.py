"""Shards of whole row groups, and how they are read from a disk or from a store."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lqs_scale.core.cores import available_cores
from lqs_scale.core.problem import Array
from lqs_scale.data.formats.parquet_footer import column_ranges
from lqs_scale.data.source import BATCH_ROWS, rebatched, rows_where, shard_rows
from lqs_scale.data.storage.cache import Cache
from lqs_scale.data.storage.fetching import Fetcher
from lqs_scale.data.storage.paths import Listed, reporting
from lqs_scale.data.storage.remote import remedy_for
from lqs_scale.data.text import hive

if TYPE_CHECKING:
    from lqs_scale.data.filtering.conditions import Condition

DAMAGED = "it is damaged or not Parquet; write it again or leave it out"
_MOST_FILES_PER_SHARD = 256
_BUFFER_BYTES = 2**16
"""A buffer makes even one giant row group stream page by page."""
_BYTES_AHEAD = 192 * 2**20
"""What is fetched ahead is shared among a machine's cores, each of which may run a reader."""
_LEAST_BYTES_AHEAD = 16 * 2**20


class Fragment(NamedTuple):
    """Some row groups of one file, and the values that its folders give."""

    file: Listed
    row_groups: list[int]
    stored: list[int]
    """The number of rows in each row group."""
    counts: list[int]
    """The number of those that are part of the source."""
    partition: dict[str, pa.Scalar]
    footer: bytes = b""
    """That of a file in a store, as `read_footer` gives it."""
    deleted: dict[int, Array] | None = None
    """For some row groups, the places in them of the rows that a table's log has deleted."""
    condition: "Condition | None" = None
    """Picks the rows, unless all are known to match."""

    @staticmethod
    def of(file: Listed, stored: list[int], deleted: Array | None) -> "Fragment":
        """A whole file, whose row groups have so many rows, without those at the `deleted` positions."""
        gone = {}
        if deleted is not None:
            starts = np.cumsum([0, *stored])
            ends = np.searchsorted(deleted, starts)
            gone = {group: deleted[ends[group] : ends[group + 1]] - starts[group] for group in range(len(stored))}
        counts = {group: rows - len(gone.get(group, ())) for group, rows in enumerate(stored)}
        groups = [group for group, rows in counts.items() if rows]
        return Fragment(file, groups, [stored[k] for k in groups], [counts[k] for k in groups], {}, deleted=gone)

    def by_row_group(self) -> Iterator["Fragment"]:
        """A fragment for each row group."""
        for group, stored, count in zip(self.row_groups, self.stored, self.counts, strict=True):
            gone = {group: self.deleted[group]} if self.deleted and group in self.deleted else None
            yield self._replace(row_groups=[group], stored=[stored], counts=[count], deleted=gone)

    def followed_by(self, later: "Fragment") -> "Fragment":
        """With more row groups of the same file."""
        return self._replace(
            row_groups=self.row_groups + later.row_groups,
            stored=self.stored + later.stored,
            counts=self.counts + later.counts,
            deleted=(self.deleted or {}) | (later.deleted or {}),
            condition=self.condition or later.condition,
        )

    def to_read(self, columns: Sequence[str]) -> list[str]:
        """These columns, and those that pick the rows."""
        return list(dict.fromkeys([*columns, *(self.condition.columns if self.condition else ())]))


@dataclass(frozen=True)
class ParquetShard:
    """Neighbouring row groups, of one file or several."""

    filesystem: fs.FileSystem
    fragments: list[Fragment]
    first: int
    unit: str
    """The unit in which timestamps of the old INT96 form are read."""
    cache: Cache | None = None
    rows_ahead: int | None = None
    """Only the bytes of about so many first rows are fetched ahead. None means those of all."""

    @property
    def is_local(self) -> bool:
        """Whether the files are on a disk, and not in a store."""
        return isinstance(self.filesystem, fs.LocalFileSystem)

    @property
    def cache_key(self) -> str | None:
        """Names what reading it leaves on a machine, so that the next pass can be sent there."""
        return f"{self.cache.name}/{self.first}" if self.cache else None

    def head(self, rows: int) -> "ParquetShard":
        """The same shard, for a reader that stops after the batch that holds this many rows."""
        return replace(self, rows_ahead=math.ceil(rows / BATCH_ROWS) * BATCH_ROWS)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The rows, with those of these columns that each file or its folders have."""
        for fragment, file in self._opened(columns):
            with self._decoding(fragment):
                if fragment.condition or fragment.deleted:
                    picked = (_picked(one, file, columns) for one in fragment.by_row_group())
                    yield from rebatched(chain.from_iterable(picked), BATCH_ROWS)
                else:
                    yield from _decoded(fragment, file, columns)

    def counted(self) -> list[int]:
        """The number of rows that are picked in each row group."""
        counts = []
        for fragment, file in self._opened([]):
            with self._decoding(fragment):
                counts += [sum(map(len, _picked(one, file, []))) for one in fragment.by_row_group()]
        return counts

    @contextmanager
    def _decoding(self, fragment: Fragment) -> Iterator[None]:
        """A file that was replaced meanwhile looks damaged, and is not."""
        with reporting("read", fragment.file.path, DAMAGED):
            try:
                yield
            except (OSError, pa.ArrowException) as error:
                if remedy_for(error) is None:
                    fragment.file.check(self.filesystem)
                raise

    def _opened(self, columns: Sequence[str]) -> Iterator[tuple[Fragment, pq.ParquetFile]]:
        return self._from_disk() if self.is_local else self._from_the_store(columns)

    def _from_disk(self) -> Iterator[tuple[Fragment, pq.ParquetFile]]:
        for fragment in self.fragments:
            with reporting("read", fragment.file.path, DAMAGED), fragment.file.open(self.filesystem) as stream:
                yield fragment, self._file(stream, None)

    def _from_the_store(self, columns: Sequence[str]) -> Iterator[tuple[Fragment, pq.ParquetFile]]:
        budget = max(_BYTES_AHEAD // available_cores(), _LEAST_BYTES_AHEAD)
        with Fetcher(self.filesystem, self.cache, budget) as fetcher:
            opened = []
            rows_left = self.rows_ahead or math.inf
            for fragment in self.fragments:
                metadata = pq.read_metadata(pa.BufferReader(fragment.footer))
                stages = []
                names = fragment.to_read(columns)
                by_row_group = column_ranges(metadata, fragment.row_groups, names, fragment.file.size)
                for ranges, count in zip(by_row_group, fragment.counts, strict=True):
                    if rows_left > 0:
                        stages.append([one.first(rows_left / count) for one in ranges])
                    rows_left -= count
                opened.append((fragment, fetcher.open(fragment.file, stages), metadata, chain(*by_row_group)))
            for fragment, file, metadata, wanted in opened:
                with reporting("read", fragment.file.path, DAMAGED), file.for_arrow(wanted) as stream:
                    yield fragment, self._file(stream, metadata)
                file.finish()

    def _file(self, stream: pa.NativeFile, metadata: pq.FileMetaData | None) -> pq.ParquetFile:
        return pq.ParquetFile(
            stream,
            metadata=metadata,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            coerce_int96_timestamp_unit=self.unit,
            page_checksum_verification=True,
        )


def _decoded(fragment: Fragment, file: pq.ParquetFile, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    names = set(file.schema_arrow.names)
    stored = [name for name in columns if name in names]
    for batch in file.iter_batches(BATCH_ROWS, fragment.row_groups, stored, use_threads=False):
        yield hive.with_constants(_with_zones(batch, fragment.partition), fragment.partition, columns)


def _picked(single: Fragment, file: pq.ParquetFile, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """The rows of one row group that are not deleted, and that match."""
    is_present = np.ones(single.stored[0], bool)
    for places in (single.deleted or {}).values():
        is_present[places] = False
    first = 0
    for batch in _decoded(single, file, single.to_read(columns)):
        is_kept = is_present[first : first + len(batch)]
        if single.condition:
            is_kept = is_kept & single.condition.holds(batch)
        first += len(batch)
        yield rows_where(batch.select([name for name in batch.schema.names if name in columns]), is_kept)


def parquet_shards(
    filesystem: fs.FileSystem, fragments: list[Fragment], unit: str, cache: Cache | None = None
) -> list[ParquetShard]:
    """These row groups, in their order, split into shards by the rows that must be decoded."""
    shards: list[ParquetShard] = []
    position = 0
    left = sum(sum(fragment.stored) for fragment in fragments)
    size = shard_rows(left)
    in_the_last = 0
    for single in (single for fragment in fragments for single in fragment.by_row_group()):
        # The last shards are smaller, so that the CPUs finish a pass together.
        wanted = min(size, max(left // 4, size // 8))
        if not shards or in_the_last >= wanted or len(shards[-1].fragments) >= _MOST_FILES_PER_SHARD:
            shards.append(ParquetShard(filesystem, [], position, unit, cache))
            in_the_last = 0
        own = shards[-1].fragments
        own.append(own.pop().followed_by(single) if own and own[-1].file == single.file else single)
        position += single.counts[0]
        in_the_last += single.stored[0]
        left -= single.stored[0]
    return shards


def _with_zones(batch: pa.RecordBatch, declared: dict[str, pa.Scalar]) -> pa.RecordBatch:
    """The old INT96 form has no zone, so a table's log must say which of its timestamps are instants."""
    for index, field in enumerate(batch.schema if declared else ()):
        kind = zoned(field.type, declared[field.name].type) if field.name in declared else field.type
        if kind != field.type:
            batch = batch.set_column(index, field.name, batch.column(index).cast(kind))
    return batch


def zoned(stored: pa.DataType, declared: pa.DataType) -> pa.DataType:
    """The stored type, with the declared zone if it is a timestamp that lacks one."""
    lacks_zone = pa.types.is_timestamp(stored) and not stored.tz and getattr(declared, "tz", None)
    return pa.timestamp(stored.unit, declared.tz) if lacks_zone else stored
