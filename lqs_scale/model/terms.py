"""How a table's columns become the model's. Terms are plain data, shared by fit, score, report and the model file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from lqs_scale.core.problem import Array

T = TypeVar("T")
INTERCEPT = "(intercept)"
MAX_COEFFICIENTS = 1000
MAX_LEVELS = 500
"""The work grows with the cube of the coefficients, and a column with more levels is nearly always an ID."""
MISSING, UNSEEN = -1, -2


class Cells(Protocol):
    """Some rows of a table."""

    def numbers(self, column: str) -> Array:
        """float64, with NaN where a value is missing."""

    def codes(self, column: str, levels: Sequence[str]) -> Array:
        """Each row's place among the levels, or MISSING, or UNSEEN."""


class Term(Protocol):
    @property
    def column(self) -> str: ...

    @property
    def label(self) -> str: ...

    @property
    def is_categorical(self) -> bool: ...

    @property
    def names(self) -> list[str]:
        """One for each model column that it makes."""

    def fill(self, cells: Cells, out: Array) -> Array | None:
        """Write its model columns into the rows of `out`. Returns the codes of its levels, if it has any."""


@dataclass(frozen=True)
class Numeric:
    column: str
    is_categorical = False

    @property
    def label(self) -> str:
        return self.column

    @property
    def names(self) -> list[str]:
        return [self.column]

    def fill(self, cells: Cells, out: Array) -> None:
        out[0] = cells.numbers(self.column)


@dataclass(frozen=True)
class Categorical:
    column: str
    levels: tuple[str, ...]
    first: int
    """The levels from here on get a 0/1 column: 1 leaves out the reference level."""
    is_categorical = True

    @property
    def label(self) -> str:
        return self.column

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{level}]" for level in self.levels[self.first :]]

    def fill(self, cells: Cells, out: Array) -> Array:
        codes = cells.codes(self.column, self.levels)
        out[:] = codes == np.arange(self.first, len(self.levels))[:, None]
        return codes


@dataclass(frozen=True)
class Design:
    target: str
    features: tuple[str, ...]
    intercept: bool
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The levels of each categorical feature, the reference level first."""
    weights: str | None = None
    weight_unit: float | None = None
    """The mean of relative weights, by which they are divided. None if weights count rows."""
    cluster: str | None = None
    """The column within whose values errors may be correlated."""
    aliased: tuple[str, ...] = ()
    """Terms that are left out of β as linearly dependent."""

    @cached_property
    def parts(self) -> list[tuple[Term, slice]]:
        """Each term, and its place in the whole design. With no intercept the first categorical keeps all levels."""
        parts, start, first = [], int(self.intercept), int(self.intercept)
        for name in self.features:
            term: Term = Numeric(name)
            if name in self.levels:
                term, first = Categorical(name, self.levels[name], first), 1
            parts.append((term, slice(start, start := start + len(term.names))))
        return parts

    @cached_property
    def whole(self) -> "Design":
        """The same with no term left out."""
        return replace(self, aliased=()) if self.aliased else self

    @cached_property
    def kept(self) -> list[int]:
        """Where the terms that are not aliased sit among all."""
        return [j for j, name in enumerate(self.whole.terms) if name not in self.aliased]

    def places(self, term: Term) -> dict[str, int]:
        """Where a term's columns sit in β, the aliased ones aside."""
        place = {name: j for j, name in enumerate(self.terms)}
        return {name: place[name] for name in term.names if name in place}

    @property
    def slopes(self) -> list[str]:
        """Names of the coefficients other than the intercept."""
        return [name for term, _ in self.parts for name in term.names if name not in self.aliased]

    @cached_property
    def terms(self) -> list[str]:
        """Names of all coefficients, in the order of β."""
        return [INTERCEPT] * self.intercept + self.slopes

    @property
    def p(self) -> int:
        return len(self.terms)

    def spread(self, values: Sequence[T], filler: T) -> list[T]:
        """One value for each kept term, as one for each term of the whole design."""
        given = dict(zip(self.kept, values, strict=True))
        return [given.get(j, filler) for j in range(self.whole.p)]

    def named(self, beta: Array) -> dict[str, Any]:
        """The fields `intercept` and `coefficients` of a result. An aliased term gets 0."""
        values = self.spread(beta.tolist(), 0.0)
        slopes = dict(zip(self.whole.slopes, values[int(self.intercept) :], strict=True))
        return {"intercept": values[0] if self.intercept else None, "coefficients": slopes}
