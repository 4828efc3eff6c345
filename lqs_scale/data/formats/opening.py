"""Whatever the user hands over, as a `Source`. This is where a file's format is recognised."""

import re
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from os import PathLike
from typing import Any

import pyarrow as pa
from pyarrow import fs

from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats.frames import frame_source
from lqs_scale.data.formats.parquet import parquet_source, unify
from lqs_scale.data.formats.table_formats import delta_source, table_format
from lqs_scale.data.source import ColumnHints, Source, table_source
from lqs_scale.data.storage.paths import Listed, Location, list_files, locate, read_bytes, reporting
from lqs_scale.data.text import hive

_ENDINGS = {
    "parquet": r"\.(parquet|parq|pq)",
    "text": r"\.(csv|tsv|tab)(\.gz)?",
    "feather": r"\.(feather|arrow|ipc)",
    "workbook": r"\.(xlsx|xlsm|xlsb|xls|ods)",
    "statistical": r"\.(dta|sav|zsav|por|sas7bdat|xpt)",
}
"""In a folder that holds several kinds, the first of these is the data."""
_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARRO": "feather",
    b"FEA1": "feather",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
_ANY = ColumnHints()


def open_source(data: Any, text: TextFormat, note: Callable[[str], None], request: ColumnHints = _ANY) -> Source:
    """A path or a frame as a source. `note` is told whatever is guessed or left out."""
    if not isinstance(data, str | PathLike):
        return frame_source(data)
    location = locate(data)
    root, found = list_files(location)
    is_file = found[0].path == location.path
    table = None if is_file else table_format(location, root, found)
    if table:
        return delta_source(location, table, found, text, request, note)
    files = [info for info in found if info.size]
    if not files:
        raise InputError(f"{location.text!r} is empty; give a file with rows in it")
    kind, files = (_kind_of_file(location), files) if is_file else _kind_of_folder(files, note)
    if text.sheet is not None and kind != "workbook":
        raise InputError(f"{location.text!r} is not a workbook, so it has no sheets; drop {option('sheet')}")
    if kind == "parquet":
        return parquet_source(location, root, files, text, request, note)
    if kind == "text":
        from lqs_scale.data.text.table import text_source

        return text_source(location, root, files, text, note, request)
    read = import_module(f"{__package__}.{kind}").read
    sources = [read(Location(location.filesystem, info.path, info.path), text, note, request) for info in files]
    folders = hive.partitions(root, [info.path for info in files], sources[0].schema.names, request, text)
    whole = _joined(sources, folders, location)
    return replace(whole, name=repr(location.text), files=[Listed.of(info) for info in files])


def _kind_by_name(name: str) -> str | None:
    return next((kind for kind, ending in _ENDINGS.items() if re.search(f"{ending}$", name, re.IGNORECASE)), None)


def _kind_of_file(location: Location) -> str:
    named = _kind_by_name(location.path)
    # Many programs export plain text under a workbook's name.
    return _SIGNATURES.get(read_bytes(location, 4)) or ("text" if named in (None, "workbook") else named or "")


def _kind_of_folder(files: list[fs.FileInfo], note: Callable[[str], None]) -> tuple[str, list[fs.FileInfo]]:
    kinds = [_kind_by_name(info.base_name) for info in files]
    kind = next((kind for kind in _ENDINGS if kind in kinds), "parquet")
    # Hive writes Parquet files with no ending.
    chosen = [
        f for f, k in zip(files, kinds, strict=True) if k == kind or (kind == "parquet" and "." not in f.base_name)
    ]
    if paths := sorted({info.path for info in files} - {info.path for info in chosen or files}):
        note(f"ignoring files of another kind: {listing(paths, 3)}")
    return kind, chosen or files


def _joined(sources: list[Source], folders: hive.Partitions, location: Location) -> Source:
    """Files that were each read whole, as one table with the columns of their folders."""
    if len(sources) == 1 and not folders.columns:
        return sources[0]
    names = sources[0].schema.names
    if other := next((source for source in sources if set(source.schema.names) != set(names)), None):
        raise InputError(f"{other.name} has other columns than {sources[0].name}; give files that match")
    kinds, column_errors, _ = unify([(source.name.strip("'"), source.schema) for source in sources])
    schema = pa.schema(kinds)
    batches = []
    with reporting("join the files of", location.text, "give each column one type in all of them"):
        for number, source in enumerate(sources):
            for batch in (batch for shard in source.shards for batch in shard.batches(names)):
                unified = _cast_to(batch, schema)
                batches.append(hive.with_constants(unified, folders.of_file(number), list(folders.columns)))
    whole = table_source(pa.Table.from_batches(batches) if batches else schema.empty_table(), "")
    whole = replace(
        whole,
        index_columns=sources[0].index_columns,
        digit_columns=sources[0].digit_columns,
        mixed_columns=frozenset().union(*(source.mixed_columns for source in sources)),
        column_errors=column_errors
        | {name: fault for source in sources for name, fault in source.column_errors.items()},
        column_notes={name: note for source in sources for name, note in source.column_notes.items()},
    )
    return folders.described(whole) if batches else whole


def _cast_to(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    return pa.record_batch([batch.column(field.name).cast(field.type) for field in schema], schema=schema)
