"""A folder of Parquet parts that appears complete or not at all."""

import os
import posixpath
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.files import check_writable
from lqs_scale.core.problem import Array
from lqs_scale.data.source import pandas_metadata
from lqs_scale.data.storage import Location, check_destination, reporting

_GROUP_BYTES = 2**26
"""A row group is held whole while it is written, so this bounds a worker's memory."""
_MARKER = "_SUCCESS"


def check_folder(out: Location, overwrite: bool, inputs: Sequence[str]) -> None:
    """Refuse, before any work, to replace anything unasked, and the inputs even if asked."""
    real = os.path.realpath if out.is_local else str
    target = real(out.path)
    for path in [*inputs, os.getcwd()] if out.is_local else inputs:
        if (real(path) + "/").startswith(target.rstrip("/") + "/"):
            raise InputError(f"{option('out')} {out.text!r} would replace {path!r}; name a folder of its own")
    with reporting("write", out.text):
        info = out.filesystem.get_file_info(out.path)
        taken = info.is_file or bool(
            info.type == fs.FileType.Directory and out.filesystem.get_file_info(fs.FileSelector(out.path))
        )
    if taken and not overwrite:
        raise InputError(
            f"{out.text!r} already exists; pass {option('overwrite', True)} to replace it, or name another folder"
        )
    if out.is_local:
        return check_writable(Path(target).with_name(secrets.token_hex(8)))
    if "/" not in out.path:
        raise InputError(f"{option('out')} {out.text!r} is a whole bucket; name a folder in it")
    check_destination(out)


def part_name(number: int) -> str:
    return f"part-{number:06d}.parquet"


@contextmanager
def new_folder(out: Location, parts: int) -> Iterator[Location]:
    """Yield a hidden folder to write parts into; if the block succeeds, they become the content of `out`."""
    filesystem, target = out.filesystem, os.path.realpath(out.path) if out.is_local else out.path
    hidden = posixpath.join(posixpath.dirname(target), f".lqs-scale-{secrets.token_hex(6)}")
    names = [*map(part_name, range(parts)), _MARKER]
    try:
        with reporting("write", out.text):
            filesystem.create_dir(f"{hidden}/drafts")
            filesystem.create_dir(f"{hidden}/new")
        yield Location(filesystem, hidden, out.text)
        with reporting("write", out.text):
            filesystem.open_output_stream(f"{hidden}/new/{_MARKER}").close()
            (_swap if out.is_local else _publish)(filesystem, hidden, target, names)
    finally:
        if out.is_local:
            shutil.rmtree(hidden, ignore_errors=True)
        else:
            with suppress(OSError):
                filesystem.delete_dir(hidden)


def _swap(filesystem: fs.FileSystem, hidden: str, target: str, names: list[str]) -> None:
    try:
        if os.path.lexists(target):
            os.rename(target, f"{hidden}/old")
        os.rename(f"{hidden}/new", target)
    except BaseException:
        if os.path.lexists(f"{hidden}/old") and not os.path.lexists(target):
            os.rename(f"{hidden}/old", target)
        raise


def _publish(filesystem: fs.FileSystem, hidden: str, target: str, names: list[str]) -> None:
    """S3 cannot rename a folder. New parts are copied in beside the old ones, which go only afterwards."""
    listed = filesystem.get_file_info(fs.FileSelector(target, allow_not_found=True, recursive=True))
    old, copied = [info.path for info in listed if info.is_file], []
    marker = f"{target}/{_MARKER}"
    try:
        if marker in old:
            filesystem.delete_file(marker)
        for name in names[:-1]:
            copied.append(f"{target}/{name.replace('.', f'-{hidden[-12:]}.')}")
            filesystem.copy_file(f"{hidden}/new/{name}", copied[-1])
    except BaseException:
        for path in copied:
            with suppress(OSError):
                filesystem.delete_file(path)
        if marker in old:
            filesystem.copy_file(f"{hidden}/new/{_MARKER}", marker)
        raise
    for path in set(old) - {marker}:
        filesystem.delete_file(path)
    filesystem.copy_file(f"{hidden}/new/{_MARKER}", marker)


def extended_schema(schema: pa.Schema, added: dict[str, type]) -> pa.Schema:
    return pa.schema(
        [*schema, *(pa.field(name, pa.from_numpy_dtype(kind)) for name, kind in added.items())], pandas_metadata(schema)
    )


def extended(batch: pa.RecordBatch, schema: pa.Schema, added: list[tuple[Array, Array]]) -> pa.RecordBatch:
    """The batch under the common schema, followed by new columns given as (values, is null)."""
    present, columns = set(batch.schema.names), []
    for field in list(schema)[: len(schema) - len(added)]:
        column = batch.column(field.name) if field.name in present else pa.nulls(batch.num_rows, field.type)
        with reporting("write the column", field.name, "give it one type in all files"):
            columns.append(column if column.type == field.type else column.cast(field.type))
    return pa.record_batch([*columns, *(pa.array(values, mask=null) for values, null in added)], schema=schema)


def write_part(folder: Location, number: int, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """A part's name depends only on its number, so a task that runs twice still leaves one copy."""
    filesystem, final = folder.filesystem, f"{folder.path}/new/{part_name(number)}"
    if folder.is_local and not os.path.isdir(folder.path):
        raise InputError(
            f"a worker cannot see the folder of {folder.text!r}; on a cluster use shared storage "
            "(s3://, or a file system mounted at the same path on every node)"
        )
    draft = f"{folder.path}/drafts/{secrets.token_hex(8)}"
    repetitive = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with reporting("write", folder.text):
        with pq.ParquetWriter(draft, schema, filesystem, use_dictionary=repetitive) as writer:
            group, size = [], 0
            for batch in batches:
                group.append(batch)
                size += batch.nbytes
                if size >= _GROUP_BYTES:
                    writer.write_table(pa.Table.from_batches(group))
                    group, size = [], 0
            if group:
                writer.write_table(pa.Table.from_batches(group))
        filesystem.move(draft, final)
