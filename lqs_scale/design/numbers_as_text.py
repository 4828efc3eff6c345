"""Categories whose levels look like numbers, and so may be a column of numbers that was stored as text."""

import re
from collections.abc import Collection

from lqs_scale.core.errors import listing, option
from lqs_scale.core.options import as_number

_SIGN_OR_UNIT = r"[-+−()$€£¥%\s]*"
_DIGITS = r"(\d{1,3}([,.'’\s]\d{3})+|\d+|(?=[.,]\d))([.,]\d+)?([eE][-+]?\d+)?"
_FLAG = r"( [a-z]{1,2})?"
"""Eurostat writes a provisional 7 as "7 p"."""
_LIKE_A_NUMBER = re.compile(_SIGN_OR_UNIT + _DIGITS + _SIGN_OR_UNIT + _FLAG)
_FEWEST_NUMBERS = 2
_MOST_MARKS = 5
_MOST_CODES = 10
"""So many whole numbers and nothing else are an ordinary category."""


def doubt_about(name: str, levels: Collection[str]) -> str | None:
    """Why this column of text may be meant as numbers, and how to have it read so. None if it seems a category."""
    numbers = [level for level in levels if _LIKE_A_NUMBER.fullmatch(level)]
    marks = sorted(set(levels) - set(numbers))
    fewest = _FEWEST_NUMBERS + (len(marks) > 1)
    if len(numbers) < fewest or len(marks) > _MOST_MARKS:
        return None
    if any(character.isdigit() for mark in marks for character in mark):
        return None
    if not marks and len(numbers) <= _MOST_CODES and all(level.lstrip("-").isdigit() for level in numbers):
        return None
    if formatted := [level for level in numbers if as_number(level) is None]:
        return f"its levels look like numbers, such as {min(formatted)!r}; if they are, convert the column to numbers"
    if words := [mark for mark in marks if mark.strip()]:
        stand = "stands for a missing number" if len(words) == 1 else "stand for missing numbers"
        return f"its other levels are numbers; if {listing(words)} {stand}, give {option('missing', {name: words})}"
    return "its levels are numbers stored as text; to use them as numbers, convert the column, or put it inside I()"
