"""The files that one task writes: one for each partition that its rows lie in, and in a store one every 64 MB."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.data.source import rows_where
from lqs_scale.data.storage.paths import Location, reporting
from lqs_scale.data.storage.uploads import Uploads
from lqs_scale.data.text import hive

SUCCESS = "_SUCCESS"
"""An empty file that marks a folder as complete."""
TAGGED_PART = re.compile(r"part-\d+-\d+-[0-9a-f]{12}\.parquet")
_GROUP_BYTES = 2**25
"""So much is held before it is written as row groups, which bounds a worker's memory."""
_UPLOAD_BYTES = 2**26
"""In a store a file ends at this size, so that one is uploaded while the next is made."""
_VALUES_AT_ONCE = 10_000
"""The values that the writer encodes at a time. Its default of 1,024 is slower, and more would overshoot a page."""
_MOST_OPEN_FILES = 100
_MOST_PARTITIONS = 20_000


class PartFiles(NamedTuple):
    """Where part files are written. Their names depend only on their numbers, so a task that runs twice leaves one."""

    folder: Location
    schema: pa.Schema
    partition_by: tuple[str, ...]
    tag: str = ""
    """A suffix that sets the files' names apart from those of another run."""
    is_staged: bool = False
    """Whether the files first get names that no reader takes for data."""

    def name(self, key: tuple[str | None, ...], part: int, piece: int) -> str:
        """A file's final path within the folder."""
        numbers = f"{part:06d}-{piece:04d}" if self.tag or key else f"{part:06d}"
        folders = hive.folder_of(dict(zip(self.partition_by, key, strict=True)))
        return f"{folders}/part-{numbers}{self.tag}.parquet".lstrip("/")

    def written_as(self, name: str) -> Location:
        """Where the file with this final path is written."""
        folders, slash, file = name.rpartition("/")
        return self.folder.child(f"{folders}{slash}_{file.removesuffix('.parquet')}.staged" if self.is_staged else name)


@dataclass
class Written:
    """One file."""

    name: str
    """Its final path within the folder."""
    key: tuple[str | None, ...]
    rows: int = 0
    size: int = 0

    @property
    def partition(self) -> str:
        """The path of its folder, which is empty without partitions."""
        return self.name.rpartition("/")[0]


@dataclass
class _OpenFile:
    written: Written
    stream: pa.NativeFile
    writer: pq.ParquetWriter
    closing: ExitStack
    taken_bytes: int = 0


def write_part(parts: PartFiles, number: int, rows: Iterable[tuple[pa.RecordBatch, Array | None]]) -> list[Written]:
    """Write one task's batches, each of which may come with a mask of the rows to keep.

    A partition whose rows are all masked gets an empty file, so that it still replaces an earlier run's.
    """
    folder = parts.folder
    if folder.is_local and not os.path.isdir(folder.path):
        raise InputError(
            f"a worker cannot see the folder of {folder.text!r}; on a cluster use shared storage "
            "(s3://, or a file system mounted at the same path on every node)"
        )
    with reporting("write", folder.text), Uploads() as uploads, ExitStack() as on_failure:
        writer = _PartWriter(parts, number, uploads, on_failure)
        for batch, is_kept in rows:
            writer.add(batch, is_kept)
        return writer.finish()


class _PartWriter:
    def __init__(self, parts: PartFiles, number: int, uploads: Uploads, on_failure: ExitStack) -> None:
        self._parts = parts
        self._number = number
        self._uploads = uploads
        self._on_failure = on_failure
        stored = [field for field in parts.schema if field.name not in parts.partition_by]
        self._schema = pa.schema(stored, parts.schema.metadata)
        self._held: dict[Any, list[pa.RecordBatch]] = defaultdict(list)
        self._held_bytes = 0
        self._open: dict[Any, _OpenFile] = {}
        self._written: dict[Any, list[Written]] = defaultdict(list)

    def add(self, batch: pa.RecordBatch, is_kept: Array | None) -> None:
        if self._held_bytes >= _GROUP_BYTES:
            self._flush()
        if not self._parts.partition_by:
            self._hold((), batch if is_kept is None else rows_where(batch, is_kept))
            return
        from lqs_scale.data.output.partitioning import by_partition  # Its imports are slow.

        stored = batch.select(self._schema.names)
        for key, rows in by_partition(batch, self._parts.partition_by):
            rows = rows if is_kept is None else rows[is_kept[rows]]
            self._hold(key, stored if len(rows) == len(batch) else rows_where(stored, rows))
        if max(len(self._held), len(self._written)) > _MOST_PARTITIONS:
            raise InputError(
                f"{option('partition_by')} makes over {_MOST_PARTITIONS} partitions; name columns with fewer values"
            )

    def finish(self) -> list[Written]:
        if not (self._held or self._written or self._parts.partition_by):
            self._held[()] = []
        self._flush()
        for key in list(self._open):
            self._close(key)
        return [file for files in self._written.values() for file in files]

    def _hold(self, key: Any, batch: pa.RecordBatch) -> None:
        self._held[key].append(batch)
        self._held_bytes += batch.nbytes

    def _flush(self) -> None:
        while self._held:
            key = next(iter(self._held))
            group = pa.Table.from_batches(self._held.pop(key), self._schema)
            file = self._open.get(key) or self._opened(key)
            file.writer.write_table(group)
            file.written.rows += len(group)
            file.taken_bytes += group.nbytes
            is_full = file.taken_bytes >= _UPLOAD_BYTES and not self._parts.folder.is_local
            if is_full or len(self._open) > _MOST_OPEN_FILES:
                self._close(key)
        self._held_bytes = 0

    def _opened(self, key: Any) -> _OpenFile:
        written = Written(self._parts.name(key, self._number, len(self._written[key])), key)
        self._written[key].append(written)
        closing = self._on_failure.enter_context(ExitStack())
        stream = closing.enter_context(self._uploads.new_file(self._parts.written_as(written.name)))
        repetitive = [field.name for field in self._schema if not pa.types.is_floating(field.type)]
        writer = pq.ParquetWriter(stream, self._schema, use_dictionary=repetitive, write_batch_size=_VALUES_AT_ONCE)
        self._open[key] = _OpenFile(written, stream, closing.enter_context(writer), closing)
        return self._open[key]

    def _close(self, key: Any) -> None:
        file = self._open.pop(key)
        file.writer.close()
        file.written.size = file.stream.tell()
        file.closing.close()
