"""A filter's literals in the types of the columns that they are compared with."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.core.options import as_number
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import is_integer, is_numeric, is_text
from lqs_scale.data.dates import TICKS_PER_SECOND
from lqs_scale.data.filtering import syntax
from lqs_scale.data.filtering.conditions import (
    ALWAYS,
    NEVER,
    Among,
    Bounds,
    Condition,
    IsNull,
    Joined,
    OnMarkedNumbers,
    Operand,
    Ordered,
    TwoColumns,
)
from lqs_scale.data.source import ColumnHints, Shard, is_among, matching_name
from lqs_scale.data.text.marks import marks_among_numbers

Marks = Mapping[str, Sequence[str]]
_MICROSECOND = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1)
_TYPES_OF_TEXT = {Decimal: pa.float64(), bool: pa.bool_(), datetime: pa.timestamp("us")}
"""How a column of text is read, beside a literal of each type."""


@dataclass(frozen=True)
class RowFilter:
    """The option `where`, parsed."""

    text: str
    tree: syntax.Tree

    @staticmethod
    def of(text: str) -> "RowFilter":
        """Refuses text that is no filter."""
        return RowFilter(text, syntax.parse(text))

    @property
    def names(self) -> list[str]:
        """The columns that it may judge runs of rows by, as the user spelt them."""
        return [leaf.column for leaf in syntax.leaves(self.tree)]

    @property
    def quantities(self) -> list[str]:
        """The columns that it does more with than match them against texts, so that their types matter."""
        names = []
        for leaf in syntax.leaves(self.tree):
            if isinstance(leaf, syntax.Comparison) or not all(map(_is_a_word, _literals(leaf))):
                names += _columns_of(leaf)
        return names

    def marks_in(self, shards: Sequence[Shard], schema: pa.Schema, request: ColumnHints) -> Marks:
        """The marks of each column of text that holds numbers, among those that the filter may read so."""
        leaves = filter(_may_read_numbers, syntax.leaves(self.tree))
        names = [name for leaf in leaves for name in _columns_of(leaf)]
        fields = [field for field in schema if is_among(field.name, names) and not request.is_category(field.name)]
        texts = [field.name for field in fields if is_text(field.type) and not pa.types.is_dictionary(field.type)]
        found = {name: marks_among_numbers(shards, name, request) for name in texts}
        return {name: (*marks, *request.marks_of(name)) for name, marks in found.items() if marks}

    def bound(self, schema: pa.Schema, column_errors: Mapping[str, str], marks: Marks) -> Condition:
        """The filter for a table of this schema, some of whose columns cannot be read."""
        condition = _bound(self.tree, schema, marks, lenient=False)
        for name in condition.columns:
            if name in column_errors:
                raise InputError(column_errors[name])
        return condition

    def may_match(self, constants: Mapping[str, pa.Array], runs: int) -> Array:
        """Which of some runs of rows may match, given only columns that have one value in each run."""
        schema = pa.schema({name: one.type for name, one in constants.items()})
        condition = _bound(self.tree, schema, {}, lenient=True)
        return condition.judge({name: Bounds.of_constants(one) for name, one in constants.items()}, runs).may_match

    def nothing_matches(self, name: str) -> InputError:
        """The error for a table of this name of which no row is left."""
        return InputError(f"no rows of {name} match {option('where')} {self.text!r}; check the filter and the data")


def _literals(leaf: syntax.Leaf) -> list[Any]:
    if isinstance(leaf, syntax.Comparison):
        return [leaf.other]
    return leaf.values if isinstance(leaf, syntax.Membership) else []


def _columns_of(leaf: syntax.Leaf) -> list[str]:
    return [leaf.column, *(other.name for other in _literals(leaf) if isinstance(other, syntax.Column))]


def _may_read_numbers(leaf: syntax.Leaf) -> bool:
    """Equality with a text, such as x <> '..', is always that of texts."""
    texts = [literal for literal in _literals(leaf) if isinstance(literal, str)]
    return not texts or (isinstance(leaf, syntax.Comparison) and as_number(texts[0]) is not None)


def _is_a_word(literal: Any) -> bool:
    """Whether it is text, and no date."""
    if isinstance(literal, str) and "-" in literal:
        with suppress(ValueError):
            literal = syntax.moment(literal)
    return isinstance(literal, str)


def _bound(tree: syntax.Tree, schema: pa.Schema, marks: Marks, lenient: bool) -> Condition:
    """If it is `lenient`, a part that does not suit the schema counts as true, which can only let more rows match."""
    if isinstance(tree, syntax.Junction):
        return Joined(tree.needs_all, [_bound(part, schema, marks, lenient) for part in tree.parts])
    try:
        return _marked_leaf(tree, schema, marks)
    except InputError:
        if lenient:
            return ALWAYS
        raise


def _marked_leaf(leaf: syntax.Leaf, schema: pa.Schema, marks: Marks) -> Condition:
    names = [_field(name, schema).name for name in _columns_of(leaf)]
    own = {name: marks[name] for name in names if name in marks}
    if not (own and _may_read_numbers(leaf)):
        return _leaf(leaf, schema)
    as_numbers = pa.schema(field.with_type(pa.float64()) if field.name in own else field for field in schema)
    return OnMarkedNumbers(_leaf(leaf, as_numbers), own)


def _leaf(leaf: syntax.Leaf, schema: pa.Schema) -> Condition:
    field = _field(leaf.column, schema)
    if isinstance(leaf, syntax.NullTest):
        return IsNull(field.name, leaf.negated)
    if isinstance(leaf, syntax.Comparison) and isinstance(leaf.other, syntax.Column):
        return _two_columns(field, leaf.operator, _field(leaf.other.name, schema))
    if pa.types.is_null(field.type):
        return NEVER
    literals = _literals(leaf)
    operand = Operand(field.name, _compared_as(field.type, literals[0]))
    values = [_in_units_of(operand.kind, literal, field) for literal in literals]
    if isinstance(leaf, syntax.Membership):
        possible = [value for value in values if not isinstance(value, Fraction) or _is_value_of(operand.kind, value)]
        return Among(operand, _array(possible, operand.kind), leaf.negated)
    return _ordered(operand, leaf.operator, values[0])


def _field(name: str, schema: pa.Schema) -> pa.Field:
    found = matching_name(name, schema.names)
    if found is None:
        known = unknown("column", name, schema.names).template
        raise InputError(f"{option('where')} names an {known}. Text goes in single quotes")
    return schema.field(found)


def _compared_as(kind: pa.DataType, literal: Any = None) -> pa.DataType:
    """A type that holds all values of this one, and that Arrow can compare."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if is_text(kind):
        return _TYPES_OF_TEXT.get(type(literal), pa.large_string())
    if is_integer(kind):
        return kind if pa.types.is_uint64(kind) else pa.int64()
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return pa.decimal128(kind.precision, kind.scale)
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return pa.timestamp(getattr(kind, "unit", "ms"))
    return pa.float32() if pa.types.is_float16(kind) else kind


