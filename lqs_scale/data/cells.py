"""Cells as people type them: missing values, and numbers with their units, brackets and separators."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import InputError, option

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"]
OFFICIAL_MARKS = ["..", "...", "…", ":"]
"""What statistical offices write for a number that is not available."""
MISSING_NUMBER = [*MISSING, *OFFICIAL_MARKS, "-nan", "n.a.", "none", "nil", "missing", ".", "-", "--", "–", "—", "?"]
NUMBER_AS_STORED = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)$"
QUOTED = "\x00"
"""Ends a cell such as "NA" whose quotes say that it is text. No file that is read holds this character."""

_CURRENCY = r"[A-Z]{0,2}\p{Sc}|%"
_WORD = r"[\pL°][\pL°/²³]{0,11}"
_DIGITS = r"[\d.,'’ ]*\d[.,]?"
_WITH_UNIT = (
    rf"^[-+(]? *({_CURRENCY}) *([-+(]? *{_DIGITS} *[-)]?|-)$|^[-+(]? *{_DIGITS}[-)]? *({_CURRENCY})\)?$"
    rf"|^[-+]?{_DIGITS} {_WORD}$|^[A-Z]{{3}} [-+]?{_DIGITS}$"
)
_NOT_OF_A_BARE_NUMBER = r"[^-+.,\de]"
_UNIT = rf"(?P<unit>{_CURRENCY}|{_WORD})"
_NEGATIVE = rf"^\( *({_DIGITS}) *\)$|^({_DIGITS}) *-$"

_SPACED = r"^[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?$"


def count(mask: pa.Array) -> int:
    """How many are true."""
    return pc.sum(mask).as_py() or 0


def matches(cells: pa.Array, pattern: str) -> pa.Array:
    """Whether the pattern is found in each cell."""
    return pc.match_substring_regex(cells, pattern)


def trimmed(raw: pa.Array) -> pa.Array:
    """The cells without outer spaces, invisible ones included."""
    return pc.utf8_trim(pc.utf8_trim_whitespace(raw), "\u200b\ufeff")


def without(cells: pa.Array, missing: list[str], judged_by: pa.Array | None = None) -> pa.Array:
    """The cells with null for those spellings, in any case. They may be `judged_by` a tidied copy."""
    return pc.if_else(
        pc.is_in(pc.utf8_lower(cells if judged_by is None else judged_by), pa.array(missing)), None, cells
    )


def unmarked(cells: pa.Array) -> pa.Array:
    """The cells without the mark `QUOTED`."""
    return pc.utf8_rtrim(cells, QUOTED)


class Cleaned(NamedTuple):
    """Cells that are ready to be read as numbers, and what was taken off them."""

    cells: pa.Array
    """In lower case, with null for a missing value, and numbers reduced to a minus, digits, points and commas."""
    units: pa.Array | None
    """What each number was written with, such as $, % or kg. None if no cell has one."""
    bracketed: int
    full_width: int


def cleaned(raw: pa.Array) -> Cleaned:
    """The cells without the units, brackets and spaces that people write round a number."""
    cells = without(unmarked(trimmed(raw)), MISSING_NUMBER)
    full_width = 0
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        full_width = count(matches(cells, r"[\x{ff10}-\x{ff19}]"))
        # NFKC also makes every kind of space a plain one. But it would turn 5² into 52.
        cells = pc.if_else(matches(cells, r"\p{No}"), cells, pc.utf8_normalize(cells, "NFKC"))
        cells = pc.replace_substring(cells, "−", "-")

    units = None
    # The pattern of units takes milliseconds to compile, in each column.
    may_have_unit = matches(cells, _NOT_OF_A_BARE_NUMBER)
    has_unit = matches(cells, _WITH_UNIT) if count(may_have_unit) else may_have_unit
    if count(has_unit):
        units = pc.if_else(has_unit, pc.struct_field(pc.extract_regex(cells, _UNIT), 0), None)
        rest = pc.replace_substring_regex(cells, f" *{_UNIT} *", "")
        # Accountants write a zero as "$ -".
        cells = pc.if_else(has_unit, pc.replace_substring_regex(rest, "^-$", "0"), cells)

    bracketed = count(matches(cells, _NEGATIVE))
    if bracketed:
        cells = pc.replace_substring_regex(cells, _NEGATIVE, r"-\1\2")
    has_spaces = matches(cells, _SPACED)
    if count(has_spaces):
        cells = pc.if_else(has_spaces, pc.replace_substring_regex(cells, r"[^-+\d.,]", ""), cells)
    return Cleaned(pc.utf8_lower(cells), units, bracketed, full_width)


def stored_numbers(text: pa.Array) -> pa.Array:
    """Text that counts as numbers, as float64 with null for a mark of a missing value."""
    cells = without(trimmed(text.cast(pa.string())), MISSING_NUMBER)
    strays = cells.filter(pc.invert(matches(cells, NUMBER_AS_STORED)))
    if len(strays):
        stray = strays[0].as_py()[:40]
        raise InputError(
            f"a column holds {stray!r} among numbers; if that stands for a missing value, fit with "
            f"{option('missing', [stray])}, and else correct it"
        )
    return pc.utf8_ltrim(cells, "+").cast(pa.float64())


def number_pattern(point: str) -> str:
    """The pattern of numbers under that decimal mark. The other mark may set off thousands."""
    group = "," if point == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return rf"^[-+]?(({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf|infinity)$"


def as_numbers(raw: pa.Array, point: str, kind: pa.DataType) -> pa.Array:
    """The cells as numbers of this type, under that decimal mark."""
    plain = pc.replace_substring(cleaned(raw).cells, "," if point == "." else ".", "")
    return pc.utf8_ltrim(pc.replace_substring(plain, ",", "."), "+").cast(kind)
