"""CSV and TSV files as a source: read once for the columns' types, then held in memory or read again in each pass."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, fs

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import TextFormat
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import MISSING, QUOTED, trimmed
from lqs_scale.data.source import BATCH_ROWS, ColumnHints, Source, check_names, table_source
from lqs_scale.data.storage.paths import Location, reporting
from lqs_scale.data.text import hive
from lqs_scale.data.text.files import ByteRange, TextFile
from lqs_scale.data.text.layout import (
    ROW_NAMES,
    TAIL_ROWS,
    Layout,
    column_names,
    footer_length,
    layout,
    refuse_nul,
    split_rows,
)
from lqs_scale.data.text.numbers import Converter, Profile, infer_converters
from lqs_scale.runtime.threads import Threads

_MAX_COLUMNS = 20_000
"""Each column is examined on its own, so a file that is one endless line must be stopped."""
HELD_BYTES = 2**27
"""Text up to this size is kept in memory as a table. More is parsed again in every pass."""
_DRIVER_BYTES = 2**30
"""Text up to this size is read by the caller's threads, so a cluster need not be able to see it."""
_RANGES_PER_SHARD = 8
_TAIL_BYTES = 2**16
"""A footer is looked for in so much of a file's end."""
_QUOTED_MISSING = re.compile(b'"(%s)"' % b"|".join(re.escape(t.encode()) for t in MISSING if t), re.IGNORECASE)


@dataclass(frozen=True)
class TextShard:
    """Some byte ranges of one file, and how to read their columns."""

    file: TextFile
    layout: Layout
    byte_ranges: list[ByteRange]
    converters: dict[str, Converter]
    first: int
    partition: dict[str, pa.Scalar]
    """The values that the file's folders give."""

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The rows, parsed again, with these columns."""
        stored = [name for name in columns if name not in self.partition] or list(self.converters)[:1]
        for byte_range, text in zip(self.byte_ranges, self.file.read(self.byte_ranges), strict=True):
            table = _cells(self.file.name, self.layout, byte_range, text, stored)[0]
            if table.num_rows != byte_range.rows:
                # Whether a row is blank shows only in all its columns.
                table = _cells(self.file.name, self.layout, byte_range, text)[0]
            with reporting("read", self.file.path, "run again once nothing is changing it"):
                values = {
                    n: self.converters[n].values(table[n].combine_chunks(), self.layout.quotes_text) for n in stored
                }
            for batch in pa.table(values).to_batches(BATCH_ROWS):
                yield hive.with_constants(batch, self.partition, columns).select(list(columns))


def text_source(
    location: Location,
    root: str,
    files: list[fs.FileInfo],
    options: TextFormat,
    note: Callable[[str], None],
    request: ColumnHints,
) -> Source:
    """The files as one table. All their rows are read once, to settle each column's type."""
    profiles: dict[str, Profile] = {}
    profiled = []
    for info in files:
        file = TextFile.of(location.filesystem, info, options.encoding, note)
        found = layout(next(file.utf8(), b"").decode(), file.name, options.delimiter, note)
        if len(found.names) > _MAX_COLUMNS:
            raise InputError(
                f"{file.name!r} has {len(found.names)} columns, over the limit of {_MAX_COLUMNS}; drop some"
            )
        check_names(column_names(found.names), repr(file.name))
        byte_ranges, own = _profile_file(file, found, request, options.date_format, note)
        if profiles and set(own) != set(profiles):
            raise InputError(f"{info.path!r} has other columns than {files[0].path!r}; give files that match")
        profiles = {name: profiles[name] + own[name] for name in profiles} or own
        profiled.append((file, found, byte_ranges))
    converters = infer_converters(profiles, request, options, any(found.delimiter == ";" for _, found, _ in profiled))
    shards = []
    position = 0
    size = sum(byte_range.length for _, _, byte_ranges in profiled for byte_range in byte_ranges)
    starts = []
    folders = hive.partitions(root, [info.path for info in files], list(converters), request, options)
    for number, (file, found, byte_ranges) in enumerate(profiled):
        starts.append(position)
        step = _RANGES_PER_SHARD if file.seekable else max(len(byte_ranges), 1)
        for some in (byte_ranges[k : k + step] for k in range(0, len(byte_ranges), step)):
            shards.append(TextShard(file, found, some, converters, position, folders.of_file(number)))
            position += sum(byte_range.rows for byte_range in some)
    kinds = {name: converter.kind for name, converter in converters.items()}
    schema = pa.schema(kinds | {name: column.type for name, column in folders.columns.items()})
    name = repr(location.text)
    source = Source(name, schema, position, shards, in_memory=size <= _DRIVER_BYTES)
    if size <= HELD_BYTES:
        batches = [batch for shard in shards for batch in shard.batches(schema.names)]
        source = table_source(pa.Table.from_batches(batches, schema).combine_chunks(), name)
    source = folders.described(annotated(source, converters))
    return replace(source, files=[file.listed for file, _, _ in profiled], file_starts=starts)


def annotated(source: Source, converters: dict[str, Converter]) -> Source:
    """The source, with the row labels, errors, notes and codes that were found in reading its columns from text."""
    return replace(
        source,
        index_columns=frozenset(name for name in source.schema.names[:1] if name in (ROW_NAMES, "Unnamed: 0")),
        column_errors={name: converter.error for name, converter in converters.items() if converter.error},
        column_notes={name: converter.note for name, converter in converters.items() if converter.note},
        missing_marks={name: one.missing_marks for name, one in converters.items() if one.missing_marks},
        digit_columns=frozenset(name for name, converter in converters.items() if converter.is_code),
    )


