"""A table's columns in SQL: as numbers, as dates and as levels."""

import re
from datetime import UTC, datetime
from typing import Any, NamedTuple
from unicodedata import normalize

from sqlglot import exp

from lqs_scale.core.errors import InputError
from lqs_scale.data.cells import MISSING_NUMBER
from lqs_scale.data.clocks import SECONDS_PER_DAY, clock_changes
from lqs_scale.model.naming import is_number, meaning, stored_forms, value_name
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Categorical
from lqs_scale.sql.arithmetic import Arithmetic, as_double, call, case
from lqs_scale.sql.dialects import Dialect, Sql

ROWS = "t"
"""The table's alias."""
_OFFSET = re.compile(r"[-+]\d\d:?\d\d")
_WHOLE = re.compile(r"-?\d+")
_DATE = re.compile(r"\d{4}-\d\d-\d\d( .*)?")
_DURATION = re.compile(r"((-?\d+) days )?(\d\d):(\d\d):([\d.]+)")
_YEARS_OF_CLOCK_CHANGES = (1900, 2100)


def identifier(name: str, dialect: Dialect) -> exp.Identifier:
    """A name as an identifier. It is always quoted, so that no name is read as a keyword or as code."""
    if "\0" in name or not name or (dialect.substitutes_variables and "${" in name):
        raise InputError(f"{dialect.name} cannot spell the name {name!r}; rename it")
    return exp.Identifier(this=name, quoted=True)


class Key(NamedTuple):
    """A column as a join compares it."""

    value: Sql
    forms: list[list[Any]]
    """For each of some levels: what the value may be, the likeliest first."""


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
        kind = self._model.column_kinds.get(name)
        values = as_double(exp.cast(column, "INT")) if kind == "boolean" else self._as_number(column)
        placeholders = self._model.missing.get(name, ())
        codes = [form for code in placeholders if not isinstance(code, str) for form in stored_forms(code, kind)]
        missing = [values.isin(*map(self._arithmetic.number, codes))] if codes else []
        if marks := [code for code in placeholders if isinstance(code, str)]:
            missing.insert(0, self._is_marked(column, marks))
        return case([(is_missing, exp.Null()) for is_missing in missing], values) if missing else values

    def _as_number(self, column: Sql) -> Sql:
        template = self._dialect.column_as_number
        return as_double(column) if template is None else self._dialect.filled(template, x=column)

    def _is_marked(self, column: Sql, marks: list[str]) -> Sql:
        """Whether a column of text holds one of the model's marks, or any other that `score` knows."""
        cell = call("trim", exp.cast(column, "TEXT"))
        is_known = call("lower", cell.copy()).isin(*map(self.text, MISSING_NUMBER))
        own = [mark for mark in marks if mark.lower() not in MISSING_NUMBER]
        return exp.or_(is_known, cell.isin(*map(self.text, own))) if own else is_known

    def days(self, name: str) -> Sql:
        """A duration in days, or a moment in days since 1970."""
        return self._arithmetic.ratio(self._seconds(name), self._arithmetic.number(SECONDS_PER_DAY))

    def _seconds(self, name: str, kind: str | None = None) -> Sql:
        dialect = self._dialect
        is_duration = (kind or self._model.column_kinds.get(name)) == "duration"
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
            return dialect.filled(dialect.on_clock, x=moments, a=self.text(zone))
        changes, last = clock_changes(zone, *_YEARS_OF_CLOCK_CHANGES)
        seconds = exp.cast(call("strftime", self.text("%s"), moments), "INT")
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
                return self._is_number(name, level)
            if level in ("true", "false"):
                return column.eq(exp.Boolean(this=level == "true"))
            seconds = _as_seconds(level, self._model.column_kinds.get(name) == "duration")
            if seconds is not None:
                return call("abs", self._seconds(name) - self._arithmetic.number(seconds)) < self._arithmetic.number(
                    5e-7
                )
        spellings = [text for text in _spellings(level) if text == level or text not in part.levels]
        return exp.cast(column, "TEXT").isin(*map(self.text, spellings))

    def _is_number(self, name: str, level: str) -> Sql:
        column = self._column(name)
        if _is_beyond_64_bits(level):
            return exp.cast(column, "TEXT").isin(*map(self.text, _spellings(level)))
        exactly = column.eq(exp.Literal.number(level))
        widened = stored_forms(float(level), self._model.column_kinds.get(name))[1:]
        return exp.or_(exactly, as_double(column).isin(*map(self._arithmetic.number, widened))) if widened else exactly

    def key(self, name: str, levels: list[str], is_typed: bool, kind: str | None) -> Key:
        """The column as a join finds these levels in it: by the rules of `has_level`, but with one equality."""
        column = self._column(name)
        if is_typed and all(map(is_number, levels)) and not any(map(_is_beyond_64_bits, levels)):
            if kind is None and all(_WHOLE.fullmatch(level) and abs(int(level)) < 2**63 for level in levels):
                return Key(column, [[int(level)] for level in levels])
            return Key(as_double(column), [stored_forms(float(level), kind) for level in levels])
        if is_typed and set(levels) <= {"true", "false"}:
            return Key(exp.cast(column, "INT"), [[int(level == "true")] for level in levels])
        seconds = [_as_seconds(level, kind == "duration") if is_typed else None for level in levels]
        microseconds = [[float(round(1e6 * one))] for one in seconds if one is not None]
        if len(microseconds) == len(levels):
            in_microseconds = self._seconds(name, kind) * self._arithmetic.number(1e6)
            return Key(call("round", in_microseconds), microseconds)
        return Key(exp.cast(column, "TEXT"), list(map(_spellings, levels)))

    def text(self, text: str) -> Sql:
        """A literal that stays text."""
        if "\0" in text:
            raise InputError(f"SQL cannot spell the level {text!r}; replace it, and fit again")
        if self._dialect.substitutes_variables and "${" in text:
            return call("concat", *map(exp.Literal.string, re.split(r"(?<=\$)(?=\{)", text)))
        return exp.Literal.string(text)


def _is_a_float(level: str) -> bool:
    """Whether it is the name of a float64, as 1e20 written out is."""
    return value_name(repr(float(level))) == level


def _is_beyond_64_bits(level: str) -> bool:
    """Whether it is a whole number of up to 128 bits that some databases would round as a literal."""
    return _WHOLE.fullmatch(level) is not None and 2**63 <= abs(int(level)) < 2**128 and not _is_a_float(level)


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
        return int(span[2] or 0) * SECONDS_PER_DAY + int(span[3]) * 3600 + int(span[4]) * 60 + float(span[5])
    return datetime.fromisoformat(level).replace(tzinfo=UTC).timestamp() if _DATE.fullmatch(level) else None
