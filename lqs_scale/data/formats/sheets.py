"""Opening an Excel or OpenDocument workbook, within limits, and choosing its sheet."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from lqs_scale.core.errors import InputError, first_line, listing, option, unknown
from lqs_scale.data.source import folded

MAX_BYTES = 2**29
"""The limit on a workbook's unzipped size. That is some ten million cells, and the reader holds a sheet whole."""
_MAX_CELLS = 50_000_000
"""The limit on the cells in the rectangle round a sheet's values, all of which the reader allocates."""
_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d{1,8})"[^>/]*>')
_LIKE_A_NUMBER = re.compile(r"\W?-?[\d.,]+\W?")
_CONVERT = "save the table as CSV or Parquet"


class Merge(NamedTuple):
    """Cells that were merged into one, by their indices in `Sheet.rows`."""

    rows: range
    columns: range


class Sheet(NamedTuple):
    """The rectangle round a sheet's values."""

    name: str
    rows: list[list[Any]]
    """Each cell in its own type. An empty cell is "", and so is one that holds an error."""
    first_line: int
    merges: list[Merge]


def chosen_sheet(content: bytes, wanted: str | int | None, name: str, note: Callable[[str], None]) -> Sheet:
    """The sheet asked for, or else the first visible one that looks like a table."""
    try:
        _check_size(content, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        return _likeliest(book, name, note) if wanted is None else _load(book, _named(book, wanted))
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        cause = f"is damaged, has a password, or is not an Excel or OpenDocument workbook ({first_line(error)})"
        raise InputError(f"{name!r} {cause}; {_CONVERT}") from error


def _named(book: CalamineWorkbook, wanted: str | int) -> str:
    by_name = [sheet for sheet in book.sheet_names if folded(sheet) == folded(str(wanted))]
    by_number = [sheet for k, sheet in enumerate(book.sheet_names, 1) if str(k) == str(wanted)]
    if not (by_name or by_number):
        raise unknown("sheet", str(wanted), book.sheet_names)
    return (by_name or by_number)[0]


def _likeliest(book: CalamineWorkbook, name: str, note: Callable[[str], None]) -> Sheet:
    chosen = Sheet("", [], 1, [])
    best_score = -1
    for metadata in book.sheets_metadata:
        if metadata.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = _load(book, metadata.name)
        score = _table_score(sheet.rows) if metadata.visible == SheetVisibleEnum.Visible else 0
        if score > best_score:
            chosen = sheet
            best_score = score
        if score == 2:
            break
    if others := [sheet for sheet in book.sheet_names if sheet != chosen.name]:
        note(f"reading sheet {chosen.name!r} of {name!r}, not {listing(others)}; choose with {option('sheet')}")
    return chosen


def _load(book: CalamineWorkbook, name: str) -> Sheet:
    sheet = book.get_sheet_by_name(name)
    top, left = sheet.start or (0, 0)
    merges = [
        Merge(range(first_row - top, last_row - top + 1), range(first_column - left, last_column - left + 1))
        for (first_row, first_column), (last_row, last_column) in sheet.merged_cell_ranges or ()
    ]
    return Sheet(name, sheet.to_python(), top + 1, merges)


def _table_score(rows: list[list[Any]]) -> int:
    """0 for an empty sheet, 2 for one with a column of numbers, and else 1."""
    if not rows:
        return 0
    enough = max(2, len(rows) / 4)
    return 2 if any(sum(map(_is_like_a_number, column)) > enough for column in zip(*rows, strict=True)) else 1


def _is_like_a_number(cell: Any) -> bool:
    return type(cell) in (int, float) or (isinstance(cell, str) and bool(_LIKE_A_NUMBER.fullmatch(cell)))


def _check_size(content: bytes, name: str) -> None:
    too_large = InputError(
        f"{name!r} unzips to more than the limit of {MAX_BYTES >> 20} MiB for a workbook; {_CONVERT}"
    )
    if len(content) > MAX_BYTES:
        raise too_large
    if not content.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
        raise too_large
    for entry in archive.infolist():
        # Reading stops at the size that the entry declares, and fails its checksum if there is more.
        with archive.open(entry) as stream:
            if _cells_spanned(iter(partial(stream.read, 2**22), b"")) > _MAX_CELLS:
                raise InputError(f"a sheet of {name!r} spans over {_MAX_CELLS} cells; delete those that lie far out")


def _cells_spanned(xml: Iterator[bytes]) -> int:
    """The last column times the last row, going by addresses such as AB12."""
    columns = rows = 0
    for block in xml:
        if addresses := _CELL.findall(block):
            letters, numbers = zip(*addresses, strict=True)
            last = max(set(letters), key=lambda column: (len(column), column))
            columns = max(columns, sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(last[::-1])))
            rows = max(rows, *map(int, set(numbers)))
    return columns * rows
