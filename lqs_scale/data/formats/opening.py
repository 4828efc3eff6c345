"""Whatever the user hands over, as a `Source`. This is where a file's format is recognised."""

import re
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from os import PathLike
from typing import Any

import pyarrow as pa
from pyarrow import fs

from lqs_scale.core.control import ignore
from lqs_scale.core.errors import InputError, counted, listing, option
from lqs_scale.core.options import Selection, TextFormat
from lqs_scale.data.chunks import is_text
from lqs_scale.data.formats import iceberg, streams, wide_integers
from lqs_scale.data.formats.delta import delta_source
from lqs_scale.data.formats.finding import find
from lqs_scale.data.formats.frames import frame_source, is_instance
from lqs_scale.data.formats.parquet import Reading, parquet_source, unify
from lqs_scale.data.source import ColumnHints, Source, is_among, table_source
from lqs_scale.data.storage.cache import Cache
from lqs_scale.data.storage.listing import ancestors, list_files
from lqs_scale.data.storage.paths import Listed, Location, locate, read_bytes, reporting
from lqs_scale.data.text import hive
from lqs_scale.model.lineage import Lineage

_ENDINGS = {
    "parquet": r"\.(parquet|parq|pq)",
    "text": r"\.(csv|tsv|tab)(\.gz)?",
    "feather": r"\.(feather|arrow|ipc)",
    "workbook": r"\.(xlsx|xlsm|xlsb|xls|ods)",
    "statistical": r"\.(dta|sav|zsav|por|sas7bdat|xpt)",
    "json_lines": r"\.(jsonl|ndjson|json)(\.gz)?",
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
_ALL_ROWS = Selection()


def open_source(
    data: Any,
    text: TextFormat,
    note: Callable[[str], None],
    request: ColumnHints = _ANY,
    selection: Selection = _ALL_ROWS,
    cache: Cache | None = None,
) -> Source:
    """A path, several paths, a frame or a stream as a source. `note` is told whatever is guessed or left out."""
    reading = Reading(text, request, note, cache=cache)
    if selection.where is not None:
        from lqs_scale.data.filtering.binding import RowFilter  # Its imports are slow.

        reading = reading._replace(row_filter=RowFilter.of(selection.where))
    paths = _paths_in(data)
    if paths:
        locations = list(map(locate, paths))
        source = _of_paths(locations, reading, selection.table_version)
        source = replace(source, lineage=replace(source.lineage, data=[one.origin for one in locations]))
    elif is_instance(data, "pyiceberg.table", "Table"):
        source = _of_iceberg(data, reading, selection.table_version)
    else:
        _refuse_a_version(selection.table_version, "the data")
        source = _of_a_lazy_input(data, reading) if streams.is_lazy(data) else _filtered(frame_source(data), reading)
    if reading.row_filter and not source.rows:
        raise reading.row_filter.nothing_matches(source.name)
    return replace(source, lineage=replace(source.lineage, where=selection.where))


def _paths_in(data: Any) -> list[str | PathLike[str]]:
    """The path or the paths that the data is given by. There are none for any other kind of data."""
    entries = list(data) if isinstance(data, list | tuple) else [data]
    return entries if all(isinstance(entry, str | PathLike) for entry in entries) else []


def _refuse_a_version(version: int | None, name: str) -> None:
    if version is not None:
        raise InputError(f"{name} is no Delta or Iceberg table, so it has no versions; drop {option('table_version')}")


def _filtered(source: Source, reading: Reading, typed: Source | None = None) -> Source:
    if reading.row_filter is None:
        return source
    from lqs_scale.data.filtering.shards import filtered

    typed = typed or source
    # A column that mixes types is text, which the filter can read.
    errors = {name: error for name, error in typed.column_errors.items() if name not in typed.mixed_columns}
    marks = reading.row_filter.marks_in(typed.shards, typed.schema, reading.request)
    condition = reading.row_filter.bound(typed.schema, errors, marks)
    return replace(filtered(source, condition, typed), before_filter=source.shards)


def _of_a_lazy_input(data: Any, reading: Reading) -> Source:
    rows = streams.drained(data)
    if isinstance(rows, pa.Table) and not len(rows) and hasattr(data, "read_next_batch"):
        raise InputError("the stream has no rows; a stream can be read only once, so make it again for each use")
    return replace(_of_drained(rows, reading), other_inputs=streams.files_behind(data))


def _of_drained(rows: pa.Table | streams.Spool, reading: Reading) -> Source:
    if isinstance(rows, pa.Table):
        return _filtered(frame_source(rows), reading)
    location = locate(rows.path)
    source = parquet_source(location, *list_files(location), reading)
    return replace(source, name="the data", files=(), file_starts=(), spool=rows)


def _of_iceberg(table: Any, reading: Reading, snapshot: int | None) -> Source:
    scan = iceberg.Scan.of(table, reading, snapshot)
    source = scan.as_files() or _of_drained(streams.drained(scan.as_a_stream()), reading)
    return replace(source, name=scan.name, lineage=Lineage(data=[scan.origin], table_version=scan.snapshot))


def _of_paths(locations: list[Location], reading: Reading, version: int | None) -> Source:
    if len(locations) == 1 and iceberg.is_a_table(locations[0]):
        return _of_iceberg(iceberg.opened(locations[0], reading.note), reading, version)
    location, root, files, skipped, delta_table, of_paths = find(locations, reading)
    if delta_table:
        return delta_source(location, delta_table, files, reading, version)
    _refuse_a_version(version, repr(location.text))
    if reading.row_filter and skipped and not files:
        raise reading.row_filter.nothing_matches(repr(location.text))
    _require_one_kind(of_paths)
    request = replace(reading.request, skipped_folders=skipped)
    source = _of_files(location, root, files, reading._replace(request=request))
    if reading.row_filter is None:
        return source
    unread = {info.path for info in files if info.size} - {file.path for file in source.files}
    return replace(source, other_inputs=[*skipped, *sorted(unread)])


def _require_one_kind(of_paths: dict[str, list[fs.FileInfo]]) -> None:
    """Files of another kind may be left out of a folder, but a path that was named must not be."""
    kinds = {_kind_of_folder(files, ignore)[0]: text for text, files in of_paths.items() if files}
    if len(kinds) > 1:
        raise InputError(f"{listing(kinds.values())} are of different formats; convert them to one, or read them apart")


def _of_files(location: Location, root: str, found: list[fs.FileInfo], reading: Reading) -> Source:
    text, _, note, *_ = reading
    files = [info for info in found if info.size]
    if not files:
        raise InputError(f"{location.text!r} is empty; give a file with rows in it")
    is_file = found[0].path == location.path
    kind, files = (_kind_of_file(location), files) if is_file else _kind_of_folder(files, note)
    _tell_of_empty_files(root, found, kind, note)
    if text.sheet is not None and kind != "workbook":
        raise InputError(f"{location.text!r} is not a workbook, so it has no sheets; drop {option('sheet')}")
    try:
        return _of_kind(kind, location, root, files, reading)
    except InputError as error:
        if not wide_integers.is_the_cause(error):
            raise
    source = _of_a_lazy_input(wide_integers.scanned(kind, location, files), reading)
    return replace(source, name=repr(location.text), other_inputs=[info.path for info in files])


def _of_kind(kind: str, location: Location, root: str, files: list[fs.FileInfo], reading: Reading) -> Source:
    text, _, _, row_filter, _ = reading
    if kind == "parquet":
        return parquet_source(location, root, files, reading)
    source = _of_cells(kind, location, root, files, reading)
    quantities = row_filter.quantities if row_filter else []
    if not any(is_text(field.type) and is_among(field.name, quantities) for field in source.schema):
        return _filtered(source, reading)
    # A column that is carried as text, such as 9.50 or 31.01.2024, stays so. The filter needs what it stands for.
    words = [name for name in source.schema.names if not is_among(name, quantities)]
    typed = _of_cells(kind, location, root, files, Reading(text, ColumnHints(words, dates=quantities), ignore))
    return _filtered(source, reading, typed)


def _of_cells(kind: str, location: Location, root: str, files: list[fs.FileInfo], reading: Reading) -> Source:
    """All rows of files in any format but Parquet."""
    text, request, note, *_ = reading
    if kind == "text":
        from lqs_scale.data.text.table import text_source

        return text_source(location, root, files, text, note, request)
    read = import_module(f"{__package__}.{kind}").read
    sources = [read(Location(location.filesystem, info.path, info.path), text, note, request) for info in files]
    folders = hive.partitions(root, [info.path for info in files], sources[0].schema.names, request, text)
    whole = _joined(sources, folders, location)
    return replace(whole, name=repr(location.text), files=[Listed.of(info) for info in files])


def _tell_of_empty_files(root: str, found: list[fs.FileInfo], kind: str, note: Callable[[str], None]) -> None:
    """A failed upload may have left them. An empty file that has the name of a folder only marks that."""
    empty = [info for info in found if not info.size and _is_of_kind(info.base_name, kind)]
    folders = {folder for info in found for folder in ancestors(info.path)} if empty else set()
    if lost := [info.path[len(root) :].lstrip("/") for info in empty if info.path not in folders]:
        note(f"left out {counted(len(lost), 'file')} of no bytes, so rows may be missing: {listing(lost, 5)}")


def _is_of_kind(name: str, kind: str) -> bool:
    # Hive writes Parquet files with no ending.
    return _kind_by_name(name) == kind or (kind == "parquet" and "." not in name)


def _kind_by_name(name: str) -> str | None:
    return next((kind for kind, ending in _ENDINGS.items() if re.search(f"{ending}$", name, re.IGNORECASE)), None)


def _kind_of_file(location: Location) -> str:
    named = _kind_by_name(location.path)
    # Many programs export plain text under a workbook's name.
    return _SIGNATURES.get(read_bytes(location, 4)) or ("text" if named in (None, "workbook") else named or "")


def _kind_of_folder(files: list[fs.FileInfo], note: Callable[[str], None]) -> tuple[str, list[fs.FileInfo]]:
    kinds = [_kind_by_name(info.base_name) for info in files]
    kind = next((kind for kind in _ENDINGS if kind in kinds), "parquet")
    if kind == "json_lines" and any(_is_of_kind(info.base_name, "parquet") for info in files):
        # Beside files with no ending, JSON only describes the table.
        kind = "parquet"
    chosen = [info for info in files if _is_of_kind(info.base_name, kind)]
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
        missing_marks={name: marks for source in sources for name, marks in source.missing_marks.items()},
        mixed_columns=frozenset().union(*(source.mixed_columns for source in sources)),
        column_errors=column_errors
        | {name: fault for source in sources for name, fault in source.column_errors.items()},
        column_notes={name: note for source in sources for name, note in source.column_notes.items()},
    )
    return folders.described(whole) if batches else whole


def _cast_to(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    return pa.record_batch([batch.column(field.name).cast(field.type) for field in schema], schema=schema)
