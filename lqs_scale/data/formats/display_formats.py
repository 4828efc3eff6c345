"""Dates and times in Stata, SPSS and SAS. They are stored as numbers, which only a display format marks as times."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lqs_scale.core.problem import Array

_DAY = 86_400.0
_FIRST_SECOND = np.datetime64("0001-01-01", "s").astype(float)
_LAST_SECOND = np.datetime64("9999-12-31T23:59:59", "s").astype(float)
_1960 = float(np.datetime64("1960-01-01", "s").astype(int))
_1582 = float(np.datetime64("1582-10-14", "s").astype(int))


class TimeFormat(NamedTuple):
    """How the stored numbers count time."""

    kind: str
    """"date", "timestamp" or "duration"."""
    seconds: float = 1.0
    """The seconds in one stored unit."""
    origin: float = 0.0
    """The epoch, in seconds since 1970."""
    period: str | None = None
    """If the unit is one of `_PERIODS_IN_A_YEAR`, which Stata counts from 1960."""

    def seconds_of(self, values: Array) -> Array:
        """The numbers as seconds since 1970, or as a duration's. Infinite where no calendar has such a day."""
        with np.errstate(over="ignore"):
            seconds = _starts(values, self.period) if self.period else values * self.seconds + self.origin
        return np.where((seconds < _FIRST_SECOND) | (seconds > _LAST_SECOND), np.inf, seconds)

    def array(self, seconds: Array) -> pa.Array:
        """These seconds as Arrow dates, timestamps or durations, with null for a value that is not finite."""
        unknown = ~np.isfinite(seconds)
        seconds = np.where(unknown, 0, seconds)
        if self.kind == "date":
            return pa.array((seconds // _DAY).astype(np.int32), pa.date32(), mask=unknown)
        whole, rest = np.divmod(seconds, 1)
        # Seconds since 1582 in float64 tell nothing finer than this apart.
        microseconds = whole.astype(np.int64) * 10**6 + np.rint(rest * 1e5).astype(np.int64) * 10
        return pa.array(
            microseconds, pa.timestamp("us") if self.kind == "timestamp" else pa.duration("us"), mask=unknown
        )


_PERIODS_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4, "half-year": 2}
_STATA = {
    r"%-?t[cC][^DdNnYyMmjJ]*[Hh]+[:._ ]*(MM|mm)[^DdNnYyjJ]*": TimeFormat("duration", 1e-3),
    r"%-?t[cC].*": TimeFormat("timestamp", 1e-3, _1960),
    r"%-?t?d.*": TimeFormat("date", _DAY, _1960),
} | {rf"%-?t{period[0]}.*": TimeFormat("date", period=period) for period in _PERIODS_IN_A_YEAR}
"""%ty is left out: its number is the year itself."""
_SPSS = {
    r"DATETIME|YMDHMS": TimeFormat("timestamp", 1, _1582),
    r"[AEJS]?DATE|(Q|MO|WK)YR": TimeFormat("date", 1, _1582),
    r"[DM]?TIME": TimeFormat("duration"),
}
_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|[A-Z]{3}DFDT|(B|E|IS)8601(D[NTXZ]|LX)": TimeFormat(
        "timestamp", 1, _1960
    ),
    r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]*|(B|E|IS)8601(T[MXZ]|LZ)": TimeFormat("duration"),
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MON(YY|TH|NAME)|QTRR?|YEAR"
    r"|(YY)?WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|JUL(DAY|IAN)|PDJUL[GI]|NLDATE[A-Z]*|(B|E|IS)8601DA"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|NENGO|MINGUO|H(EB)?DATE": TimeFormat("date", _DAY, _1960),
}
_TIME_FORMATS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def time_format_of(display_format: str | None, reader: str) -> TimeFormat | None:
    """How a display format counts time, or None for a plain number. `reader` is pyreadstat's name for the file type."""
    name = display_format or ""
    if reader != "dta":
        name = re.sub(r"\d*(\.\d*)?$", "", name.upper())
    return next(
        (time_format for pattern, time_format in _TIME_FORMATS[reader].items() if re.fullmatch(pattern, name)), None
    )


def _starts(counts: Array, period: str) -> Array:
    """The first second of each period. Stata's weeks start anew on 1 January."""
    per_year = _PERIODS_IN_A_YEAR[period]
    years, within = np.divmod(np.floor(np.clip(np.nan_to_num(counts), -1e7, 1e7)).astype(np.int64), per_year)
    months = 12 * (years - 10) + (0 if period == "week" else within * (12 // per_year))
    days = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + (
        7 * within if period == "week" else 0
    )
    return np.where(np.isnan(counts), np.nan, days * _DAY)
