"""Arithmetic in SQL that agrees with NumPy's. Where NumPy gives NaN or infinity, a database may raise an error."""

import math
import sys
from collections.abc import Sequence

from sqlglot import exp

from lqs_scale.sql.dialects import Dialect, Sql

_COMPARISONS = {"<": exp.LT, "<=": exp.LTE, ">": exp.GT, ">=": exp.GTE, "==": exp.EQ, "!=": exp.NEQ}
_LOG_BASES = {"log2": 2, "log10": 10}
_MOST_ADDED_IN_A_ROW = 40
"""Longer sums are taken in groups, since databases limit the depth of an expression."""
_LARGEST_EXPONENT = math.log(sys.float_info.max)
_LEAST_EXPONENT = math.log(sys.float_info.min)


def call(name: str, *operands: Sql) -> Sql:
    """A function that has this name in the dialect at hand."""
    return exp.Anonymous(this=name.upper(), expressions=[operand.copy() for operand in operands])


def case(branches: Sequence[tuple[Sql, Sql]], otherwise: Sql | None = None) -> Sql:
    """The value of the first branch whose condition holds. Without one it is null, unless `otherwise` says."""
    ifs = [exp.If(this=condition.copy(), true=value.copy()) for condition, value in branches]
    return exp.Case(ifs=ifs, default=otherwise and otherwise.copy())


def total(terms: Sequence[Sql]) -> Sql:
    """The sum of one term or more."""
    if len(terms) > _MOST_ADDED_IN_A_ROW:
        firsts = range(0, len(terms), _MOST_ADDED_IN_A_ROW)
        return total([exp.Paren(this=total(terms[first : first + _MOST_ADDED_IN_A_ROW])) for first in firsts])
    added = terms[0].copy()
    for term in terms[1:]:
        added = exp.Add(this=added, expression=term.copy())
    return added


def as_double(value: Sql) -> Sql:
    """The value cast to float64, so that no division is one of integers."""
    return exp.Cast(this=value.copy(), to=exp.DataType.build("DOUBLE"))


def _with_exponent(value: float) -> str:
    digits = repr(float(value)).removesuffix(".0")
    return digits if "e" in digits else f"{digits}e0"


class Arithmetic:
    """Builds arithmetic in one dialect. Every value is a float64, and both null and NaN mean undefined."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._infinity = dialect.filled(dialect.infinity)
        self._zero = self.number(0)

    def number(self, value: float) -> Sql:
        """A literal that the database reads back as the same float64."""
        if math.isnan(value):
            return as_double(exp.Null())
        literal = exp.Literal.number(_with_exponent(abs(value)))
        size = self._infinity.copy() if math.isinf(value) else self._dialect.filled(self._dialect.number, x=literal)
        return exp.Neg(this=size) if value < 0 else size

    def digits(self, value: float) -> str:
        """The text of such a literal, for a table of many."""
        return _with_exponent(value) if math.isfinite(value) else str(self.number(value).sql(self._dialect.name))

    def is_finite(self, x: Sql) -> Sql:
        """The condition |x| < ∞. NaN fails it, whether the database sorts NaN last or compares it with nothing."""
        return call("abs", x) < self._infinity

    def where_finite(self, x: Sql, value: Sql) -> Sql:
        """The value, or null unless x is finite."""
        return case([(self.is_finite(x), value)])

    def if_finite(self, x: Sql) -> Sql:
        """x, or null unless it is finite."""
        if self._dialect.null_if_nan == ":x":
            # Where there is no NaN, this needs x only once.
            return call("nullif", call("nullif", x, self._infinity), -self._infinity)
        return self.where_finite(x, x)

    def function(self, name: str, x: Sql) -> Sql:
        """One of a formula's functions."""
        if name == "negative":
            return -x
        if name == "abs":
            return call(name, x)
        if name in ("sin", "cos"):
            return self.where_finite(x, call(name, x))
        if name == "sqrt":
            return case([(x >= self._zero, call(name, x))])
        if name == "exp":
            return self._exponential(x)
        return self._logarithm(name, self.number(1) + x if name == "log1p" else x)

    def _exponential(self, x: Sql) -> Sql:
        overflows = self._null_if_nan(x) > self.number(_LARGEST_EXPONENT)
        return case([(overflows, self._infinity), (x < self.number(_LEAST_EXPONENT), self._zero)], call("exp", x))

    def _logarithm(self, name: str, x: Sql) -> Sql:
        value = call(name if name in self._dialect.logarithms else "ln", x)
        if name in _LOG_BASES and name not in self._dialect.logarithms:
            value = self.ratio(value, self.number(math.log(_LOG_BASES[name])))
        return case([(x > self._zero, value), (x.eq(self._zero), self.number(-math.inf))])

    def operator(self, name: str, a: Sql, b: Sql, known_b: float | None = None) -> Sql:
        """One of a formula's operators. A second operand that is a known number needs fewer precautions."""
        if name in _COMPARISONS:
            holds = _COMPARISONS[name](this=exp.paren(a), expression=exp.paren(b))
            is_undefined = self._null_if_nan(a + b).is_(exp.Null())
            return case([(is_undefined, self.number(math.nan)), (holds, self.number(1))], self._zero)
        if name == "/":
            quotient = self.ratio(a, b)
            return quotient if known_b else case([(b.eq(self._zero), a * self._infinity)], quotient)
        if name == "^":
            return self._power(a, b, known_b)
        return {"+": a.__add__, "-": a.__sub__, "*": a.__mul__}[name](b)

    def ratio(self, a: Sql, b: Sql) -> Sql:
        """The quotient a / b of two floats, where b is known not to be 0."""
        quotient = a / b
        # This tells sqlglot that the operands need neither a cast nor a test for 0.
        quotient.set("typed", self._dialect.name in ("sqlite", "postgres"))
        return quotient

    def _power(self, a: Sql, b: Sql, known_b: float | None) -> Sql:
        power = call("power", a, b)
        if known_b is not None and known_b > 0 and known_b % 1 == 0:
            return self.where_finite(a, power)
        is_pole = exp.and_(a.eq(self._zero), b < self._zero)
        is_real = exp.or_(a >= self._zero, b.eq(call("floor", b)))
        return self.where_finite(a + b, case([(is_pole, self._infinity), (is_real, power)]))

    def _null_if_nan(self, x: Sql) -> Sql:
        return self._dialect.filled(self._dialect.null_if_nan, x=x)