def _in_units_of(kind: pa.DataType, literal: Any, field: pa.Field) -> Any:
    """The literal as a value of this type. Where that counts whole steps, it is the exact number of them."""
    with suppress(ValueError, TypeError, ArithmeticError):
        if is_text(kind) and isinstance(literal, str):
            return literal
        if pa.types.is_boolean(kind):
            return literal
        if pa.types.is_timestamp(kind):
            since = (syntax.moment(literal) if isinstance(literal, str) else literal) - _EPOCH
            return Fraction(since // _MICROSECOND * TICKS_PER_SECOND[kind.unit], 10**6)
        if pa.types.is_duration(kind):
            return Fraction(literal // _MICROSECOND * TICKS_PER_SECOND[kind.unit], 10**6)
        if pa.types.is_floating(kind) and not math.isnan(float(literal)):
            with np.errstate(over="ignore"):
                return float(kind.to_pandas_dtype()(float(literal))) + 0.0
        if is_numeric(kind):
            number = {"true": 1, "false": 0}.get(str(literal).lower(), literal)
            return Fraction(Decimal(number)) * Fraction(10) ** getattr(kind, "scale", 0)
    shown = repr(literal) if isinstance(literal, str) else str(literal)
    raise InputError(
        f"{option('where')} cannot compare the column {field.name!r}, which holds {field.type}, with {shown}; "
        "give a value of that kind, and write a date as '2024-01-31'"
    )


def _range_of(kind: pa.DataType) -> range:
    if pa.types.is_decimal(kind):
        return range(1 - 10**kind.precision, 10**kind.precision)
    return range(2**64) if pa.types.is_uint64(kind) else range(-(2**63), 2**63)


def _is_value_of(kind: pa.DataType, steps: Fraction) -> bool:
    return steps.denominator == 1 and steps.numerator in _range_of(kind)


def _array(values: list[Any], kind: pa.DataType) -> pa.Array:
    if pa.types.is_decimal(kind):
        return pa.array([Decimal(f"{steps}e{-kind.scale}") for steps in values], kind)
    return pa.array([int(value) if isinstance(value, Fraction) else value for value in values], kind)


def _ordered(operand: Operand, operator: str, limit: Any) -> Condition:
    """A limit between two steps moves to one of them, so that x < 2.5 becomes x < 3."""
    if isinstance(limit, Fraction):
        limit = Fraction(math.ceil(limit) if operator in ("less", "greater_equal") else math.floor(limit))
        if not _is_value_of(operand.kind, limit):
            return IsNull(operand.name, negated=True) if (limit > 0) == operator.startswith("less") else NEVER
    return Ordered(operand, operator, _array([limit], operand.kind)[0])


def _two_columns(left: pa.Field, operator: str, right: pa.Field) -> Condition:
    kinds = [_compared_as(field.type) for field in (left, right)]
    # Beside a typed column, text is read as its kind of value.
    typed = [kind for kind in kinds if not is_text(kind)]
    if kinds[0] == kinds[1] and not pa.types.is_nested(kinds[0]):
        common = kinds[0]
    elif all(map(is_numeric, typed)):
        common = pa.float64() if any(map(pa.types.is_floating, typed)) else pa.decimal256(76, 38)
    elif all(map(pa.types.is_timestamp, typed)):
        common = max([*typed, pa.timestamp("us")], key=lambda kind: TICKS_PER_SECOND[kind.unit])
    else:
        raise InputError(
            f"{option('where')} cannot compare the column {left.name!r}, which holds {left.type}, with {right.name!r}, "
            f"which holds {right.type}; compare columns of one kind"
        )
    return TwoColumns(Operand(left.name, common), operator, Operand(right.name, common))
