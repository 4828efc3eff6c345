"""Dates as people type them."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.problem import Array
from lqs_scale.data.cells import count, matches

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


def parse_timestamps(cells: pa.Array, how: str) -> tuple[pa.Array, bool]:
    """The cells as timestamps, null where one is no date; and whether any names a zone, which puts those in UTC.

    `how` is one of `ORDERS` or a format for `strptime`. A date that can be read only one way is read so in any order.
    """
    if how not in ORDERS:
        return _by_format(cells, how)
    matched = _DateMatches(pc.extract_regex(_months_as_numbers(pc.utf8_lower(cells)), _DATE))
    dates, valid = _dates(matched, how)
    valid &= matched.number("hour") < 24
    return pa.array(dates + _times_in_utc(matched), mask=~valid), bool(matched.holds("zone", ".").any())


class _DateMatches(NamedTuple):
    """The named groups of `_DATE` in each cell. One that is absent is empty, or 0."""

    found: pa.Array

    def text(self, name: str) -> pa.Array:
        return pc.struct_field(self.found, name).fill_null("")

    def number(self, name: str) -> Array:
        return pc.binary_join_element_wise("0", self.text(name), "").cast(pa.float64()).to_numpy()

    def holds(self, name: str, pattern: str) -> Array:
        return np.asarray(matches(self.text(name), pattern))


def _dates(matched: _DateMatches, order: str) -> tuple[Array, Array]:
    """Each cell's date, and whether the calendar has such a day."""
    a, b, c = map(matched.number, "abc")
    year_first = matched.holds("a", r"^\d{4}$") | (order == "ymd")
    # Those who write 03.04.2024 put the day first.
    day_first = ~year_first & (matched.holds("mark", r"\.") | (order == "dmy"))
    year, month, day = np.where(year_first, [a, b, c], np.where(day_first, [c, b, a], [c, a, b])).astype(int)
    short_year = np.where(year_first, matched.holds("a", r"^\d\d$"), matched.holds("c", r"^\d\d$"))
    valid = np.asarray(matched.found.is_valid()) & (short_year | (year >= 1000)) & (month >= 1) & (month <= 12)
    year = np.where(short_year, _FIRST_YEAR + (year - _FIRST_YEAR) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    return dates, valid & (dates.astype("datetime64[M]") == months)


def _times_in_utc(matched: _DateMatches) -> Array:
    """Each cell's time since midnight, less the offset of its zone."""
    hour = matched.number("hour")
    hour = np.where(matched.holds("half", "m"), hour % 12 + 12 * matched.holds("half", "pm"), hour)
    zone_minutes = 60 * matched.number("zone_hour") + matched.number("zone_minute")
    minutes = 60 * hour + matched.number("minute") - np.where(matched.holds("sign", "-"), -zone_minutes, zone_minutes)
    return np.rint(1e6 * (60 * minutes + matched.number("second"))).astype("timedelta64[us]")


def _months_as_numbers(cells: pa.Array) -> pa.Array:
    """5 Jan 2024, 05-Jan-24 and Friday, January 5th, 2024 as a date that can be read only one way."""
    if not count(matches(cells, "[a-z]{3}")):
        return cells
    cells = pc.replace_substring_regex(cells, r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", "")
    day = r"(\d{1,2})(?:st|nd|rd|th)?"
    year = r"(\d{4}|\d\d)\b"
    for number, name in enumerate(_MONTHS.split(), 1):
        cells = pc.replace_substring_regex(cells, rf"^{day}[-/. ]*{name}[-/., ]*{year}", rf"\1.{number}.\2")
        cells = pc.replace_substring_regex(cells, rf"^{name}[-/. ]+{day}[-/, ]+{year}", rf"\1.{number}.\2")
    return cells


def _by_format(cells: pa.Array, format_: str) -> tuple[pa.Array, bool]:
    """Parse with Python's `strptime`, since Arrow's takes 30 February for 1 March."""
    distinct = cells.dictionary_encode()
    found = []
    for text in distinct.dictionary.to_pylist():
        parsed = None
        with suppress(ValueError):
            parsed = datetime.strptime(text, format_)
        # Without separators, `strptime` would take almost any number for a date.
        found.append(None if parsed and text.isdigit() and parsed.strftime(format_) != text else parsed)
    zoned = any(parsed and parsed.tzinfo for parsed in found)
    naive = [m.astimezone(UTC).replace(tzinfo=None) if m and m.tzinfo else m for m in found]
    return pa.array(naive, pa.timestamp("us")).take(distinct.indices), zoned
