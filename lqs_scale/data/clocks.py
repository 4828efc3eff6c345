"""When the clocks of a time zone change. Python's zoneinfo knows the rules for all years, and Arrow only up to 2037."""

from bisect import bisect_left
from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

from lqs_scale.core.problem import Array

SECONDS_PER_DAY = 86_400
_SECONDS_PER_CYCLE = 146_097 * SECONDS_PER_DAY
"""The calendar repeats after 400 years, weekdays included."""


def new_year(year: int) -> int:
    """The seconds from 1970 to the start of this year in UTC."""
    return int(datetime(year, 1, 1, tzinfo=UTC).timestamp())


@cache
def clock_changes(zone: str, first_year: int, end_year: int) -> tuple[list[tuple[int, int]], int]:
    """Each second since 1970 at which a zone's offset from UTC changes, with the offset until then; and the last."""
    clock = ZoneInfo(zone)

    def offset_at(second: int) -> int:
        offset = datetime.fromtimestamp(second, UTC).astimezone(clock).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def first_change_from(day: int) -> int:
        seconds = range(SECONDS_PER_DAY)
        return day + bisect_left(seconds, True, key=lambda later: offset_at(day + later) != offset_at(day))

    changes = []
    for day in range(new_year(first_year), new_year(end_year), SECONDS_PER_DAY):
        before = offset_at(day)
        if offset_at(day + SECONDS_PER_DAY) != before:
            changes.append((first_change_from(day), before))
    return changes, offset_at(new_year(end_year))


def offsets_after(year: int, seconds: Array, zone: str) -> Array:
    """The zone's offset from UTC at each of these seconds since 1970, which all lie in this year or later ones."""
    in_first_cycle = new_year(year) + (seconds - new_year(year)) % _SECONDS_PER_CYCLE
    years = in_first_cycle.astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970
    offsets = np.empty(len(seconds), np.int64)
    for one in np.unique(years).tolist():
        changes, last = clock_changes(zone, one, one + 1)
        spans = np.searchsorted([until for until, _ in changes], in_first_cycle[years == one], side="right")
        offsets[years == one] = np.array([*(offset for _, offset in changes), last])[spans]
    return offsets
