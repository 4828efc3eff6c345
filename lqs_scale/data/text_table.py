"""CSV and TSV files as a table in memory."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, fs

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import TextFormat
from lqs_scale.core.problem import Array
from lqs_scale.data.source import Source, check_names, table_source
from lqs_scale.data.storage import Location, read_bytes, reporting
from lqs_scale.data.text_layout import MAX_BYTES, Layout, decode, layout
from lqs_scale.data.text_numbers import TextColumn

_ROW_NAMES = "rownames"
_MAX_COLUMNS = 20_000
"""Each column is examined on its own, so a file that is one endless line must be stopped."""


def text_source(
    location: Location,
    files: list[fs.FileInfo],
    options: TextFormat,
    note: Callable[[str], None],
    as_text: Sequence[str],
) -> Source:
    tables: list[pa.Table] = []
    lines = []
    for info in files:
        content = read_bytes(Location(location.filesystem, info.path, info.path), min(info.size, MAX_BYTES + 1))
        found = layout(decode(content, info.base_name, options.encoding, note), info.base_name, options.delimiter)
        table, numbers = _cells(found, info.base_name)
        if tables and set(table.column_names) != set(tables[0].column_names):
            raise InputError(f"{info.path!r} has other columns than {files[0].path!r}; give files that match")
        tables.append(table.select(tables[0].column_names) if tables else table)
        lines.append(numbers)
    table, ends, line = (pa.concat_tables(tables), np.cumsum([len(some) for some in lines]), np.concatenate(lines))

    def where(row: int) -> str:
        file = int(np.searchsorted(ends, row, side="right"))
        return f"row {row + 1 - (ends[file - 1] if file else 0)} (line {line[row]} of {files[file].base_name!r})"

    columns = [TextColumn.of(name, table[name].combine_chunks()) for name in table.column_names]
    kept_as_text = {name.strip().casefold() for name in as_text}
    numeric = {c.name for c in columns if c.looks_numeric and c.name.casefold() not in kept_as_text}
    marks = {c.evidence() for c in columns if c.name in numeric} - {None}
    file_mark = marks.pop() if len(marks) == 1 else None
    typed, faults, codes = {}, {}, set()
    for column in columns:
        typed[column.name] = column.text
        if column.name in numeric:
            mark = options.decimal or column.evidence() or file_mark
            # Without evidence, 1.234 is a decimal except where semicolons hint at a decimal comma.
            fault = None if mark else column.ambiguity(".," if found.delimiter == ";" else ",", where)
            if fault := column.stray(mark or ".", where) or fault:
                faults[column.name] = fault
            elif column.is_code:
                codes.add(column.name)
            else:
                typed[column.name] = column.numbers(mark or ".")
        elif column.name.casefold() not in kept_as_text and (flags := column.booleans()) is not None:
            typed[column.name] = flags
    source = table_source(pa.table(typed), repr(location.text))
    labels = frozenset(name for name in table.column_names[:1] if re.fullmatch(rf"{_ROW_NAMES}|Unnamed: 0", name))
    stamps = [(info.path, info.size, info.mtime_ns or 0) for info in files]
    return replace(source, index_columns=labels, faults=faults, digit_columns=frozenset(codes), files=stamps)


def _cells(found: Layout, name: str) -> tuple[pa.Table, Array]:
    """Every cell as trimmed text, without the blank rows and unnamed blank columns; and the line numbers."""
    if len(found.names) > _MAX_COLUMNS:
        raise InputError(f"{name!r} has {len(found.names)} columns, over the limit of {_MAX_COLUMNS}; drop some")
    keys = [str(j) for j in range(len(found.names))]
    skipped: list[csv.InvalidRow] = []
    ragged: list[csv.InvalidRow] = []

    def on_other_width(row: csv.InvalidRow) -> str:
        (ragged if row.text.replace(found.delimiter, "").strip() else skipped).append(row)
        return "error" if ragged else "skip"

    body, mark = found.body, re.escape(found.delimiter)
    if ' "' in body and found.delimiter != " ":
        # A space before an opening quote would make the quote part of the value.
        body = re.sub(rf'(^|{mark}) +(?="[^"\r\n]*" *({mark}|\r?$))', r"\1", body, flags=re.MULTILINE)
    try:
        with reporting("read", name, f"check its quotes, or set {option('delimiter')}"):
            table = csv.read_csv(
                pa.BufferReader((body + "\n").encode()),
                csv.ReadOptions(column_names=keys, use_threads=False, block_size=2**24),
                csv.ParseOptions(
                    delimiter=found.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_other_width,
                ),
                csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), strings_can_be_null=False),
            )
    except InputError as error:
        if not ragged:
            raise
        row = ragged[0]
        raise InputError(
            f"line {found.first_line + row.number - 1} of {name!r} has {row.actual_columns} fields where "
            f"{row.expected_columns} are expected ({row.text[:40]!r}); mend or delete that line, "
            f"or set {option('delimiter')}"
        ) from error
    lines = np.delete(np.arange(table.num_rows + len(skipped)), [row.number - 1 for row in skipped]) + found.first_line
    columns = [pc.utf8_trim(pc.utf8_trim_whitespace(column), "\u200b\ufeff") for column in table.columns]
    filled = [np.asarray(pc.not_equal(column, "")) for column in columns]
    names = [given or (_ROW_NAMES if j == 0 else f"column {j + 1}") for j, given in enumerate(found.names)]
    kept = [j for j, given in enumerate(found.names) if given or filled[j].any()]
    check_names([names[j] for j in kept], repr(name))
    rows = np.any(filled, axis=0)
    return pa.table({names[j]: columns[j] for j in kept}).filter(rows), lines[rows]
