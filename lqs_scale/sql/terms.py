"""A model's terms in SQL."""

import math
from functools import reduce
from itertools import pairwise
from operator import mul

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigvalsh_tridiagonal
from sqlglot import exp

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.model.formula import CALENDAR, FUNCTIONS, OPERATORS, WEEKDAYS, Factor
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Categorical, Design, Numeric, Term
from lqs_scale.sql.arithmetic import Arithmetic, call, case, total
from lqs_scale.sql.columns import Columns
from lqs_scale.sql.dialects import Dialect, Sql

_MOST_NODES = 20_000
"""Limits one factor's expression. A function repeats its operand to test it, so nesting makes that grow quickly."""
_LEVEL_DIGITS = 15
"""A computed level is named by so many digits."""


class Terms:
    """Builds each term's expression. A term is undefined wherever a factor of it is, even if its coefficient is 0."""

    def __init__(self, model: FitRecord, dialect: Dialect) -> None:
        self._arithmetic = Arithmetic(dialect)
        self._number = self._arithmetic.number
        self.columns = Columns(model, dialect)
        self._values: dict[Factor, Sql] = {}

    def value(self, factor: Factor) -> Sql:
        """The expression for a factor's value in each row, as `Factor.values` computes it."""
        if factor not in self._values:
            stack: list[Sql | float] = []
            for kind, what in factor.steps:
                stack.append(self._called(str(what), stack) if kind == "call" else self._read(kind, what, factor.zone))
                if not isinstance(stack[-1], float) and sum(1 for _ in stack[-1].walk()) > _MOST_NODES:
                    raise InputError(f"{factor.label!r} is too deeply nested for SQL; make a column of its inner part")
            self._values[factor] = self._as_sql(stack[0])
        return self._values[factor]

    def _read(self, kind: str, what: str | float, zone: str | None) -> Sql | float:
        if kind == "number":
            return float(what)
        if kind in CALENDAR:
            return self.columns.calendar(str(what), kind, zone)
        return self.columns.days(str(what)) if kind == "days" else self.columns.numbers(str(what))

    def _called(self, name: str, stack: list[Sql | float]) -> Sql | float:
        """Take the operands off the stack. What depends on no column is worked out here."""
        operands = [stack.pop() for _ in range(1 if name in FUNCTIONS else 2)][::-1]
        if all(isinstance(operand, float) for operand in operands):
            with np.errstate(all="ignore"):
                values = [np.array(operand) for operand in operands]
                return float(FUNCTIONS[name](*values) if name in FUNCTIONS else OPERATORS[name](*values))
        if name in FUNCTIONS:
            return self._arithmetic.function(name, self._as_sql(operands[0]))
        a, b = operands
        return self._arithmetic.operator(name, self._as_sql(a), self._as_sql(b), b if isinstance(b, float) else None)

    def _as_sql(self, operand: Sql | float) -> Sql:
        return self._number(operand) if isinstance(operand, float) else operand

    def weighted(self, parts: list[Term], coefficients: Array) -> Sql:
        """The sum of a term's columns, each times its coefficient."""
        table = coefficients.reshape([len(part.names) for part in parts], order="F")
        # With the levels outermost, a row is multiplied by its own level's coefficients alone.
        order = sorted(range(len(parts)), key=lambda k: (not parts[k].is_categorical, len(parts[k].names)))
        return self._nested([parts[k] for k in order], table.transpose(order))

    def _nested(self, parts: list[Term], table: Array) -> Sql:
        """The sum of an interaction's columns times their coefficients. `table` holds those, with an axis per part."""
        if not parts:
            return self.coefficient(table[()])
        first, *rest = parts
        if isinstance(first, Categorical):
            padded = np.concatenate([np.zeros((first.first, *table.shape[1:])), table])
            return self._by_level(first, [self._of_a_level(rest, padded[k, ...]) for k in range(len(padded))])
        assert isinstance(first, Numeric)
        if not rest and table.dtype != object:
            return self._combination(first.factor, table)
        return total([self._column_of(first, k) * self._nested(rest, table[k, ...]) for k in range(len(table))])

    def _of_a_level(self, parts: list[Term], table: Array) -> Sql | None:
        """As `_nested`, but None if all the coefficients are NaN."""
        is_empty = all(isinstance(value, float) and math.isnan(value) for value in table.flat)
        return None if is_empty else self._nested(parts, table)

    def coefficient(self, value: float | Sql) -> Sql:
        """A number as a literal. An expression stays as it is."""
        return self._number(value) if isinstance(value, float) else value

    def one_among(self, parts: list[Categorical], chosen: Array) -> Sql:
        """1 in a row whose combination of levels is chosen, and else null. `chosen` has an axis for each part."""
        if not parts:
            return self._number(1)
        first, *rest = parts
        return self._by_level(first, [self.one_among(rest, some) if some.any() else None for some in chosen])

    def column_at(self, design: Design, place: int) -> Sql:
        """The model column at this place in β."""
        for parts, (_, span) in zip(design.coded_terms, design.parts, strict=True):
            if span.start <= place < span.stop:
                places = np.unravel_index(place - span.start, [len(part.names) for part in parts], order="F")
                return reduce(mul, (self._column_of(part, int(k)) for part, k in zip(parts, places, strict=True)))
        return self._number(1)

    def _column_of(self, part: Term, place: int) -> Sql:
        if isinstance(part, Categorical):
            return case([(self._has_level(part, part.levels[part.first + place]), self._number(1))], self._number(0))
        assert isinstance(part, Numeric)
        if part.factor.kind == "number":
            return self.value(part.factor)
        return self._combination(part.factor, np.eye(part.factor.size)[place])

    def _by_level(self, part: Categorical, values: list[Sql | None]) -> Sql:
        """The value of the row's level, or null if it has none of them."""
        pairs = [(level, value) for level, value in zip(part.levels, values, strict=True) if value is not None]
        if part.factor.steps[-1][0] not in CALENDAR:
            return case([(self._has_level(part, level), value) for level, value in pairs])
        chosen = case([(self._number(_value_of(level)), value) for level, value in pairs])
        chosen.set("this", self.value(part.factor).copy())
        return chosen

    def _has_level(self, part: Categorical, level: str) -> Sql:
        factor = part.factor
        if factor.is_plain:
            return self.columns.has_level(part, level)
        value = _value_of(level)
        tolerance = abs(value) * 10.0 ** (1 - _LEVEL_DIGITS) / 2
        return call("abs", self.value(factor) - self._number(value)) <= self._number(tolerance)

    def _combination(self, factor: Factor, coefficients: Array) -> Sql:
        x = self.value(factor)
        if factor.kind == "poly":
            return self._orthogonal(x, factor.learned, coefficients)
        if factor.kind == "bs":
            return self._spline(x, factor, coefficients)
        return self._by_horner(x, coefficients) * x

    def _by_horner(self, x: Sql, coefficients: Array) -> Sql:
        """The polynomial c₀ + c₁x + c₂x² + …, by Horner's rule."""
        value = self._number(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            value = self._number(coefficient) + value * x
        return value

    def _orthogonal(self, x: Sql, learned: tuple[float, ...], coefficients: Array) -> Sql:
        """Each polynomial is written as a product over its roots, which loses no digits as a sum of powers would.

        The roots are the eigenvalues of the recurrence's matrix (Golub and Welsch, 1969).
        """
        centres = np.array(learned[: len(coefficients)])
        norms = np.array(learned[len(coefficients) :])
        terms = []
        for degree in np.flatnonzero(coefficients if coefficients.any() else [1]) + 1:
            roots = eigvalsh_tridiagonal(centres[:degree] - centres[0], norms[1:degree]) + centres[0]
            pairs = zip(roots, norms[1:], strict=False)
            factors = [self._arithmetic.ratio(x - self._number(root), self._number(norm)) for root, norm in pairs]
            terms.append(reduce(mul, factors, self._number(coefficients[degree - 1] / norms[0])))
        return total(terms)

    def _spline(self, x: Sql, factor: Factor, coefficients: Array) -> Sql:
        """A spline as one polynomial between each two knots, expanded round their midpoint. The outer two extend."""
        degree = factor.degree
        curve = BSpline(np.pad(factor.learned, degree, mode="edge"), np.append(0, coefficients), degree)
        pieces = []
        for left, right in pairwise(np.unique(factor.learned)):
            middle = (left + right) / 2
            taylor = np.array([curve(middle, order) / math.factorial(order) for order in range(degree + 1)])
            pieces.append((x < self._number(right), self._by_horner(exp.paren(x - self._number(middle)), taylor)))
        *inner, (_, last) = pieces
        return case(inner, last) if inner else last


def _value_of(level: str) -> float:
    """The number behind the name of a computed level, such as 1 for "Mon"."""
    return WEEKDAYS.index(level) + 1 if level in WEEKDAYS else float(level)
