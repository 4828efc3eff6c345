"""The text of a filter as a tree. It is parsed by sqlglot, and anything outside a short list of forms is refused.

Each NOT is pushed down to the comparisons, by De Morgan's laws, which hold in SQL's logic of three values too. Above
them only AND and OR are left, and there "unknown" can be read as false.
"""

import operator
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from dateutil.relativedelta import relativedelta
from sqlglot import Dialect, exp
from sqlglot.errors import SqlglotError

from lqs_scale.core.errors import InputError, option

Literal = Decimal | str | bool | datetime | timedelta | None
"""A moment is in UTC, and has no zone."""


class Column(NamedTuple):
    """A column, as the user spelt it."""

    name: str


class Comparison(NamedTuple):
    """A column against another, or ordered against a literal."""

    column: str
    operator: str
    """The name of Arrow's function."""
    other: Column | Literal


class Membership(NamedTuple):
    """The column is, or is not, one of some literals. None of them is null."""

    column: str
    values: list[Literal]
    negated: bool


class NullTest(NamedTuple):
    """IS NULL, or IS NOT NULL."""

    column: str
    negated: bool


class Junction(NamedTuple):
    """AND or OR. Without parts, the first is true and the second false."""

    needs_all: bool
    parts: list[Any]


Leaf = Comparison | Membership | NullTest
Tree = Leaf | Junction
_NEVER = Junction(False, [])

_OPERATORS = {exp.EQ: "equal", exp.NEQ: "not_equal", exp.LT: "less", exp.GTE: "greater_equal"}
_OPERATORS |= {exp.GT: "greater", exp.LTE: "less_equal"}
_OPPOSITES = {"equal": "not_equal", "less": "greater_equal", "greater": "less_equal"}
_OPPOSITES |= {opposite: name for name, opposite in _OPPOSITES.items()}
_MIRRORED = {"less": "greater", "greater": "less", "less_equal": "greater_equal", "greater_equal": "less_equal"}
_IN_PYTHON = {"equal": operator.eq, "less": operator.lt, "greater": operator.gt}
_IN_PYTHON |= {"not_equal": operator.ne, "greater_equal": operator.ge, "less_equal": operator.le}
_UNITS = ("year", "month", "week", "day", "hour", "minute", "second")
_MOST_DIGITS = 400
_FORMS = (
    "compare columns with =, <, IN, BETWEEN or IS NULL, and join those by AND, OR and NOT; "
    "text and dates go in single quotes, and a name with spaces in double ones"
)


def parse(text: str) -> Tree:
    """The tree of a filter. `current_date` and `now()` are read once, here."""
    dialect = Dialect.get_or_raise("duckdb")
    try:
        statements = dialect.parser().parse_into(exp.Condition, dialect.tokenize(text), text)
        if len(statements) != 1 or statements[0] is None:
            raise _refusal(text)
        return _condition(statements[0], negated=False)
    except (SqlglotError, RecursionError, ArithmeticError) as error:
        raise _refusal(text) from error


def leaves(tree: Tree) -> Iterator[Leaf]:
    """The comparisons and tests in a tree."""
    if isinstance(tree, Junction):
        for part in tree.parts:
            yield from leaves(part)
    else:
        yield tree


def moment(text: str) -> datetime:
    """An ISO date or timestamp. Raises `ValueError` for any other text."""
    parsed = datetime.fromisoformat(text.strip())
    return parsed.astimezone(UTC).replace(tzinfo=None) if parsed.tzinfo else parsed


def _refusal(part: Any) -> InputError:
    text = part if isinstance(part, str) else part.sql("duckdb")
    return InputError(f"{option('where')} cannot use {text[:80]!r}; {_FORMS}")


def _condition(node: Any, negated: bool) -> Tree:
    match node:
        case exp.Paren():
            return _condition(node.this, negated)
        case exp.Not():
            return _condition(node.this, not negated)
        case exp.And() | exp.Or():
            parts = [_condition(part, negated) for part in node.flatten()]
            return Junction(isinstance(node, exp.And) != negated, parts)
        case exp.Between() if not node.args.get("symmetric"):
            ends = {"greater_equal": node.args["low"], "less_equal": node.args["high"]}
            return Junction(not negated, [_compared(node.this, name, end, negated) for name, end in ends.items()])
        case exp.In() if node.expressions:
            return _membership(node, negated)
        case exp.Is():
            return _test(node, negated != bool(node.args.get("negate")))
        case exp.Column() | exp.Boolean() | exp.Null():
            return _compared(node, "equal", exp.true(), negated)
    if type(node) not in _OPERATORS:
        raise _refusal(node)
    return _compared(node.this, _OPERATORS[type(node)], node.expression, negated)


