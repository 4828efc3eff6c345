"""Excel and OpenDocument workbooks, read whole: where a sheet's table is, as a person would see it."""

import math
from collections import Counter
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from lqs_scale.core.errors import listing
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats.sheet_columns import SheetColumn, shown
from lqs_scale.data.formats.sheets import MAX_BYTES, Sheet, chosen_sheet
from lqs_scale.data.source import ColumnHints, Source, check_names, table_source
from lqs_scale.data.storage.paths import Location, read_bytes
from lqs_scale.data.text.layout import HEAD_ROWS, TAIL_ROWS, are_names, column_names, find_header, footer_length
from lqs_scale.data.text.numbers import infer_converters
from lqs_scale.data.text.table import annotated

_FEWEST_ROWS_IN_A_TOTAL = 5
"""With fewer, a row may equal the sum of the others by chance."""
_INVISIBLE = "\u200b\ufeff"


def read(location: Location, options: TextFormat, note: Callable[[str], None], request: ColumnHints) -> Source:
    """One sheet of a workbook as a source."""
    file = location.path.rpartition("/")[2]
    sheet = chosen_sheet(read_bytes(location, MAX_BYTES + 1), options.sheet, file, note)
    name = f"{file}[{sheet.name}]"
    used = [j for j, column in enumerate(zip(*sheet.rows, strict=True)) if any(map(_is_filled, column))]
    filled = [k for k, row in enumerate(sheet.rows) if any(map(_is_filled, row))]

    def texts(rows: list[int]) -> list[list[str]]:
        return [[shown(sheet.rows[k][j]).strip().strip(_INVISIBLE) for j in used] for k in rows]

    head = texts(filled[:HEAD_ROWS])
    header, last = _header_of_two_rows(head, name, note) or find_header(head, name, note)
    body = filled[last + 1 :]
    body = body[: len(body) - footer_length(texts(body[-TAIL_ROWS:]), len(used), name, note)]
    if _ends_with_its_sums([sheet.rows[k] for k in body]):
        note(f"line {sheet.first_line + body.pop()} of {name!r} is left out, because it is the total of the others")
    names = column_names(header)
    check_names(names, repr(name))
    if not body:
        return table_source(pa.table(dict.fromkeys(names, pa.nulls(0))), repr(name))

    if merged := _fill_merged_cells(sheet, body):
        note(
            f"merged cells of {name!r} count for each of their rows, in {listing(names[used.index(j)] for j in merged)}"
        )
    columns = [SheetColumn(key, [sheet.rows[k][j] for k in body], request) for key, j in zip(names, used, strict=True)]
    columns = [column for given, column in zip(header, columns, strict=True) if given or not column.is_empty]
    return _source(columns, np.array(body) + sheet.first_line, name, options, request)


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip().strip(_INVISIBLE))


def _header_of_two_rows(rows: list[list[str]], name: str, note: Callable[[str], None]) -> tuple[list[str], int] | None:
    """As `find_header`, if one row names groups of columns and the next one the columns within them."""
    for k, (upper, lower, data) in enumerate(zip(rows, rows[1:], rows[2:], strict=False)):
        if not (are_names(upper) and are_names(lower)):
            return None
        groups = list(accumulate(upper, _own_or_earlier))
        spans = any(group and below and not own for own, group, below in zip(upper, groups, lower, strict=True))
        names = [below or own for own, below in zip(upper, lower, strict=True)]
        # Under a title, or under groups that add nothing, the lower row is a header on its own.
        needs_both = len(set(names)) < len(names) or any(
            own and not below for own, below in zip(upper[1:], lower[1:], strict=True)
        )
        needs_both |= bool(upper[0]) and not lower[0] and sum(map(bool, upper)) > 1
        if not (spans and needs_both and all(names[1:]) and not are_names(data)):
            continue
        times = Counter(names)
        unclear = {group for group, own in zip(groups, names, strict=True) if times[own] > 1}
        names = [
            f"{group} {below}" if group and below and group in unclear else own
            for group, below, own in zip(groups, lower, names, strict=True)
        ]
        note(f"the header of {name!r} has two rows, and gives the names {listing(names)}")
        return names, k + 1
    return None


def _own_or_earlier(earlier: str, own: str) -> str:
    return own or earlier


def _ends_with_its_sums(rows: list[list[Any]]) -> bool:
    """Whether every number in the last row is the sum of its column, whatever the row is called."""
    if len(rows) <= _FEWEST_ROWS_IN_A_TOTAL:
        return False
    *others, last = rows
    totals = {j: cell for j, cell in enumerate(last) if type(cell) in (int, float)}

    def is_sum(j: int) -> bool:
        terms = [row[j] for row in others if type(row[j]) in (int, float) and row[j]]
        return len(terms) >= _FEWEST_ROWS_IN_A_TOTAL and math.isclose(sum(terms), totals[j], rel_tol=1e-12)

    return bool(totals) and all(map(is_sum, totals))


def _fill_merged_cells(sheet: Sheet, body: list[int]) -> list[int]:
    """Give a cell that is merged down several rows of the body to each of them. Returns the columns that had any."""
    columns = set()
    for rows, across in sheet.merges:
        j = across.start
        in_the_table = body[0] <= rows.start <= body[-1] and 0 <= j < len(sheet.rows[0])
        if in_the_table and len(rows) > 1 and _is_filled(sheet.rows[rows.start][j]):
            columns.add(j)
            for row in sheet.rows[rows.start : rows.stop]:
                row[j] = sheet.rows[rows.start][j]
    return sorted(columns)


def _source(columns: list[SheetColumn], lines: Any, name: str, options: TextFormat, request: ColumnHints) -> Source:
    values = {column.name: column.typed() for column in columns}
    mixed = [column for column in columns if values[column.name] is None]
    where = f"line {{}} of {name!r}"
    profiles = {column.name: column.profile(options.date_format).with_locations(lines, 0, where) for column in mixed}
    converters = infer_converters(profiles, request, options, semicolons=False)
    for column in mixed:
        converters[column.name] = column.checked(converters[column.name], profiles[column.name])
        values[column.name] = column.values(converters[column.name])
    return annotated(table_source(pa.table(values), repr(name)), converters)
