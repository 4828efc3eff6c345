"""Excel and OpenDocument workbooks, read whole. Text cells are read as those of a CSV file are."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import fastexcel
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import InputError, first_line, listing, option, unknown
from lqs_scale.core.options import TextFormat
from lqs_scale.data.source import Request, Source, check_names, folded, table_source
from lqs_scale.data.storage.paths import Location, read_bytes
from lqs_scale.data.text.cells import count, matches, trimmed
from lqs_scale.data.text.layout import HEAD_ROWS, TAIL_ROWS, column_names, find_header, footer_length
from lqs_scale.data.text.numbers import Profile, readings
from lqs_scale.data.text.table import annotated

MAX_BYTES = 2**29
"""Unzipped. That is some ten million cells, and the reader holds a sheet whole."""
_MAX_CELLS = 50_000_000
"""In the rectangle round a sheet's values, all of which the reader allocates."""
_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d{1,8})"[^>/]*>')
_CONVERT = "save the table as CSV or Parquet"


def read(location: Location, options: TextFormat, note: Callable[[str], None], request: Request) -> Source:
    """One sheet of a workbook as a source."""
    name = location.path.rpartition("/")[2]
    content = read_bytes(location, MAX_BYTES + 1)
    try:
        _check_size(content, name)
        book = fastexcel.read_excel(content)
        sheet, cells = _chosen_sheet(book, options.sheet, name, note)
        return _table(book, sheet, cells, f"{name}[{sheet}]", options, note, request)
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        cause = f"is damaged, has a password, or is not an Excel or OpenDocument workbook ({first_line(error)})"
        raise InputError(f"{name!r} {cause}; {_CONVERT}") from error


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


def _load(book: Any, sheet: str, first: int = 0, rows: int | None = None, kind: str | None = None) -> Any:
    settings = {"skip_rows": first, "n_rows": rows, "dtypes": kind, "schema_sample_rows": None}
    return book.load_sheet(sheet, header_row=None, whitespace_as_null=True, **settings)


def _chosen_sheet(
    book: Any, wanted: str | int | None, name: str, note: Callable[[str], None]
) -> tuple[str, pa.RecordBatch]:
    """The sheet asked for, or else the first visible one that looks like a table; and its cells as text."""
    if wanted is not None:
        by_name = [sheet for sheet in book.sheet_names if folded(sheet) == folded(str(wanted))]
        by_number = [sheet for k, sheet in enumerate(book.sheet_names, 1) if str(k) == str(wanted)]
        found = by_name or by_number
        if not found:
            raise unknown("sheet", str(wanted), book.sheet_names)
        return found[0], _load(book, found[0], kind="string").to_arrow()
    chosen = ("", pa.record_batch([]))
    best_looks = -1
    for sheet in book.sheet_names:
        loaded = _load(book, sheet, kind="string")
        cells = loaded.to_arrow()
        looks = _looks(cells) if loaded.visible == "visible" else 0
        if looks > best_looks:
            chosen = (sheet, cells)
            best_looks = looks
        if looks == 2:
            break
    if others := [sheet for sheet in book.sheet_names if sheet != chosen[0]]:
        note(f"reading sheet {chosen[0]!r} of {name!r}, not {listing(others)}; choose with {option('sheet')}")
    return chosen


def _looks(cells: pa.RecordBatch) -> int:
    """0 for an empty sheet, 2 for one with a column of numbers, and else 1."""
    if not cells.num_rows:
        return 0
    most_numbers = max((count(matches(column, r"^\W?-?[\d.,]+\W?$")) for column in cells), default=0)
    return 2 if most_numbers > max(2, len(cells) / 4) else 1


def _table(
    book: Any,
    sheet: str,
    cells: pa.RecordBatch,
    name: str,
    options: TextFormat,
    note: Callable[[str], None],
    request: Request,
) -> Source:
    """The rows between the sheet's header and its footer."""
    texts = [column.fill_null("") for column in cells.columns]
    filled = [np.asarray(pc.not_equal(trimmed(column), "")) for column in texts]
    used = [j for j, some in enumerate(filled) if some.any()]
    rows = np.flatnonzero(np.any(filled, axis=0))

    def listed(some: Any) -> list[list[str]]:
        return [list(row) for row in zip(*(trimmed(texts[j].take(some)).to_pylist() for j in used), strict=True)]

    header, last = find_header(listed(rows[:HEAD_ROWS]), name, note)
    rows = rows[last + 1 :]
    rows = rows[: len(rows) - footer_length(listed(rows[-TAIL_ROWS:]), len(used), name, note)]
    names = column_names(header)
    check_names(names, repr(name))
    if not len(rows):
        return table_source(pa.table(dict.fromkeys(names, pa.nulls(0))), repr(name))

    def body(kind: str | None = None) -> pa.RecordBatch:
        return _load(book, sheet, int(rows[0]), int(rows[-1] - rows[0] + 1), kind).to_arrow().take(rows - rows[0])

    typed = body()
    values = {}
    profiles = {}
    for given, key, j in zip(header, names, used, strict=True):
        if not given and not filled[j][rows].any():
            continue
        text = texts[j].take(rows)
        if not (pa.types.is_string(typed.column(j).type) or _holds_words(typed.column(j), text, request, key)):
            values[key] = _whole_if_possible(typed.column(j))
            continue
        profile = Profile.of(text, key, request, options.date_format)
        if profile.counts["marked"] and profile.looks_numeric(request.is_number(key)):
            text = _in_full(text, body("float").column(j))
            profile = Profile.of(text, key, request, options.date_format)
        values[key] = text
        profiles[key] = profile.placed(rows + 1, 0, f"line {{}} of {name!r}")
    how = readings(profiles, request, options, semicolons=False)
    columns = {key: how[key].values(column) if key in how else column for key, column in values.items()}
    return annotated(table_source(pa.table(columns), repr(name)), how)


def _holds_words(typed: pa.Array, texts: pa.Array, request: Request, key: str) -> bool:
    """The reader takes cells such as NA for empty, which a column that is only carried along must not suffer."""
    return request.is_carried(key) and pa.types.is_null(typed.type) and pc.any(pc.not_equal(texts, "")).as_py()


def _whole_if_possible(column: pa.Array) -> pa.Array:
    """A workbook stores every number as a float."""
    if not pa.types.is_floating(column.type):
        return column
    whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))
    return column.cast(pa.int64()) if pc.all(whole).as_py() else column


def _in_full(texts: pa.Array, numbers: pa.Array) -> pa.Array:
    """The reader rounds a number that it turns into text, so among text cells the numbers are put back."""
    plain = pc.if_else(pc.match_substring_regex(texts, r"^-?\d+(\.\d+)?$"), texts, None).cast(pa.float64())
    return pc.if_else(pc.not_equal(plain, numbers).fill_null(False), numbers.cast(pa.string()), texts)
