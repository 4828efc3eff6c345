"""A folder of Parquet part files that appears complete or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.files import check_writable, is_within
from lqs_scale.core.problem import Array
from lqs_scale.data.source import pandas_metadata
from lqs_scale.data.storage.paths import Location, check_destination, contents, reporting, write_text
from lqs_scale.data.storage.uploads import Uploads

_GROUP_BYTES = 2**25
"""A row group is held whole while it is written, so this bounds a worker's memory."""
_GROUPS_PER_UPLOAD = 2
"""In a store a part is cut into files of so many row groups, so that one is uploaded while the next is made."""
_VALUES_AT_ONCE = 10_000
"""The values that the writer encodes at a time. Its default of 1,024 is slower, and more would overshoot a page."""
_MARKER = "_SUCCESS"


class PartFiles(NamedTuple):
    """Where part files are written. Their names depend only on their numbers, so a task that runs twice leaves one."""

    folder: Location
    tag: str = ""
    """A suffix that sets the files' names apart from those of an earlier run."""

    def file(self, part: int, piece: int) -> Location:
        """The file of a part, or in a store that of one of its pieces."""
        numbers = f"{part:06d}" if self.folder.is_local else f"{part:06d}-{piece:04d}"
        return self.folder.child(f"part-{numbers}{self.tag}.parquet")


def check_folder(out: Location, overwrite: bool, inputs: Sequence[str]) -> None:
    """Refuse, before any work, to replace anything unasked, and the inputs even if asked."""
    for path in [*inputs, os.getcwd()] if out.is_local else inputs:
        if is_within(path, out.path) if out.is_local else f"{path}/".startswith(f"{out.path}/"):
            raise InputError(f"{option('out')} {out.text!r} would replace {path!r}; name a folder of its own")
    if not (out.is_local or "/" in out.path):
        raise InputError(f"{option('out')} {out.text!r} is a whole bucket; name a folder in it")
    with reporting("write", out.text):
        if not overwrite and _is_taken(out):
            raise InputError(
                f"{out.text!r} already exists; pass {option('overwrite', True)} to replace it, or name another folder"
            )
    if out.is_local:
        check_writable(Path(out.path).resolve().with_name(secrets.token_hex(8)))
    else:
        check_destination(out)


def _is_taken(out: Location) -> bool:
    if out.is_local:
        return bool(os.listdir(out.path)) if os.path.isdir(out.path) else os.path.exists(out.path)
    # Asking for one object takes the right to read it, which a writer need not have. Empty ones only mark folders.
    with suppress(OSError):
        if out.filesystem.get_file_info(out.path).size:
            return True
    return any(info.size for info in contents(out))


def new_folder(out: Location) -> AbstractContextManager[PartFiles]:
    """If the block succeeds, the parts written in it become the whole content of `out`."""
    return _by_renaming(out) if out.is_local else _in_place(out)


@contextmanager
def _by_renaming(out: Location) -> Iterator[PartFiles]:
    target = Path(out.path).resolve()
    hidden = target.with_name(f".lqs-scale-{secrets.token_hex(6)}")
    try:
        with reporting("write", out.text):
            (hidden / "new").mkdir(parents=True)
        yield PartFiles(replace(out, path=str(hidden / "new")))
        with reporting("write", out.text):
            (hidden / "new" / _MARKER).touch()
            # A worker that was killed leaves its draft behind.
            for draft in (hidden / "new").glob(".*"):
                draft.unlink()
            _swap(hidden / "new", target, hidden / "old")
    finally:
        shutil.rmtree(hidden, ignore_errors=True)


def _swap(new: Path, target: Path, old: Path) -> None:
    try:
        if os.path.lexists(target):
            target.rename(old)
        new.rename(target)
    except BaseException:
        if os.path.lexists(old) and not os.path.lexists(target):
            old.rename(target)
        raise


@contextmanager
def _in_place(out: Location) -> Iterator[PartFiles]:
    """A store cannot rename a folder. The new parts go beside the old ones, and the marker is absent meanwhile."""
    filesystem = out.filesystem
    marker = out.child(_MARKER)
    tag = f"-{secrets.token_hex(6)}"
    with reporting("write", out.text):
        old = {info.path for info in contents(out) if info.size or info.path == marker.path}
        if marker.path in old:
            filesystem.delete_file(marker.path)
    try:
        yield PartFiles(out, tag)
    except BaseException:
        with suppress(OSError, InputError):
            for info in contents(out):
                if info.path.endswith(f"{tag}.parquet"):
                    filesystem.delete_file(info.path)
            if marker.path in old:
                write_text(marker, "")
        raise
    with reporting("write", out.text):
        for path in old - {marker.path}:
            filesystem.delete_file(path)
    write_text(marker, "")


def extended_schema(schema: pa.Schema, columns: Sequence[str], added: dict[str, type]) -> pa.Schema:
    """These columns of the schema, followed by new columns of these Python types."""
    new = [pa.field(name, pa.from_numpy_dtype(kind)) for name, kind in added.items()]
    return pa.schema([*map(schema.field, columns), *new], pandas_metadata(schema))


def extended(batch: pa.RecordBatch, schema: pa.Schema, added: Sequence[tuple[Array, Array]]) -> pa.RecordBatch:
    """The batch under the common schema, followed by new columns given as (values, is null)."""
    present = set(batch.schema.names)
    columns = []
    for field in list(schema)[: len(schema) - len(added)]:
        column = batch.column(field.name) if field.name in present else pa.nulls(batch.num_rows, field.type)
        with reporting("write the column", field.name, "give it one type in all files"):
            columns.append(column if column.type == field.type else column.cast(field.type))
    new = [_column(values, is_null) for values, is_null in added]
    return pa.record_batch([*columns, *new], schema=schema)


def _column(values: Array, is_null: Array) -> pa.Array:
    """An Arrow array built from buffers. `pa.array` takes longer over the mask than predicting, and imports pandas."""

    def bits(flags: Array) -> pa.Buffer:
        return pa.py_buffer(np.packbits(flags, bitorder="little"))

    data = bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    validity = bits(~is_null) if is_null.any() else None
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [validity, data])


def write_part(parts: PartFiles, number: int, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """Write one part, holding only a row group at a time."""
    folder = parts.folder
    if folder.is_local and not os.path.isdir(folder.path):
        raise InputError(
            f"a worker cannot see the folder of {folder.text!r}; on a cluster use shared storage "
            "(s3://, or a file system mounted at the same path on every node)"
        )
    repetitive = [field.name for field in schema if not pa.types.is_floating(field.type)]
    groups = _row_groups(batches, schema)
    files = (
        [groups] if folder.is_local else (chain([first], islice(groups, _GROUPS_PER_UPLOAD - 1)) for first in groups)
    )
    with reporting("write", folder.text), Uploads() as uploads:
        for piece, own_groups in enumerate(files):
            with (
                uploads.new_file(parts.file(number, piece)) as stream,
                pq.ParquetWriter(stream, schema, use_dictionary=repetitive, write_batch_size=_VALUES_AT_ONCE) as writer,
            ):
                for group in own_groups:
                    writer.write_table(group)
                    del group


def _row_groups(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.Table]:
    """The rows as tables of a row group's size. No rows give one empty table."""
    group: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        if size >= _GROUP_BYTES:
            yield pa.Table.from_batches(group)
            group = []
            size = 0
        group.append(batch)
        size += batch.nbytes
    yield pa.Table.from_batches(group, schema)
