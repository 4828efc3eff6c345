"""The outside of a CSV file: its compression, encoding, delimiter and header row."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Callable
from itertools import islice, pairwise
from typing import NamedTuple

import charset_normalizer

from lqs_scale.core.errors import InputError, first_line, option

MAX_BYTES = 2**30
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "big5", "cp949"]
_BINARY = {b"PK\x03\x04": "an Excel or zip file", b"\xd0\xcf\x11\xe0": "an Excel file", b"ARRO": "an Arrow file"}
_NUMBERLIKE = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    body: str
    first_line: int
    """The number, in the file, of the body's first line."""


def decode(content: bytes, name: str, encoding: str | None, note: Callable[[str], None]) -> str:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name!r} is a damaged gzip file ({first_line(error)}); copy it again") from error
    if len(content) > MAX_BYTES:
        raise InputError(f"{name!r} is over the {MAX_BYTES >> 30} GiB limit for CSV; convert it to Parquet")
    if kind := _BINARY.get(content[:4]):
        raise InputError(f"{name!r} is {kind}; save it as CSV or Parquet")
    encoding = encoding or _encoding(content, name, note)
    try:
        text = content.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"cannot read {name!r} as {encoding} ({first_line(error)}); set {option('encoding')}"
        ) from error
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(f"{name!r} has a NUL byte in line {line}, so it is not plain text; give Parquet, CSV or TSV")
    return text


def _encoding(content: bytes, name: str, note: Callable[[str], None]) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = content[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode()
        return "utf-8"
    except UnicodeDecodeError as error:
        lenient = content[: 2**22].decode(errors="replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name!r} is UTF-8 but for a stray byte in line {line}; mend it or set {option('encoding')}"
            ) from error
        # Digits tell nothing about a code page, and would drown the few words that do.
        words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][@-~\x80-\xff]*", content[: 2**20])))
    matches = charset_normalizer.from_bytes(words or content, cp_isolation=_CODE_PAGES)
    best = matches.best()
    # Accents scattered among ASCII letters fit many code pages; the Western one is much the commonest.
    scattered = sum(byte > 127 for byte in words) < 0.6 * len(words) or len(words) < 4
    western = scattered and not set(content) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}
    guess = "cp1252" if western or best is None else best.encoding
    note(f"{name!r} is not UTF-8 and is read as {guess}; if names or levels look wrong, set {option('encoding')}")
    return guess


def layout(text: str, name: str, delimiter: str | None) -> Layout:
    lines = list(islice(io.StringIO(text[: 2**22], newline=""), 300))
    hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = delimiter or (hint[1] if hint else _delimiter(lines, name))
    rows = [(end, cells) for end, cells in _rows(lines, delimiter, name) if end > bool(hint)]
    if not rows:
        raise InputError(f"{name!r} is empty; give a file with a header and rows")
    width = _usual_width(rows)
    filled = min(width, 1 + max(j for _, cells in rows[len(rows) // 2 :] for j, cell in enumerate(cells) if cell))
    for k, (end, cells) in enumerate(rows):
        # R's write.table leaves the row names' column out of the header; write.csv leaves it blank.
        if len(cells) == width - 1 > 1 and all(cells) and k + 1 < len(rows) and _has_number(rows[k + 1][1]):
            cells = ["", *cells]
        if _is_title(cells, filled) or (
            cells[0].startswith("#") and k + 1 < len(rows) and not _has_number(rows[k + 1][1])
        ):
            continue
        if _is_data(cells):
            break
        names = cells + [""] * (width - len(cells))
        while len(names) > width and not names[-1]:
            names.pop()
        return Layout(delimiter, names, text[sum(map(len, lines[:end])) :], end + 1)
    raise InputError(f"{name!r} has no header row; add a line that names each column")


def _is_title(cells: list[str], columns: int) -> bool:
    """A spreadsheet pads a title with delimiters, so go by how many cells are filled."""
    filled = sum(map(bool, cells))
    sparse = filled < columns - 1 and filled <= max(1, columns / 2)
    return len(cells) < columns or sparse or (columns > 1 and not any(cells[1:]))


def _is_data(cells: list[str]) -> bool:
    """Whole numbers may be names, such as years or pandas's 0, 1, 2, as long as they count upwards."""
    found = [cell for cell in cells if _NUMBERLIKE.fullmatch(cell)]
    if len(found) < sum(map(bool, cells)) / 2:
        return False
    counting = all(map(str.isdigit, found)) and all(int(b) == int(a) + 1 for a, b in pairwise(found))
    return not (counting and (found[0] == "0" or len(found) < sum(map(bool, cells))))


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBERLIKE.fullmatch, cells))


def _rows(lines: list[str], delimiter: str, name: str) -> list[tuple[int, list[str]]]:
    """The rows that are not blank, each with the number of the line that it ends on."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{name!r} is not a table ({first_line(error)}); give a Parquet, CSV or TSV file") from error
    return [(end, cells) for end, cells in rows if any(cells)]


def _usual_width(rows: list[tuple[int, list[str]]]) -> int:
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _delimiter(lines: list[str], name: str) -> str:
    """The one that splits the most rows alike. On a tie the comma loses, because numbers hold commas too."""

    def agreement(delimiter: str) -> int:
        rows = _rows(lines, delimiter, name)
        width = _usual_width(rows)
        # A header may be a name short, as R writes it.
        return sum(len(cells) >= max(2, width - 1) for _, cells in rows) if width > 1 else 0

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ","
