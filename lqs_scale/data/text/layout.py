"""Where the table is among a file's rows: its delimiter, its header, and what stands above and below it."""

import csv
import io
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice, pairwise
from typing import NamedTuple

from lqs_scale.core.errors import InputError, first_line, listing

ROW_NAMES = "rownames"
HEAD_ROWS = 300
"""The rows in which the header is looked for: far more than any title block has."""
TAIL_ROWS = 20
_NUMBERLIKE = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_AMOUNT = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+(]?[\d.,' \xa0]*\d([eE][-+]?\d+)?\s*[$€£¥%)-]*")
_UNIT = re.compile(r"[(\[].{1,30}[)\]]|1/\S+|[^\d#\s]\S{0,15}( [^\d\s]\S{0,15}){0,2}")
_NO_UNIT = re.compile(r"|-+|\.|\?|n/?a|nan|null|none|missing|-?inf(inity)?|\\n|<na>|n\.a\.", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |overall )?(totals?|sum|summe|gesamt|totale|totaal|合计|合計|итого|averages?|avg\.?|means?|median"
    r"|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde|平均值?|среднее)( \(.{1,30}\))?\s*:?",
    re.IGNORECASE,
)
_LESSER_SUMMARY = re.compile(
    r"(min(imum)?|max(imum)?|count|n|range|variance|s\.?d|st(d|andard)?\.? ?(dev(iation)?|err(or)?)?)\.?\s*:?",
    re.IGNORECASE,
)
"""These may also be a row's own name, as Max is. They count only in a footer that has one of the others."""
_YEARS = range(1800, 2200)
_LONGEST_CELL = 2000
"""Only so much of a cell is looked at to tell what its row is."""
_NO_LIMIT = 2**31 - 1


class Layout(NamedTuple):
    """How a file's rows are written, and where they begin."""

    delimiter: str
    names: list[str]
    """The header's names, with "" for a column that has none."""
    offset: int
    """Where the body begins, in bytes of UTF-8."""
    first_line: int
    quotes_text: bool
    quotes_everything: bool


def layout(text: str, name: str, delimiter: str | None, note: Callable[[str], None]) -> Layout:
    """Detect a file's delimiter, header and quoting from the start of its text."""
    marks = len(text) - len(text.lstrip("\ufeff"))
    lines = list(islice(io.StringIO(text[marks:].rstrip("\x1a\x00"), newline=""), HEAD_ROWS))
    refuse_nul("".join(lines).encode(), 1, name)
    hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = delimiter or (hint[1] if hint else _delimiter(lines, name))
    rows = [(end, cells) for end, cells in split_rows(lines, delimiter, name) if end > bool(hint)]
    names, last = find_header([cells for _, cells in rows], name, note)
    end = rows[last][0]
    unquoted = re.sub(r'"(?:[^"]|"")*"', '"', "".join(lines[end:-1] or lines[end:]))
    fields = {field.strip() for line in unquoted.splitlines() if line.strip() for field in line.split(delimiter)}
    offset = len((text[:marks] + "".join(lines[:end])).encode())
    return Layout(
        delimiter=delimiter,
        names=names,
        offset=offset,
        first_line=end + 1,
        quotes_text=lines[end - 1].rstrip().endswith('"'),
        quotes_everything=fields == {'"'},
    )


def refuse_nul(text: bytes, first_line: int, name: str) -> None:
    """Refuse text that holds a NUL byte, and name its line."""
    at = text.find(0)
    if at >= 0:
        line = first_line + text.count(b"\n", 0, at)
        raise InputError(f"{name!r} has a NUL byte in line {line}, so it is not plain text; give Parquet, CSV or TSV")


def column_names(header: list[str]) -> list[str]:
    """The header, with a name for each column that has none."""
    return [given or (ROW_NAMES if j == 0 else f"column {j + 1}") for j, given in enumerate(header)]


def find_header(rows: list[list[str]], name: str, note: Callable[[str], None]) -> tuple[list[str], int]:
    """The columns' names, and which of these rows, none of them blank, is the last before the data."""
    if not rows:
        raise InputError(f"{name!r} is empty; give a file with a header and rows")
    width = _usual_width(rows)
    filled = min(width, 1 + max(j for cells in rows[len(rows) // 2 :] for j, cell in enumerate(cells) if cell))
    for k, cells in enumerate(rows):
        numbers_follow = k + 1 < len(rows) and _has_number(rows[k + 1])
        # R's write.table leaves the row names' column out of the header; write.csv leaves it blank.
        if len(cells) == width - 1 > 1 and all(cells) and numbers_follow:
            cells = ["", *cells]
        units = _is_units(rows[k + 1 :])
        names_groups = units and all(rows[k + 1][:filled]) and len({*cells[1:filled]} - {""}) < filled - 1
        comment = cells[0].startswith("#") and k + 1 < len(rows) and not numbers_follow
        if _is_title(cells, filled) or comment or names_groups:
            continue
        if _is_data(cells):
            break
        names = cells + [""] * (width - len(cells))
        while len(names) > width and not names[-1]:
            names.pop()
        if units:
            note(f"the row under the header of {name!r} is taken for units, and left out: {listing(rows[k + 1])}")
        return names, k + units
    raise InputError(f"{name!r} has no header row; add a line that names each column")


def _is_units(rows: list[list[str]]) -> bool:
    """Whether the first row has a word and no number in the columns where the others have numbers."""
    first, *others = rows or [[]]
    words = []
    for j, cell in enumerate(first):
        below = [row[j] for row in others if j < len(row) and not _NO_UNIT.fullmatch(row[j])]
        amounts = sum(bool(_AMOUNT.fullmatch(value)) for value in below)
        if amounts > 0.9 * len(below) and not _NO_UNIT.fullmatch(cell):
            words.append(cell)
    return bool(words) and all(_UNIT.fullmatch(cell) and not _AMOUNT.fullmatch(cell) for cell in words)


def footer_length(rows: list[list[str]], width: int, name: str, note: Callable[[str], None]) -> int:
    """How many of a table's last rows, none of them blank, are a summary or a remark rather than data."""
    firsts = [next(filter(None, cells)) for cells in rows]
    count = 0
    sure = 0
    has_summary = False
    for cells, first in zip(rows[:0:-1], firsts[:0:-1], strict=True):
        alone = sum(map(bool, cells)) == 1 and cells[0] and (width > 2 or len(cells) < width)
        is_remark = bool(alone and re.search(r"^[#*`]|[^\W\d][: ]\s*\S", first))
        is_single = firsts.count(first) == 1
        is_summary = is_single and bool(_SUMMARY.fullmatch(first))
        if not (is_remark or is_summary or (is_single and _LESSER_SUMMARY.fullmatch(first))):
            break
        count += 1
        has_summary |= is_summary
        if is_summary or (is_remark and sure == count - 1):
            sure = count
    # Above the summaries, one such row alone is more likely the last of the data.
    count = count if has_summary and count > sure + 1 else sure
    # If every row in sight looks like a remark, that is how this table's rows look.
    if count in (0, len(rows) - 1):
        return 0
    note(f"the end of {name!r} is left out as a total or a remark: {listing(t[:40] for t in firsts[-count:])}")
    return count


def _is_title(cells: list[str], columns: int) -> bool:
    """Whether a row is a title. A spreadsheet pads one with delimiters, so this goes by the filled cells."""
    filled = sum(map(bool, cells))
    sparse = filled < columns - 1 and filled <= max(1, columns / 2)
    return len(cells) < columns or sparse or (columns > 1 and not any(cells[1:]))


def _is_data(cells: list[str]) -> bool:
    """Whether a row is data rather than a header, because at least half its filled cells are numbers.

    Whole numbers may still be names: pandas's 0, 1, 2 and others that count upwards, or years in their order.
    """
    found = [cell for cell in cells if _NUMBERLIKE.fullmatch(cell)]
    filled = sum(map(bool, cells))
    if len(found) < filled / 2:
        return False
    if not all(cell.isascii() and cell.isdigit() for cell in found):
        return True
    steps = {int(b) - int(a) for a, b in pairwise(found)}
    counting = steps <= {1} and (found[0] == "0" or len(found) < filled)
    in_order = min(steps, default=1) > 0 or max(steps) < 0
    years = all(map(_is_year, found)) and in_order and (len(found) < len(cells) or len(found) > 2)
    return not (counting or years)


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isascii() and cell.isdigit() and int(cell) in _YEARS


def are_names(cells: list[str]) -> bool:
    """Whether a row could be part of a header: it holds no amount, unless that is a year."""
    return all(_is_year(cell) or not _AMOUNT.fullmatch(cell) for cell in cells)


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBERLIKE.fullmatch, cells))


def split_rows(lines: list[str], delimiter: str, name: str) -> list[tuple[int, list[str]]]:
    """The rows that are not blank, each with the number of the line that it ends on."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        with _any_cell_size():
            rows = [(reader.line_num, [cell.strip()[:_LONGEST_CELL] for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{name!r} is not a table ({first_line(error)}); give a Parquet, CSV or TSV file") from error
    return [(end, cells) for end, cells in rows if any(cells)]


_limit_lock = threading.Lock()


@contextmanager
def _any_cell_size() -> Iterator[None]:
    """Lift the csv module's limit on a cell's size. It belongs to the whole process, so it is put back afterwards."""
    with _limit_lock:
        usual = csv.field_size_limit(_NO_LIMIT)
        try:
            yield
        finally:
            csv.field_size_limit(usual)


def _usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _delimiter(lines: list[str], name: str) -> str:
    """The delimiter that splits the most rows alike. On a tie the comma loses, because numbers hold commas too."""

    def agreement(delimiter: str) -> int:
        rows = [cells for _, cells in split_rows(lines, delimiter, name)]
        width = _usual_width(rows)
        # A header may be a name short, as R writes it.
        return sum(len(cells) >= max(2, width - 1) for cells in rows) if width > 1 else 0

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ","
