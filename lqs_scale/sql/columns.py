"""A table's columns in SQL: as numbers, as dates and as levels."""

import re
from bisect import bisect_left
from datetime import UTC, datetime
from functools import cache
from unicodedata import normalize
from zoneinfo import ZoneInfo

from sqlglot import exp

from lqs_scale.core.errors import InputError
from lqs_scale.model.naming import is_number, meaning
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Categorical
from lqs_scale.sql.arithmetic import Arithmetic, as_double, call, case
from lqs_scale.sql.dialects import Dialect, Sql

ROWS = "t"
"""The table's alias."""
_SECONDS_PER_DAY = 86_400
_OFFSET = re.compile(r"[-+]\d\d:?\d\d")
_DATE = re.compile(r"\d{4}-\d\d-\d\d( .*)?")
_DURATION = re.compile(r"((-?\d+) days )?(\d\d):(\d\d):([\d.]+)")
_YEARS_OF_CLOCK_CHANGES = (1900, 2038)


def identifier(name: str, dialect: Dialect) -> exp.Identifier:
    """A name as an identifier. It is always quoted, so that no name is read as a keyword or as code."""
    if "\0" in name or not name or (dialect.substitutes_variables and "${" in name):
        raise InputError(f"{dialect.name} cannot spell the name {name!r}; rename it")
    return exp.Identifier(this=name, quoted=True)


class Columns:
    """Builds the expressions that read a table's columns, which must have the types that they had in the fit."""

    def __init__(self, model: FitRecord, dialect: Dialect) -> None:
        self._model = model
        self._dialect = dialect
        self._arithmetic = Arithmetic(dialect)

    def _column(self, name: str) -> Sql:
        # SQLite would read an unknown name as text, unless it is qualified.
        return exp.Column(this=identifier(name, self._dialect), table=exp.to_identifier(ROWS))

    def numbers(self, name: str) -> Sql:
        """A column as float64, with null for a placeholder."""
        column = self._column(name)
        is_boolean = self._model.column_kinds.get(name) == "boolean"
        values = as_double(exp.cast(column, "INT") if is_boolean else column)
        for code in self._model.missing.get(name, ()):
            if not isinstance(code, str):
                values = call("nullif", values, self._arithmetic.number(code))
        return values

    def days(self, name: str) -> Sql:
        """A duration in days, or a moment in days since 1970."""
        return self._arithmetic.ratio(self._seconds(name), self._arithmetic.number(_SECONDS_PER_DAY))

    def _seconds(self, name: str) -> Sql:
        dialect = self._dialect
        is_duration = self._model.column_kinds.get(name) == "duration"
        text = (dialect.duration_seconds if is_duration else None) or dialect.seconds
        return as_double(dialect.filled(text, x=self._column(name)))

    def calendar(self, name: str, part: str, zone: str | None) -> Sql:
        """The year, the month, the weekday from 1 for Monday, or the hour."""
        return as_double(self._dialect.filled(getattr(self._dialect, part), x=self._on_clock(name, zone)))

    def _on_clock(self, name: str, zone: str | None) -> Sql:
        dialect = self._dialect
        moments = self._column(name)
        if zone is None:
            return moments
        if _OFFSET.fullmatch(zone):
            # Databases disagree on the sign of a zone that is written as an offset.
            offset = datetime.strptime(zone, "%z").utcoffset()
            return dialect.filled(dialect.moved, x=moments, a=exp.convert(int(offset.total_seconds() if offset else 0)))
        if dialect.on_clock is not None:
            return dialect.filled(dialect.on_clock, x=moments, a=self._text(zone))
        changes, last = _clock_changes(zone)
        seconds = exp.cast(call("strftime", self._text("%s"), moments), "INT")
        branches = [(seconds < until, exp.convert(offset)) for until, offset in changes]
        return dialect.filled(
            dialect.moved, x=moments, a=case(branches, exp.convert(last)) if changes else exp.convert(last)
        )

    def has_level(self, part: Categorical, level: str) -> Sql:
        """Whether a row holds this level. Numbers, dates and booleans are compared as values, and text as text."""
        name = part.factor.columns[0]
        column = self._column(name)
        if part.is_typed:
            if is_number(level):
                return column.eq(exp.Literal.number(level))
            if level in ("true", "false"):
                return column.eq(exp.Boolean(this=level == "true"))
            seconds = _as_seconds(level, self._model.column_kinds.get(name) == "duration")
            if seconds is not None:
                return call("abs", self._seconds(name) - self._arithmetic.number(seconds)) < self._arithmetic.number(
                    5e-7
                )
        spellings = [text for text in _spellings(level) if text == level or text not in part.levels]
        return exp.cast(column, "TEXT").isin(*map(self._text, spellings))

    def _text(self, text: str) -> Sql:
        if "\0" in text:
            raise InputError(f"SQL cannot spell the level {text!r}; replace it, and fit again")
        if self._dialect.substitutes_variables and "${" in text:
            return call("concat", *map(exp.Literal.string, re.split(r"(?<=\$)(?=\{)", text)))
        return exp.Literal.string(text)


def _spellings(level: str) -> list[str]:
    """The level, and the usual texts that `score` takes for it."""
    found = [level, normalize("NFC", level), normalize("NFD", level)]
    if is_number(level) and meaning(level).lstrip("-").isdigit():
        found += [meaning(level), f"{meaning(level)}.0"]
    if level.lower() in ("true", "false"):
        found += [level.lower(), level.capitalize(), level.upper(), str(int(level.lower() == "true"))]
    return list(dict.fromkeys(found))


def _as_seconds(level: str, is_duration: bool) -> float | None:
    """The seconds in a level that is a duration, or those since 1970 in a date or a moment. None for any other."""
    span = _DURATION.fullmatch(level)
    if span and is_duration:
        return int(span[2] or 0) * _SECONDS_PER_DAY + int(span[3]) * 3600 + int(span[4]) * 60 + float(span[5])
    return datetime.fromisoformat(level).replace(tzinfo=UTC).timestamp() if _DATE.fullmatch(level) else None


@cache
def _clock_changes(zone: str) -> tuple[list[tuple[int, int]], int]:
    """Each second since 1970 at which a zone's offset from UTC changes, with the offset until then; and the last."""
    clock = ZoneInfo(zone)

    def offset_at(second: int) -> int:
        offset = datetime.fromtimestamp(second, UTC).astimezone(clock).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def first_change_from(day: int) -> int:
        return day + bisect_left(
            range(_SECONDS_PER_DAY), True, key=lambda later: offset_at(day + later) != offset_at(day)
        )

    first, end = (int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) for year in _YEARS_OF_CLOCK_CHANGES)
    changes = []
    for day in range(first, end, _SECONDS_PER_DAY):
        before = offset_at(day)
        if offset_at(day + _SECONDS_PER_DAY) != before:
            changes.append((first_change_from(day), before))
    return changes, offset_at(end)
