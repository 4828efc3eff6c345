"""A filter on typed columns. It picks rows, and it judges runs of rows by the range of their values alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import MISSING_NUMBER, trimmed, without
from lqs_scale.data.chunks import Chunk, is_numeric, is_text, numbers
from lqs_scale.data.dates import from_iso


class Bounds(NamedTuple):
    """What is known of one column in each of some runs of rows, such as files or row groups."""

    low: pa.Array
    high: pa.Array
    """No value lies outside these two. Null means unknown."""
    may_have_nulls: Array
    may_have_values: Array

    @staticmethod
    def of_constants(values: pa.Array) -> "Bounds":
        """Those of runs that each have one value."""
        is_null = _flags(values.is_null())
        return Bounds(values, values, is_null, ~is_null)


class Verdict(NamedTuple):
    """For each run of rows, whether any of them may match, and whether all are sure to."""

    may_match: Array
    must_match: Array

    @staticmethod
    def open(runs: int) -> "Verdict":
        """Nothing is known."""
        return Verdict(np.ones(runs, bool), np.zeros(runs, bool))


class Condition(Protocol):
    """Something that is true of some rows."""

    @property
    def columns(self) -> list[str]:
        """Those that it reads."""

    def holds(self, batch: pa.RecordBatch) -> Array:
        """For each row, whether it is true. A column that the batch lacks is null."""

    def judge(self, bounds: Mapping[str, Bounds], runs: int) -> Verdict:
        """What these bounds imply. They may be of only some columns."""


@dataclass(frozen=True)
class Operand:
    """A column, and the type in which it is compared."""

    name: str
    kind: pa.DataType

    def of_rows(self, batch: pa.RecordBatch) -> pa.Array:
        """The rows' values in that type."""
        has_it = self.name in batch.schema.names
        return self._converted(batch.column(self.name)) if has_it else pa.nulls(len(batch), self.kind)

    def of_runs(self, bounds: Bounds) -> Bounds:
        """The bounds in that type."""
        low = bounds.low
        high = bounds.high
        if is_text(low.type) and not is_text(self.kind):
            # Texts are not in the order of the numbers that they spell.
            low = high = pc.if_else(pc.equal(low, high), low, None)
        # Statistics do not count NaN.
        may_have_nulls = bounds.may_have_nulls | pa.types.is_floating(bounds.low.type)
        return Bounds(self._converted(low), self._converted(high), may_have_nulls, bounds.may_have_values)

    def _converted(self, values: pa.Array) -> pa.Array:
        """NaN and the mark of a missing number become null, and −0 becomes 0."""
        values = values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
        try:
            if is_text(values.type) and pa.types.is_timestamp(self.kind):
                values = from_iso(values.cast(pa.string()), self.name)
            if is_text(values.type) and is_numeric(self.kind):
                values = without(trimmed(values.cast(pa.string())), MISSING_NUMBER)
            if pa.types.is_decimal(values.type) and pa.types.is_floating(self.kind):
                values = pa.array(numbers(values), from_pandas=True)
            values = values.cast(self.kind, safe=is_text(values.type) or not pa.types.is_floating(self.kind))
        except pa.ArrowException as error:
            raise InputError(
                f"{option('where')} cannot read the column {self.name!r} as {self.kind} ({first_line(error)}); "
                f"name a mark of a missing number in {option('missing')}, or compare words with text in single quotes"
            ) from error
        if pa.types.is_floating(self.kind):
            return pc.if_else(pc.is_nan(values), None, pc.add(values, pa.scalar(0, self.kind)))
        return values


@dataclass(frozen=True)
class Ordered:
    """The column lies on one side of a limit."""

    operand: Operand
    operator: str
    limit: pa.Scalar

    @property
    def columns(self) -> list[str]:
        """Its one column."""
        return [self.operand.name]

    def holds(self, batch: pa.RecordBatch) -> Array:
        """Null is on neither side."""
        return _flags(self._compared(self.operand.of_rows(batch)))

    def judge(self, bounds: Mapping[str, Bounds], runs: int) -> Verdict:
        """Some row may match if the better end of its run does, and all do if the worse end does."""
        if self.operand.name not in bounds:
            return Verdict.open(runs)
        own = self.operand.of_runs(bounds[self.operand.name])
        better, worse = (own.low, own.high) if self.operator.startswith("less") else (own.high, own.low)
        may_match = own.may_have_values & _flags(self._compared(better), unknown=True)
        return Verdict(may_match, ~own.may_have_nulls & _flags(self._compared(worse)))

    def _compared(self, values: pa.Array) -> pa.Array:
        return pc.call_function(self.operator, [values, self.limit])


