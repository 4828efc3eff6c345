"""Cells as people type them: missing values, and numbers with their signs, brackets and separators."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"]
MISSING_NUMBER = [*MISSING, "-nan", "n.a.", "none", "nil", "missing", ".", "-", "--", "–", "—", "?"]
QUOTED = "\x00"
"""Ends a cell such as "NA" whose quotes say that it is text. No file that is read holds this character."""

_CURRENCY, _WORD = r"[A-Z]{0,2}\p{Sc}|%", r"[\pL°][\pL°/²³]{0,11}"
_DIGITS = r"[\d.,'’ ]*\d[.,]?"
_SIGNED = (
    rf"^[-+(]? *({_CURRENCY}) *([-+(]? *{_DIGITS} *[-)]?|-)$|^[-+(]? *{_DIGITS}[-)]? *({_CURRENCY})\)?$"
    rf"|^[-+]?{_DIGITS} {_WORD}$|^[A-Z]{{3}} [-+]?{_DIGITS}$"
)
_SIGN = rf"(?P<sign>{_CURRENCY}|{_WORD})"
_SPACED = r"^[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?$"


def count(mask: pa.Array) -> int:
    return pc.sum(mask).as_py() or 0


def matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, pattern)


def trimmed(raw: pa.Array) -> pa.Array:
    return pc.utf8_trim(pc.utf8_trim_whitespace(raw), "\u200b\ufeff")


def without(cells: pa.Array, missing: list[str], judged_by: pa.Array | None = None) -> pa.Array:
    """Null for those spellings, in any case."""
    return pc.if_else(
        pc.is_in(pc.utf8_lower(cells if judged_by is None else judged_by), pa.array(missing)), None, cells
    )


def unmarked(cells: pa.Array) -> pa.Array:
    return pc.utf8_rtrim(cells, QUOTED)


class Bare(NamedTuple):
    cells: pa.Array
    """In lower case, with null for a missing value, and numbers reduced to a minus, digits, points and commas."""
    signs: pa.Array | None
    """What each number was written with, such as $, % or kg. None if no cell has one."""
    bracketed: int
    full_width: int


def bare(raw: pa.Array) -> Bare:
    cells, signs, full_width = without(unmarked(trimmed(raw)), MISSING_NUMBER), None, 0
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        full_width = count(matches(cells, r"[\x{ff10}-\x{ff19}]"))
        # NFKC also makes every kind of space a plain one. But it would turn 5² into 52.
        cells = pc.if_else(matches(cells, r"\p{No}"), cells, pc.utf8_normalize(cells, "NFKC"))
        cells = pc.replace_substring(cells, "−", "-")
    if count(signed := matches(cells, _SIGNED)):
        signs = pc.if_else(signed, pc.struct_field(pc.extract_regex(cells, _SIGN), 0), None)
        # Accountants write a zero as "$ -".
        rest = pc.replace_substring_regex(pc.replace_substring_regex(cells, f" *{_SIGN} *", ""), "^-$", "0")
        cells = pc.if_else(signed, rest, cells)
    if bracketed := count(matches(cells, negative := rf"^\( *({_DIGITS}) *\)$|^({_DIGITS}) *-$")):
        cells = pc.replace_substring_regex(cells, negative, r"-\1\2")
    if count(spaced := matches(cells, _SPACED)):
        cells = pc.if_else(spaced, pc.replace_substring_regex(cells, r"[^-+\d.,]", ""), cells)
    return Bare(pc.utf8_lower(cells), signs, bracketed, full_width)


def number_pattern(point: str) -> str:
    """Numbers under that decimal mark. The other mark may set off thousands."""
    group = "," if point == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return rf"^[-+]?(({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf|infinity)$"


def as_numbers(raw: pa.Array, point: str, kind: pa.DataType) -> pa.Array:
    plain = pc.replace_substring(bare(raw).cells, "," if point == "." else ".", "")
    return pc.utf8_ltrim(pc.replace_substring(plain, ",", "."), "+").cast(kind)
