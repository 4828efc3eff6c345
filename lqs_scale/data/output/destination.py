"""Where a table is written: what may be replaced there, and which way of publishing serves it."""

import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lqs_scale.core.errors import InputError, listing, option, unknown
from lqs_scale.core.files import check_writable, is_within
from lqs_scale.data.chunks import joinable_type
from lqs_scale.data.formats.table_formats import DELTA, tables_around
from lqs_scale.data.output.in_store import UNFINISHED, complete_abandoned, staged_in_a_store
from lqs_scale.data.output.on_disk import clear_abandoned, staged_on_disk
from lqs_scale.data.output.parts import SUCCESS, TAGGED_PART, PartFiles, Written
from lqs_scale.data.storage.listing import ancestors
from lqs_scale.data.storage.paths import Location, check_destination, contents, reporting
from lqs_scale.data.text import hive

FORMATS = ("parquet", "delta")

Staging = AbstractContextManager[tuple[PartFiles, Callable[[list[Written]], None]]]
"""Gives the place to write, and the function that publishes what was written. Without that call, nothing changes."""


@dataclass(frozen=True)
class Destination:
    """A folder, and the options that say how it is written."""

    location: Location
    format: str = "parquet"
    overwrite: bool = False
    overwrite_partitions: bool = False

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise unknown("format", str(self.format), FORMATS)
        if self.overwrite and self.overwrite_partitions:
            raise InputError(
                f"{option('overwrite', True)} replaces everything, and {option('overwrite_partitions', True)} "
                "only the partitions that are written; give one of them"
            )

    def staging(
        self, schema: pa.Schema, by: Sequence[str], inputs: Sequence[str], is_checked: bool, warn: Callable[[str], None]
    ) -> Staging:
        """Refuses, before any work, to replace anything unasked, and the inputs or a table's files even if asked.

        `is_checked` says that the rows may yet be rejected, so that no reader must see them meanwhile.
        """
        out = self.location
        if self.overwrite_partitions and not by:
            raise InputError(f"{option('overwrite_partitions', True)} needs {option('partition_by')}; name the columns")
        if by:
            from lqs_scale.data.output.partitioning import check_keys  # Its imports are slow.

            check_keys(schema, by)
        _check_place(out, inputs)
        if out.is_local:
            clear_abandoned(out.path)
        files = _files_in(out)
        if not out.is_local and complete_abandoned(out, files):
            files = _files_in(out)
        is_delta = self._is_a_delta_table(files)
        self._check_replacing(files, by, is_delta)
        parts = PartFiles(out, schema, tuple(by), f"-{secrets.token_hex(6)}")
        if self.format == "delta":
            from lqs_scale.data.output.as_delta import delta_schema, staged_as_delta

            parts = parts._replace(schema=delta_schema(schema, out))
            return staged_as_delta(parts, is_delta, self.overwrite_partitions)
        if self.overwrite_partitions:
            parts = parts._replace(schema=_beside_the_others(parts, files, warn))
        if out.is_local:
            return staged_on_disk(parts._replace(tag=""), self.overwrite_partitions)
        return staged_in_a_store(parts, files, self.overwrite_partitions, is_checked)

    def _is_a_delta_table(self, files: list[fs.FileInfo]) -> bool:
        """Any other way in which the folder and a table overlap is refused."""
        out = self.location
        path = Path(out.path).resolve().as_posix() if out.is_local else out.path
        tables = tables_around(out.filesystem, path, [path + info.path[len(out.path) :] for info in files])
        for folder, kind in tables.items():
            if (folder, kind, self.format) != (path, DELTA, "delta"):
                by_commit = f", or give {option('format', 'delta')} and the table's own folder" if kind == DELTA else ""
                raise InputError(
                    f"writing {out.text!r} would damage {kind} table, {folder!r}, whose log names its files; "
                    f"name a folder apart from it{by_commit}"
                )
        return any(info.path.startswith(f"{out.path}/_delta_log/") and info.size for info in files)

    def _check_replacing(self, files: list[fs.FileInfo], by: Sequence[str], is_delta: bool) -> None:
        out = self.location
        names = {info.base_name for info in files}
        # Empty files in a store only mark folders.
        filled = [info for info in files if info.size or out.is_local]
        if self.format == "delta" and not is_delta:
            # A first run that was killed leaves files that no log names.
            others = [info for info in filled if not (TAGGED_PART.fullmatch(info.base_name) or _is_hidden(info, out))]
            if others or SUCCESS in names:
                raise InputError(f"{out.text!r} holds files but is no Delta table; remove them, or name another folder")
        elif self.overwrite_partitions:
            _check_layout(out, [] if is_delta else filled, by)
        elif filled and not self.overwrite and (SUCCESS in names or UNFINISHED not in names):
            only_some = f", {option('overwrite_partitions', True)} for the partitions that are written" if by else ""
            raise InputError(
                f"{out.text!r} already exists; pass {option('overwrite', True)} to replace it{only_some}, "
                "or name another folder"
            )