def _compared(left_node: Any, name: str, right_node: Any, negated: bool) -> Tree:
    left, right = map(_operand, (left_node, right_node))
    name = _OPPOSITES[name] if negated else name
    if left is None or right is None:
        return _NEVER
    if not isinstance(left, Column):
        if isinstance(right, Column):
            return _compared(right_node, _MIRRORED.get(name, name), left_node, negated=False)
        if type(left) is not type(right):
            raise _refusal(left_node.parent or left_node)
        return Junction(_IN_PYTHON[name](left, right), [])
    if name in ("equal", "not_equal") and not isinstance(right, Column):
        return Membership(left.name, [right], name == "not_equal")
    return Comparison(left.name, name, right)


def _membership(node: exp.In, negated: bool) -> Tree:
    """NOT IN is never true if its list holds a null."""
    column = _operand(node.this)
    entries = list(map(_operand, node.expressions))
    values: list[Literal] = [entry for entry in entries if entry is not None and not isinstance(entry, Column)]
    if isinstance(column, Column) and len(values) == len(entries) and len(set(map(type, values))) == 1:
        return Membership(column.name, values, negated)
    return Junction(negated, [_compared(node.this, "equal", entry, negated) for entry in node.expressions])


def _test(node: exp.Is, negated: bool) -> Tree:
    column = _operand(node.this)
    if not isinstance(column, Column) or not isinstance(node.expression, exp.Null | exp.Boolean):
        raise _refusal(node)
    if isinstance(node.expression, exp.Null):
        return NullTest(column.name, negated)
    equals = Membership(column.name, [node.expression.this], negated)
    return Junction(False, [equals, NullTest(column.name, False)]) if negated else equals


def _operand(node: Any) -> Column | Literal:
    node = node.unnest() if isinstance(node, exp.Paren) else node
    if isinstance(node, exp.Column) and isinstance(node.this, exp.Identifier):
        return Column(".".join(part.name for part in node.parts))
    with suppress(ValueError, TypeError, OverflowError):
        value = _literal(node)
        if isinstance(value, relativedelta):
            return _duration(value)
        return value
    raise _refusal(node)


def _literal(node: Any) -> Any:
    """Raises `ValueError` or `TypeError` for what is not one."""
    now = datetime.now(UTC).replace(tzinfo=None)
    match node:
        case exp.Paren():
            return _literal(node.this)
        case exp.Null():
            return None
        case exp.Boolean():
            return node.this
        case exp.Literal() if node.is_string:
            return node.this
        case exp.Literal() if abs(Decimal(node.this).adjusted()) < _MOST_DIGITS:
            return Decimal(node.this)
        case exp.Neg() if isinstance(_literal(node.this), Decimal):
            return _literal(node.this).copy_negate()
        case exp.CurrentDate() if not node.this:
            return datetime.combine(now, time())
        case exp.CurrentTimestamp():
            return now
        case exp.Anonymous() if node.name.lower() == "now" and not node.expressions:
            return now
        case exp.Cast() if node.this.is_string and node.to.is_type(*exp.DataType.TEMPORAL_TYPES):
            parsed = moment(node.this.name)
            return datetime.combine(parsed, time()) if node.to.is_type("date") else parsed
        case exp.Interval() if node.text("unit").lower().rstrip("s") in _UNITS:
            amount: dict[str, Any] = {f"{node.text('unit').lower().rstrip('s')}s": int(node.this.name)}
            return relativedelta(**amount)
        case exp.Add() | exp.Sub():
            return _shifted(_literal(node.this), _literal(node.expression), -1 if isinstance(node, exp.Sub) else 1)
    raise ValueError


def _shifted(start: Any, step: Any, sign: int) -> datetime:
    """A moment, moved by an interval or by a whole number of days."""
    if isinstance(step, Decimal) and step == int(step):
        step = relativedelta(days=int(step))
    if not (isinstance(start, datetime) and isinstance(step, relativedelta)):
        raise TypeError
    return start + sign * step


def _duration(interval: relativedelta) -> timedelta:
    if interval.years or interval.months:
        raise ValueError
    return datetime(2000, 1, 1) + interval - datetime(2000, 1, 1)
