"""A sheet's column from its cells. Only those that hold text are read as text, by the rules of CSV."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import option
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import MISSING_NUMBER, OFFICIAL_MARKS, QUOTED
from lqs_scale.data.source import ColumnHints
from lqs_scale.data.text.numbers import Converter, Profile

_KINDS = {int: "number", float: "number", bool: "boolean", timedelta: "duration"}
_KINDS |= {date: "timestamp", datetime: "timestamp", time: "timestamp"}
_DAY_ZERO = date(1899, 12, 31)
"""The day that a time of day falls on, as Excel counts."""
_AS_NUMBER_CELLS = ("filled", "text", "present", "number", "valid .", "valid ,")
"""The counts of a profile to which a number cell adds."""


def shown(cell: Any) -> str:
    """A cell as text, with all the digits of a number."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e21 else repr(cell)
    if isinstance(cell, date):
        return str(_as_datetime(cell))
    return str(cell).lower()


def _as_datetime(cell: date | time) -> datetime:
    if isinstance(cell, time):
        return datetime.combine(_DAY_ZERO, cell)
    return cell if isinstance(cell, datetime) else datetime.combine(cell, time())


def _is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING_NUMBER


class SheetColumn:
    """The cells under one name."""

    def __init__(self, name: str, cells: Sequence[Any], request: ColumnHints) -> None:
        self.name = name
        self._cells = cells
        self._request = request
        self._kinds = {_KINDS[kind] for kind in set(map(type, cells)) - {str}}
        self._words = {cell.strip() for cell in cells if isinstance(cell, str)} - {""}

    @property
    def is_empty(self) -> bool:
        """Whether no cell holds anything."""
        return not (self._kinds or self._words)

    def typed(self) -> pa.Array | None:
        """The column, if its cells have one type, but for words that stand for a missing value."""
        loses_words = self._words and self._request.is_passthrough(self.name) and self._kinds != {"number"}
        has_official_marks = self._kinds == {"number"} and not self._words.isdisjoint(OFFICIAL_MARKS)
        if loses_words or has_official_marks or not self._kinds or not all(map(_is_missing, self._words)):
            return None
        values = [None if isinstance(cell, str) else cell for cell in self._cells]
        if self._kinds == {"boolean"}:
            return pa.array(values, pa.bool_())
        if self._kinds == {"timestamp"}:
            return pa.array([None if cell is None else _as_datetime(cell) for cell in values], pa.timestamp("ms"))
        if self._kinds in ({"duration"}, {"duration", "number"}):
            # A duration that has lost its format is a number of days.
            return _durations(values)
        if self._kinds <= {"number", "boolean"} and not (self._words and self._request.is_passthrough(self.name)):
            return _whole_if_possible(pa.array(self._numbers, from_pandas=True))
        return None

    @cached_property
    def _numbers(self) -> Array:
        return np.array([cell if isinstance(cell, int | float) else np.nan for cell in self._cells], float)

    @cached_property
    def _as_text(self) -> pa.Array:
        return pa.array(map(shown, self._cells), pa.string())

    @cached_property
    def _is_number(self) -> Array:
        return np.array([type(cell) in (int, float) for cell in self._cells])

    @cached_property
    def _other_cells(self) -> pa.Array:
        return pc.if_else(self._is_number, "", self._as_text)

    def profile(self, date_format: str | None) -> Profile:
        """The column's profile: that of its text cells, with its number cells added to the counts."""
        if self._request.is_passthrough(self.name):
            return Profile.of(self._as_text, self.name, self._request, date_format)
        numbers = Counter(dict.fromkeys(_AS_NUMBER_CELLS, int(self._is_number.sum())))
        return Profile.of(self._other_cells, self.name, self._request, date_format) + Profile(numbers)

    def checked(self, converter: Converter, profile: Profile) -> Converter:
        """The converter, with any error or note that only the cells' own types reveal."""
        has_numbers = self._is_number.any()
        is_numeric = pa.types.is_integer(converter.kind) or pa.types.is_floating(converter.kind)
        percent = profile.firsts.get("unit %")
        if has_numbers and is_numeric and percent:
            # A cell that is shown as 5% holds 0.05, and the text 5% is read as 5.
            error = f"column {self.name!r} holds the text {percent} among numbers; type it in again as a number"
            return Converter(pa.string(), error=error)
        if has_numbers and converter.date_format:
            number = shown(self._cells[int(np.argmax(self._is_number))])
            return Converter(
                pa.string(), error=f"column {self.name!r} holds {number} among dates; give it a date's format"
            )
        if self._keeps_na(converter):
            remedy = f"if it stands for a missing value, give {option('missing')} with the column and that text"
            return converter._replace(note=f"the text 'NA' in column {self.name!r} is read as a level; {remedy}")
        return converter

    def _keeps_na(self, converter: Converter) -> bool:
        """Whether NA is a level. A workbook leaves a missing cell empty, so among words NA is likely a region."""
        is_plain_text = pa.types.is_string(converter.kind) and not (
            converter.error or converter.is_code or converter.verbatim
        )
        return (
            is_plain_text
            and "NA" in self._words
            and any(word[0].isalpha() and not _is_missing(word) for word in self._words)
        )

    def values(self, converter: Converter) -> pa.Array:
        """The column's values under this converter. Its number cells are taken as they are."""
        if self._keeps_na(converter):
            is_na = pc.equal(pc.utf8_trim_whitespace(self._as_text), "NA")
            return converter.values(pc.if_else(is_na, f"NA{QUOTED}", self._as_text))
        if not (pa.types.is_integer(converter.kind) or pa.types.is_floating(converter.kind)):
            return converter.values(self._as_text)
        if not self._is_number.any():
            return converter.values(self._other_cells)
        of_text = converter._replace(kind=pa.float64()).values(self._other_cells)
        return _whole_if_possible(pc.if_else(self._is_number, self._numbers, of_text))


def _durations(values: list[Any]) -> pa.Array | None:
    days = [cell / timedelta(days=1) if isinstance(cell, timedelta) else cell for cell in values]
    milliseconds = np.rint(np.array(days, float) * 86_400_000)
    if (np.abs(milliseconds) >= 2**62).any():
        return None
    return pa.array(milliseconds, from_pandas=True).cast(pa.int64()).cast(pa.duration("ms"))


def _whole_if_possible(column: pa.Array) -> pa.Array:
    """The column as integers if all its values are whole, since a workbook stores every number as a float."""
    whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))
    return column.cast(pa.int64()) if pc.all(whole).as_py() else column