def _check_place(out: Location, inputs: Sequence[str]) -> None:
    for path in [*inputs, os.getcwd()] if out.is_local else inputs:
        if is_within(path, out.path) if out.is_local else f"{path}/".startswith(f"{out.path}/"):
            raise InputError(f"{option('out')} {out.text!r} would replace {path!r}; name a folder of its own")
    spellings = [out.path, Path(out.path).resolve().as_posix()] if out.is_local else [out.path]
    if around := {folder for path in spellings for folder in ancestors(path)} & set(inputs):
        raise InputError(
            f"{option('out')} {out.text!r} would replace rows of {min(around)!r}; name a folder of its own"
        )
    if not (out.is_local or "/" in out.path):
        raise InputError(f"{option('out')} {out.text!r} is a whole bucket; name a folder in it")
    if out.is_local:
        check_writable(Path(out.path).resolve().with_name(secrets.token_hex(8)))
    else:
        check_destination(out)


def _files_in(out: Location) -> list[fs.FileInfo]:
    """Those under the folder, and any file that is in its place. A store may have both."""
    in_its_place = []
    # Asking for one object takes the right to read it, which a writer need not have.
    with suppress(OSError):
        itself = out.filesystem.get_file_info(out.path)
        in_its_place = [itself] if itself.is_file else []
    with reporting("write", out.text):
        return in_its_place if in_its_place and out.is_local else [*in_its_place, *contents(out)]


def _is_hidden(info: fs.FileInfo, out: Location) -> bool:
    parts = info.path[len(out.path) :].split("/")
    return any(part.startswith((".", "_")) and "=" not in part for part in parts)


def _check_layout(out: Location, files: list[fs.FileInfo], by: Sequence[str]) -> None:
    """Rows that lie outside such partitions would stay, beside their new copies."""
    for info in files:
        within = info.path[len(out.path) :]
        if not _is_hidden(info, out) and (list(hive.keys_of(within)) != list(by) or within.count("/") != len(by) + 1):
            raise InputError(
                f"{out.text!r} is not partitioned by {listing(by)}, since it holds {info.path!r}; "
                f"replace it once by {option('overwrite', True)}, or name another folder"
            )


def _beside_the_others(parts: PartFiles, files: list[fs.FileInfo], warn: Callable[[str], None]) -> pa.Schema:
    """The schema, in which a column of nulls alone has the type that it has in the newest file there."""
    out = parts.folder
    visible = (info for info in files if info.size and not _is_hidden(info, out))
    newest = max(visible, key=lambda info: info.mtime_ns or 0, default=None)
    theirs = None
    with suppress(OSError, pa.ArrowException):
        theirs = newest and pq.read_schema(newest.path, filesystem=out.filesystem)
    if theirs is None:
        return parts.schema
    fields = [
        theirs.field(field.name) if pa.types.is_null(field.type) and field.name in theirs.names else field
        for field in parts.schema
    ]

    def columns(some: Iterable[pa.Field]) -> set[tuple[str, str]]:
        return {(one.name, str(joinable_type(one.type))) for one in some if one.name not in parts.partition_by}

    if different := sorted({name for name, _ in columns(fields) ^ columns(theirs)}):
        warn(
            f"these scores differ from earlier ones in {out.text!r} in the columns {listing(different)}, so a reader "
            "of the whole folder may fail or drop those; score the other partitions again, or read them apart"
        )
    return pa.schema(fields, parts.schema.metadata)
