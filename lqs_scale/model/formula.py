"""A formula as plain data: arithmetic on columns as a list of steps, and what was learned from the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.model.naming import MISSING, Labels

Step = tuple[str, str | float]
"""A step of a stack machine: ("number", 2.0), ("column", name), ("days", name), ("month", name) or ("call", "log")."""


def _comparing(test: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    return lambda a, b: np.where(np.isnan(a + b), np.nan, test(a, b))


FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "negative")
}
OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    # A missing value to the power 0 stays missing.
    "^": lambda a, b: np.power(a, b) + 0 * (a + b),
    "<": _comparing(np.less),
    "<=": _comparing(np.less_equal),
    ">": _comparing(np.greater),
    ">=": _comparing(np.greater_equal),
    "==": _comparing(np.equal),
    "!=": _comparing(np.not_equal),
}
CALENDAR = ("year", "month", "weekday", "hour")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class ChunkLike(Protocol):
    """Some rows of a table."""

    def __len__(self) -> int: ...

    def numbers(self, column: str) -> Array:
        """float64, with NaN where a value is missing."""

    def days(self, column: str) -> Array:
        """A duration in days, or a moment in days since 1970."""

    def calendar(self, column: str, part: str, zone: str | None) -> Array:
        """The year, the month, the weekday from 1 for Monday, or the hour."""

    def labels(self, column: str) -> Labels:
        """The distinct values, and each row's place among them."""


@dataclass(frozen=True)
class Factor:
    """One variable of a model: a column, or a function of columns."""

    label: str
    steps: tuple[Step, ...]
    kind: Literal["number", "levels", "poly", "powers", "bs"] = "number"
    size: int = 1
    """How many columns a polynomial or a spline makes."""
    degree: int = 3
    reference: str | None = None
    learned: tuple[float, ...] = ()
    """A spline's knots, its two ends included; or an orthogonal polynomial's centres and then its norms."""
    zone: str | None = None
    """The time zone in which a moment's hour, weekday, month and year are read."""

    @staticmethod
    def of(column: str, kind: Literal["number", "levels"] = "number", is_date: bool = False) -> "Factor":
        """A column as it stands."""
        return Factor(column, (("days" if is_date else "column", column),), kind)

    @cached_property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return list(dict.fromkeys(str(name) for kind, name in self.steps if kind not in ("number", "call")))

    @property
    def is_plain(self) -> bool:
        """Whether its values are a column as it stands."""
        return len(self.steps) == 1 and self.steps[0][0] in ("column", "days")

    def renamed(self, names: dict[str, str]) -> "Factor":
        """A copy that reads its columns under these other names."""
        steps = ((kind, v if kind in ("number", "call") else names.get(str(v), v)) for kind, v in self.steps)
        return replace(self, steps=tuple(steps))

    def values(self, chunk: ChunkLike) -> Array:
        """Its value in each row. NaN or infinite where it is undefined."""
        stack: list[Array] = []
        with np.errstate(all="ignore"):
            for kind, what in self.steps:
                if kind == "number":
                    stack.append(np.array(what))
                elif kind in CALENDAR:
                    stack.append(chunk.calendar(str(what), kind, self.zone))
                elif kind != "call":
                    stack.append((chunk.days if kind == "days" else chunk.numbers)(str(what)))
                elif what in FUNCTIONS:
                    stack[-1] = FUNCTIONS[str(what)](stack[-1])
                else:
                    stack[-2:] = [OPERATORS[str(what)](*stack[-2:])]
        return stack[0] if stack[0].ndim else np.full(len(chunk), stack[0])

    def labels(self, chunk: ChunkLike) -> Labels:
        """Its distinct values, and each row's place among them."""
        if self.is_plain:
            return chunk.labels(self.columns[0])
        values = self.values(chunk)
        distinct = np.unique(values[np.isfinite(values)]) + 0.0
        names = [WEEKDAYS[int(v) - 1] if self.steps[-1][0] == "weekday" else f"{v:.15g}" for v in distinct]
        return Labels(names, np.where(np.isfinite(values), np.searchsorted(distinct, values), MISSING))

    def ordered(self, levels: Sequence[str]) -> tuple[str, ...]:
        """A column's levels are sorted as text, and computed ones as numbers. The reference comes first."""
        by_value = WEEKDAYS.index if self.steps[-1][0] == "weekday" else float
        rising = sorted(levels) if self.is_plain else sorted(levels, key=by_value)
        return tuple(sorted(rising, key=lambda level: level != self.reference))

    def is_sound(self) -> bool:
        """Whether it can be evaluated, as one from a damaged file may not."""
        wanted = {"poly": 2 * self.size + 1, "bs": self.size - self.degree + 2}.get(self.kind, 0)
        learned = np.array(self.learned)
        if not _leaves_one_value(self.steps) or len(learned) != wanted or not 0 < self.size <= 1000:
            return False
        if self.kind == "bs":
            return 0 < self.degree <= self.size and bool((np.diff(learned) >= 0).all() and learned[0] < learned[-1])
        return bool((learned[self.size :] > 0).all())


def _leaves_one_value(steps: Sequence[Step]) -> bool:
    """Whether every step is known and finds its operands on the stack, and one value is left at the end."""
    depth = 0
    for kind, what in steps:
        if isinstance(what, str) == (kind == "number"):
            return False
        if kind in ("number", "column", "days", *CALENDAR):
            depth += 1
        elif kind == "call" and what in OPERATORS:
            depth -= 1
        elif kind != "call" or what not in FUNCTIONS:
            return False
        if depth < 1:
            return False
    return depth == 1


@dataclass(frozen=True)
class Formula:
    """A response, and the factors and terms that explain it."""

    text: str
    response: Factor
    factors: tuple[Factor, ...]
    terms: tuple[tuple[str, ...], ...]
    """Each is the labels of the factors that it multiplies."""
    offsets: tuple[Factor, ...] = ()

    @property
    def variables(self) -> tuple[Factor, ...]:
        """Every factor, the response first."""
        return (self.response, *self.factors, *self.offsets)

    def mapped(self, change: Callable[[Factor], Factor]) -> "Formula":
        """The formula with each of its variables changed."""
        factors = tuple(map(change, self.factors))
        offsets = tuple(map(change, self.offsets))
        return replace(self, response=change(self.response), factors=factors, offsets=offsets)