@dataclass(frozen=True)
class Among:
    """The column has a value, and that is one of some, or none of them."""

    operand: Operand
    values: pa.Array
    negated: bool

    @property
    def columns(self) -> list[str]:
        """Its one column."""
        return [self.operand.name]

    def holds(self, batch: pa.RecordBatch) -> Array:
        """Null is neither among them nor outside."""
        own = self.operand.of_rows(batch)
        return _flags(own.is_valid()) & (_flags(pc.is_in(own, self.values)) != self.negated)

    def judge(self, bounds: Mapping[str, Bounds], runs: int) -> Verdict:
        """By whether a run's range holds any of the values, and whether it is just one of them."""
        if self.operand.name not in bounds:
            return Verdict.open(runs)
        own = self.operand.of_runs(bounds[self.operand.name])
        is_known = _flags(own.low.is_valid()) & _flags(own.high.is_valid())
        ranks = pc.rank(pa.concat_arrays([own.low, own.high, self.values]), tiebreaker="dense").to_numpy()
        low, high, wanted = np.split(ranks, [runs, 2 * runs])
        wanted = np.sort(wanted)
        holds_any = np.searchsorted(wanted, low) < np.searchsorted(wanted, high, side="right")
        none_is_among = is_known & ~holds_any
        all_are_among = is_known & holds_any & (low == high)
        sure, ruled_out = (none_is_among, all_are_among) if self.negated else (all_are_among, none_is_among)
        return Verdict(own.may_have_values & ~ruled_out, ~own.may_have_nulls & sure)


@dataclass(frozen=True)
class IsNull:
    """The column is null or NaN, or it is neither."""

    name: str
    negated: bool

    @property
    def columns(self) -> list[str]:
        """Its one column."""
        return [self.name]

    def holds(self, batch: pa.RecordBatch) -> Array:
        """It is never unknown."""
        if self.name not in batch.schema.names:
            return np.full(len(batch), not self.negated)
        return _flags(batch.column(self.name).is_null(nan_is_null=True)) != self.negated

    def judge(self, bounds: Mapping[str, Bounds], runs: int) -> Verdict:
        """By whether a run may have nulls and values."""
        if self.name not in bounds:
            return Verdict.open(runs)
        own = bounds[self.name]
        may_have_nulls = own.may_have_nulls | pa.types.is_floating(own.low.type)
        if self.negated:
            return Verdict(own.may_have_values, ~may_have_nulls)
        return Verdict(may_have_nulls, ~own.may_have_values)


@dataclass(frozen=True)
class TwoColumns:
    """One column against another."""

    left: Operand
    operator: str
    right: Operand

    @property
    def columns(self) -> list[str]:
        """Both."""
        return [self.left.name, self.right.name]

    def holds(self, batch: pa.RecordBatch) -> Array:
        """It is not true if either is null."""
        return _flags(pc.call_function(self.operator, [self.left.of_rows(batch), self.right.of_rows(batch)]))

    def judge(self, bounds: Mapping[str, Bounds], runs: int) -> Verdict:
        """No run is ruled out."""
        return Verdict.open(runs)


@dataclass(frozen=True)
class Joined:
    """All of some conditions, or any of them."""

    needs_all: bool
    parts: list[Condition]

    @property
    def columns(self) -> list[str]:
        """Those of all parts."""
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    def holds(self, batch: pa.RecordBatch) -> Array:
        """Without parts, "all" is true and "any" is false."""
        return self._joined([part.holds(batch) for part in self.parts], len(batch))

    def judge(self, bounds: Mapping[str, Bounds], runs: int) -> Verdict:
        """The parts' verdicts are joined as their truths are."""
        verdicts = [part.judge(bounds, runs) for part in self.parts]
        may_match = self._joined([one.may_match for one in verdicts], runs)
        return Verdict(may_match, self._joined([one.must_match for one in verdicts], runs))

    def _joined(self, flags: list[Array], count: int) -> Array:
        stacked = np.array(flags, bool).reshape(len(flags), count)
        return np.asarray(stacked.all(axis=0) if self.needs_all else stacked.any(axis=0))


@dataclass(frozen=True)
class OnMarkedNumbers:
    """A condition on numbers, some of whose columns are stored as text, with marks for the missing ones."""

    condition: Condition
    marks: Mapping[str, Sequence[str]]

    @property
    def columns(self) -> list[str]:
        """Those of the condition."""
        return self.condition.columns

    def holds(self, batch: pa.RecordBatch) -> Array:
        """A mark is null."""
        unmarked = Chunk(batch).without(self.marks)
        for place, name in enumerate(batch.schema.names):
            if name in self.marks:
                batch = batch.set_column(place, name, pa.array(unmarked.numbers(name)))
        return self.condition.holds(batch)

    def judge(self, bounds: Mapping[str, Bounds], runs: int) -> Verdict:
        """The statistics are those of the text, and say nothing of the numbers."""
        return Verdict.open(runs)


ALWAYS = Joined(True, [])
NEVER = Joined(False, [])


def _flags(truths: pa.Array, unknown: bool = False) -> Array:
    return truths.fill_null(unknown).to_numpy(zero_copy_only=False)
