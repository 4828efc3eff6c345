"""Dates as people type them."""

from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.problem import Array
from lqs_scale.data.text_cells import count, matches

ORDERS = ("ymd", "dmy", "mdy")
_MONTHS = "jan(?:uary)? feb(?:ruary)? mar(?:ch)? apr(?:il)? may june? july? aug(?:ust)? sep(?:t|tember)? oct(?:ober)? "
_MONTHS += "nov(?:ember)? dec(?:ember)?"
_DATE = (
    r"^(?P<a>\d{1,4})(?P<mark>[-/.年]) ?(?P<b>\d{1,2})[-/.月] ?(?P<c>\d{1,4})日?"
    r"(?:[t ,]+(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half>am|pm)?"
    r" ?(?P<zone>z|utc|gmt|(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
_FIRST_YEAR = 1969
"""A year of two digits lies in the century from here on, as POSIX has it."""


def moments(cells: pa.Array, how: str) -> tuple[pa.Array, bool]:
    """Timestamps with null where a cell is none, and whether any names a zone; those are then in UTC.

    `how` is one of `ORDERS` or a format for `strptime`. A date that can be read only one way is read so in any order.
    """
    if how not in ORDERS:
        return _by_format(cells, how)
    parts = pc.extract_regex(_months_as_numbers(pc.utf8_lower(cells)), _DATE)

    def text(name: str) -> pa.Array:
        return pc.struct_field(parts, name).fill_null("")

    def number(name: str) -> Array:
        return pc.binary_join_element_wise("0", text(name), "").cast(pa.float64()).to_numpy()

    def holds(name: str, pattern: str) -> Array:
        return np.asarray(matches(text(name), pattern))

    a, b, c, hour = map(number, ("a", "b", "c", "hour"))
    # Those who write 03.04.2024 put the day first.
    year_first = holds("a", r"^\d{4}$") | (how == "ymd")
    day_first = ~year_first & (holds("mark", r"\.") | (how == "dmy"))
    year, month, day = np.where(year_first, [a, b, c], np.where(day_first, [c, b, a], [c, a, b])).astype(int)
    short = np.where(year_first, holds("a", r"^\d\d$"), holds("c", r"^\d\d$"))
    valid = (
        (short | (year >= 1000))
        & (month >= 1)
        & (month <= 12)
        & (day >= 1)
        & (hour < 24)
        & np.asarray(parts.is_valid())
    )
    year = np.where(short, _FIRST_YEAR + (year - _FIRST_YEAR) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    hour = np.where(holds("half", "m"), hour % 12 + 12 * holds("half", "pm"), hour)
    ahead = (60 * number("zone_hour") + number("zone_minute")) * np.where(holds("sign", "-"), -1, 1)
    time = np.rint(1e6 * (60 * (60 * hour + number("minute") - ahead) + number("second"))).astype("timedelta64[us]")
    return pa.array(dates + time, mask=~(valid & (dates.astype("datetime64[M]") == months))), bool(
        holds("zone", ".").any()
    )


def _months_as_numbers(cells: pa.Array) -> pa.Array:
    """5 Jan 2024, 05-Jan-24 and Friday, January 5th, 2024 as a date that can be read only one way."""
    if not count(matches(cells, "[a-z]{3}")):
        return cells
    cells = pc.replace_substring_regex(cells, r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", "")
    day, year = r"(\d{1,2})(?:st|nd|rd|th)?", r"(\d{4}|\d\d)\b"
    for number, name in enumerate(_MONTHS.split(), 1):
        cells = pc.replace_substring_regex(cells, rf"^{day}[-/. ]*{name}[-/., ]*{year}", rf"\1.{number}.\2")
        cells = pc.replace_substring_regex(cells, rf"^{name}[-/. ]+{day}[-/, ]+{year}", rf"\1.{number}.\2")
    return cells


def _by_format(cells: pa.Array, format_: str) -> tuple[pa.Array, bool]:
    """By Python, since Arrow's `strptime` takes 30 February for 1 March."""
    distinct, found = cells.dictionary_encode(), []
    for text in distinct.dictionary.to_pylist():
        moment = None
        with suppress(ValueError):
            moment = datetime.strptime(text, format_)
        # Without separators, `strptime` would take almost any number for a date.
        found.append(None if moment and text.isdigit() and moment.strftime(format_) != text else moment)
    zoned = any(moment and moment.tzinfo for moment in found)
    naive = [m.astimezone(UTC).replace(tzinfo=None) if m and m.tzinfo else m for m in found]
    return pa.array(naive, pa.timestamp("us")).take(distinct.indices), zoned
