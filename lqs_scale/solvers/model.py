"""A solver-neutral minimisation model, and what a back end returns for it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from lqs_scale.core.problem import Array
from lqs_scale.solvers.expression import Expression, Relation

TOLERANCE = 1e-8
"""How far a solver may leave a row or a binary. A binary that is off by this lets a row slip by M times as much."""


def _empty() -> Array:
    return np.zeros(0)


@dataclass
class Model:
    """Variables, constraints and an objective. Its methods return the new variables as expressions."""

    lower: Array = field(default_factory=_empty)
    upper: Array = field(default_factory=_empty)
    is_binary: Array = field(default_factory=lambda: np.zeros(0, bool))
    start: Array = field(default_factory=_empty)
    """A feasible point. Every variable is declared with its value there."""
    objective: Expression = field(init=False)
    relations: list[Relation] = field(default_factory=list)
    exclusions: list[tuple[Expression, Expression]] = field(default_factory=list)
    implications: list[tuple[Expression, Relation]] = field(default_factory=list)
    squares: list[tuple[Expression, Expression]] = field(default_factory=list)
    bilinear: list[tuple[Expression, Expression, Expression]] = field(default_factory=list)
    lazy_constraints: list[Callable[[Array], bool]] = field(default_factory=list)
    """Lazy constraints. Each is given a solution, adds the rows that it violates, and says whether there were any."""

    def continuous(self, start: Any, lower: Any = 0.0, upper: Any = np.inf) -> Expression:
        """New variables with these values at the start, and these bounds."""
        return self._declare(start, lower, upper, False)

    def binary(self, start: Any) -> Expression:
        """New variables that are 0 or 1, with these values at the start."""
        return self._declare(start, 0.0, 1.0, True)

    def _declare(self, start: Any, lower: Any, upper: Any, binary: bool) -> Expression:
        start = np.asarray(start, float).ravel()
        first = len(self.start)
        count = len(start)
        self.start = np.append(self.start, start)
        self.lower = np.append(self.lower, np.broadcast_to(lower, count))
        self.upper = np.append(self.upper, np.broadcast_to(upper, count))
        self.is_binary = np.append(self.is_binary, np.full(count, binary))
        return Expression(sparse.eye_array(count, first + count, k=first, format="csr"), np.zeros(count))

    def add(self, relation: Relation) -> None:
        """Require a linear relation."""
        self.relations.append(relation)

    def exclusive(self, left: Expression, right: Expression) -> None:
        """SOS1: of each pair of non-negative variables, at most one is positive."""
        self.exclusions.append((left, right))

    def implies(self, switch: Expression, relation: Relation) -> None:
        """Indicator: each inequality holds where its binary is 1."""
        self.implications.append((switch, relation))

    def at_least_square(self, expression: Expression) -> Expression:
        """New variables that are at least the square of each entry."""
        above = self.continuous(self.at_start(expression) ** 2)
        self.squares.append((expression, above))
        return above

    def add_bilinear(self, left: Expression, right: Expression, total: Expression) -> None:
        """leftᵀright = total."""
        self.bilinear.append((left, right, total))

    def minimise(self, objective: Expression) -> None:
        """Set the objective."""
        self.objective = objective

    def at_start(self, expression: Expression) -> Array:
        """The expression's value at the feasible start."""
        return expression.value(self.start)

    def largest(self, expression: Expression) -> Array:
        """The most that each entry can be within the variables' bounds: its big M."""
        m = expression.widened(len(self.start)).copy()
        m.eliminate_zeros()
        m.data *= np.where(m.data > 0, self.upper[m.indices], self.lower[m.indices])
        return m.sum(axis=1) + expression.constant

    def linear_rows(self) -> tuple[Any, Array, Array]:
        """The relations as (A, b, is equality), for A·variables ≤ b or = b."""
        rows = [relation.expression for relation in self.relations]
        matrix = sparse.vstack([row.widened(len(self.start)) for row in rows], format="csr")
        equal = np.concatenate([np.full(len(r.expression), r.equality) for r in self.relations])
        return matrix, -np.concatenate([row.constant for row in rows]), equal

    def costs(self) -> Array:
        """Each variable's coefficient in the objective."""
        return self.objective.widened(len(self.start)).toarray()[0]


@dataclass(frozen=True)
class Solution:
    """The best point that a solver found, if any, and what it proved."""

    values: Array | None
    lower_bound: float
    closed: bool
    """Whether the solver finished, rather than met a limit."""
    nodes: int
    found_at: float
    """When, on the monotonic clock, the best solution turned up."""
