"""Arrow's dates, timestamps and durations as numbers."""

from contextlib import suppress

import numpy as np
import pyarrow as pa

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.data.clocks import SECONDS_PER_DAY, new_year, offsets_after
from lqs_scale.data.storage.paths import reporting

PERIOD = "pandas.period"
"""The name of the extension type in which pandas stores periods."""
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
"""For each of Arrow's units of time."""
_LAST_YEAR_OF_ARROWS_RULES = 2037


def load_pandas_types(schema: pa.Schema) -> bool:
    """Whether the schema has periods that were read as integers. From now on they are read as periods."""
    if not any((field.metadata or {}).get(b"ARROW:extension:name") == PERIOD.encode() for field in schema):
        return False
    import pandas as pd  # Slow to import, and only its own type needs it.

    pa.array(pd.period_range("2000", periods=1, freq="D").array)  # pandas registers its types on first use.
    return True


def days(values: pa.Array) -> Array:
    """Times as days, with NaN for null. Whole days are split from the rest, so every unit gives the same float."""
    if pa.types.is_null(values.type):
        return np.full(len(values), np.nan)
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    per_day = SECONDS_PER_DAY * TICKS_PER_SECOND[values.type.unit]
    whole, rest = np.divmod(values.cast(pa.int64()).fill_null(0).to_numpy(), per_day)
    return np.where(values.is_valid(), whole + rest / per_day, np.nan)


def calendar(values: pa.Array, part: str, zone: str | None, column: str) -> pa.Array:
    """A calendar field, such as the month or the hour, of each timestamp.

    A timestamp that has a time zone is read on the clock of `zone`. One that has none is read as it stands.
    """
    import pyarrow.compute as pc  # Slow to import, and numeric columns do without it.

    with reporting(f"take the {part} of the column", column, "give dates or timestamps"):
        if not pa.types.is_timestamp(values.type):
            values = values.cast(pa.timestamp("ms"))
        elif zone and values.type.tz:
            values = values.cast(pa.timestamp(values.type.unit, zone))
        if values.type.tz:
            values = _on_its_clock(values)
        return pc.day_of_week(values, count_from_zero=False) if part == "weekday" else getattr(pc, part)(values)


def _on_its_clock(values: pa.Array) -> pa.Array:
    """Timestamps of a zone as its clock shows them, with no zone."""
    import pyarrow.compute as pc

    zone = values.type.tz
    per_second = TICKS_PER_SECOND[values.type.unit]
    local = pc.local_timestamp(values)
    ticks = np.asarray(values.cast(pa.int64()).fill_null(0))
    is_late = ticks // per_second >= new_year(_LAST_YEAR_OF_ARROWS_RULES)
    if not is_late.any() or zone[0] in "+-":
        return local
    offsets = offsets_after(_LAST_YEAR_OF_ARROWS_RULES, ticks[is_late] // per_second, zone)
    return pc.replace_with_mask(local, is_late, pa.array(ticks[is_late] + offsets * per_second).cast(local.type))


def from_iso(text: pa.Array, column: str) -> pa.Array:
    """Text such as 2024-01-31 as timestamps, which are in UTC if the text names a zone."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return text.cast(pa.timestamp("us", zone))
    raise InputError(
        f"column {column!r} holds text that is not a date such as 2024-01-31; convert it to dates, "
        f"or for a text file give {option('date_format')}"
    )
