"""Shards of whole row groups, and how they are read from a disk or from a store."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lqs_scale.core.cores import available_cores
from lqs_scale.data.formats.parquet_footer import column_ranges
from lqs_scale.data.source import BATCH_ROWS, shard_rows
from lqs_scale.data.storage.cache import Cache
from lqs_scale.data.storage.fetching import Fetcher
from lqs_scale.data.storage.paths import Listed, reporting
from lqs_scale.data.text import hive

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
    counts: list[int]
    """The number of rows in each row group."""
    partition: dict[str, pa.Scalar]
    footer: bytes = b""
    """That of a file in a store, as `read_footer` gives it."""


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
        return self._from_disk(columns) if self.is_local else self._from_the_store(columns)

    def _from_disk(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for fragment in self.fragments:
            with reporting("read", fragment.file.path, DAMAGED), fragment.file.open(self.filesystem) as stream:
                yield from self._decoded(fragment, stream, None, columns)

    def _from_the_store(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        budget = max(_BYTES_AHEAD // available_cores(), _LEAST_BYTES_AHEAD)
        with Fetcher(self.filesystem, self.cache, budget) as fetcher:
            opened = []
            rows_left = self.rows_ahead or math.inf
            for fragment in self.fragments:
                metadata = pq.read_metadata(pa.BufferReader(fragment.footer))
                stages = []
                by_row_group = column_ranges(metadata, fragment.row_groups, columns, fragment.file.size)
                for ranges, count in zip(by_row_group, fragment.counts, strict=True):
                    if rows_left > 0:
                        stages.append([one.first(rows_left / count) for one in ranges])
                    rows_left -= count
                opened.append((fragment, fetcher.open(fragment.file, stages), metadata, chain(*by_row_group)))
            for fragment, file, metadata, ranges in opened:
                with reporting("read", fragment.file.path, DAMAGED), file.for_arrow(ranges) as stream:
                    yield from self._decoded(fragment, stream, metadata, columns)
                file.finish()

    def _decoded(
        self, fragment: Fragment, stream: pa.NativeFile, metadata: pq.FileMetaData | None, columns: Sequence[str]
    ) -> Iterator[pa.RecordBatch]:
        file = pq.ParquetFile(
            stream,
            metadata=metadata,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            coerce_int96_timestamp_unit=self.unit,
            page_checksum_verification=True,
        )
        names = set(file.schema_arrow.names)
        stored = [name for name in columns if name in names]
        for batch in file.iter_batches(BATCH_ROWS, fragment.row_groups, stored, use_threads=False):
            yield hive.with_constants(_with_zones(batch, fragment.partition), fragment.partition, columns)


def parquet_shards(filesystem: fs.FileSystem, fragments: list[Fragment], unit: str) -> list[ParquetShard]:
    """These row groups, in their order, split into shards."""
    shards: list[ParquetShard] = []
    position = 0
    total = sum(sum(fragment.counts) for fragment in fragments)
    size = shard_rows(total)
    for fragment in fragments:
        for group, count in zip(fragment.row_groups, fragment.counts, strict=True):
            # The last shards are smaller, so that the CPUs finish a pass together.
            wanted = min(size, max((total - position) // 4, size // 8))
            if (
                not shards
                or position - shards[-1].first >= wanted
                or len(shards[-1].fragments) >= _MOST_FILES_PER_SHARD
            ):
                shards.append(ParquetShard(filesystem, [], position, unit))
            own = shards[-1].fragments
            if not own or own[-1].file != fragment.file:
                own.append(fragment._replace(row_groups=[], counts=[]))
            own[-1].row_groups.append(group)
            own[-1].counts.append(count)
            position += count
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