def _profile_file(
    file: TextFile, found: Layout, request: ColumnHints, date_format: str | None, note: Callable[[str], None]
) -> tuple[list[ByteRange], dict[str, Profile]]:
    """The file's byte ranges, and the profile of each column that has a name or a value."""

    def examine(byte_range: ByteRange, text: bytes, last: bool) -> tuple[ByteRange, Array, list[Profile]]:
        refuse_nul(text, byte_range.line, file.name)
        text = _without_footer(text, found, file.name, note) if last else text
        table, lines = _cells(file.name, found, byte_range, text)
        columns = [Profile.of(table[name].combine_chunks(), name, request, date_format) for name in names]
        return byte_range._replace(length=len(text), rows=table.num_rows), lines, columns

    names = column_names(found.names)
    blocks = file.split(found.offset, found.first_line, found.delimiter)
    byte_ranges = list[ByteRange]()
    rows = 0
    totals = [Profile() for _ in names]
    with Threads() as threads:
        while some := list(islice(blocks, 2 * threads.count)):
            for byte_range, lines, columns in threads.map(lambda block: examine(*block), some, len(some) > 1):
                located = (column.with_locations(lines, rows, f"line {{}} of {file.name!r}") for column in columns)
                totals = [total + column for total, column in zip(totals, located, strict=True)]
                rows += byte_range.rows
                if byte_range.rows:
                    byte_ranges.append(byte_range)
    columns_of = zip(found.names, names, totals, strict=True)
    return byte_ranges, {name: total for given, name, total in columns_of if given or total.counts["filled"]}


def _without_footer(text: bytes, found: Layout, name: str, note: Callable[[str], None]) -> bytes:
    lines = text[-_TAIL_BYTES:].splitlines(keepends=True)
    if len(text) > _TAIL_BYTES:
        del lines[0]  # It may be cut.
    filled = [k for k, line in enumerate(lines) if line.strip(b' \t\r\n"' + found.delimiter.encode())][-TAIL_ROWS:]
    # A line with an odd quote is part of a value that spans lines.
    if not filled or any(lines[k].count(b'"') % 2 for k in filled):
        return text
    rows = [cells for _, cells in split_rows([lines[k].decode() for k in filled], found.delimiter, name)]
    dropped = footer_length(rows, len(found.names), name, note) if len(rows) == len(filled) else 0
    return text[: -sum(map(len, lines[filled[-dropped] :]))] if dropped else text


def _cells(
    name: str, found: Layout, byte_range: ByteRange, text: bytes, columns: Sequence[str] | None = None
) -> tuple[pa.Table, Array]:
    """Cells as text, and their line numbers. Blank rows are left out if all columns are read."""
    names = column_names(found.names)
    mark = re.escape(found.delimiter.encode())
    if b' "' in text and found.delimiter != " ":
        # A space before an opening quote would make the quote part of the value.
        text = re.sub(rb'(^|%s) +(?="[^"\r\n]*" *(%s|\r?$))' % (mark, mark), rb"\1", text, flags=re.MULTILINE)
    skipped: list[csv.InvalidRow] = []
    ragged: list[csv.InvalidRow] = []

    def on_other_width(row: csv.InvalidRow) -> str:
        (ragged if row.text.replace(found.delimiter, "").strip() else skipped).append(row)
        return "error" if ragged else "skip"

    def parse(**conversion: object) -> pa.Table:
        with reporting("read", name, f"check its quotes, or set {option('delimiter')}"):
            return csv.read_csv(
                pa.BufferReader(text if text.endswith((b"\n", b"\r")) else text + b"\n"),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 2),
                csv.ParseOptions(
                    delimiter=found.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_other_width,
                ),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), include_columns=columns, **conversion
                ),
            )

    try:
        table = parse()
    except InputError as error:
        if not ragged:
            raise
        row = ragged[0]
        raise InputError(
            f"line {byte_range.line + row.number - 1} of {name!r} has {row.actual_columns} fields where "
            f"{row.expected_columns} are expected ({row.text[:40]!r}); mend or delete that line, "
            f"or set {option('delimiter')}"
        ) from error
    lines = np.delete(np.arange(table.num_rows + len(skipped)), [row.number - 1 for row in skipped]) + byte_range.line
    quoted = set(_QUOTED_MISSING.findall(text)) if b'"' in text and not found.quotes_everything else set()
    if quoted:
        words = [word.decode() for word in quoted]
        unquoted = parse(null_values=words, strings_can_be_null=True, quoted_strings_can_be_null=False)
        table = pa.table({n: _marked(table[n], unquoted[n], words) for n in table.column_names})
    if columns is not None:
        return table, lines
    filled = np.zeros(table.num_rows, bool)
    for column in table.columns:
        if not filled.all():
            filled |= np.asarray(pc.not_equal(trimmed(column), ""))
    return table if filled.all() else table.filter(filled), lines[filled]


def _marked(cells: pa.Array, null_if_bare: pa.Array, words: list[str]) -> pa.Array:
    marked = pc.binary_join_element_wise(cells, QUOTED, "")
    return pc.if_else(pc.is_in(null_if_bare, pa.array(words)), marked, cells)
