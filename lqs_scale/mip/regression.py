"""What every model shares: the coefficients, their box and side constraints, and the residuals."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.mip.criterion import Criterion
from lqs_scale.solvers.expression import Expression
from lqs_scale.solvers.model import Model


@dataclass(frozen=True)
class Instance:
    """A problem in working coordinates, with what a formulation needs to know besides."""

    problem: Problem
    start: Array
    """Feasible coefficients, at the centre of the box."""
    box: float
    """The box's half-width, or infinity for none."""
    valid_inequality: bool = True
    groups: Array | None = None
    """For `grouped`: each row's group. By default each row is its own."""
    criterion: Criterion | None = None
    """For an ordered estimator. Without one, the objective is the q-th absolute residual."""

    def value(self, beta: Array) -> float:
        """The objective at these coefficients."""
        if self.criterion is None:
            return self.problem.objective(beta)
        return self.criterion.value(self.problem.residuals(beta))

    def big_m(self, half_width: float) -> Array:
        """The largest absolute residual of each row, within a box of this half-width round the start."""
        if half_width == np.inf:
            return np.full(self.problem.n, np.inf)
        return np.abs(self.problem.residuals(self.start)) + half_width * np.abs(self.problem.xt).sum(axis=0)


class Regression(Model):
    """A model that has the coefficients `beta`, within their box and constraints, and the residuals `r`."""

    def __init__(self, instance: Instance) -> None:
        super().__init__()
        problem = instance.problem
        constraints = instance.problem.constraints
        self.w = problem.w
        self.q = problem.q
        self.total = problem.total
        self.beta = self.continuous(instance.start, instance.start - instance.box, instance.start + instance.box)
        self.r = problem.y - problem.xt.T @ self.beta
        self.r_start = problem.residuals(instance.start)
        self.big_m = instance.big_m(instance.box)
        self.order = np.argsort(np.abs(self.r_start), kind="stable")
        self.critical = self.order[np.searchsorted(np.cumsum(self.w[self.order]), self.q)]
        """The row that holds the q-th residual at the start."""
        self.covered = np.argsort(self.order) <= np.argmax(self.order == self.critical)
        self.t_start = abs(self.r_start[self.critical])
        if len(constraints.b):
            self.add(constraints.a @ self.beta <= constraints.b)
        if constraints.l1 < np.inf:
            scaled = (constraints.ball @ self.beta + constraints.shift) * (1 / constraints.l1)
            self.add(self.at_least_absolute(scaled).sum() <= 1)
        if constraints.l2 < np.inf:
            self.add(
                self.at_least_square((constraints.ball @ self.beta + constraints.shift) * (1 / constraints.l2)).sum()
                <= 1
            )

    def _split(self, expression: Expression, most: Array | float) -> tuple[Expression, Expression]:
        start = self.at_start(expression)
        plus = self.continuous(np.maximum(start, 0), upper=most)
        minus = self.continuous(np.maximum(-start, 0), upper=most)
        self.add(plus - minus == expression)
        return plus, minus

    def at_least_absolute(self, expression: Expression, most: Array | float = np.inf) -> Expression:
        """e⁺ + e⁻, which is enough wherever a larger value cannot pay."""
        plus, minus = self._split(expression, most)
        return plus + minus

    def absolute_residuals(self) -> Expression:
        """Exactly |r|: r⁺ + r⁻ with (r⁺, r⁻) SOS1."""
        plus, minus = self._split(self.r, self.big_m)
        self.exclusive(plus, minus)
        return plus + minus

    def qth_residual(self) -> Expression:
        """The variable that stands for the q-th residual. No optimum is above the start's."""
        return self.continuous(self.t_start, upper=self.t_start * (1 + 1e-6) + 1e-6)

    def product(self, switch: Expression, size: Expression, most: Array | float) -> Expression:
        """switch × size for a binary and a size in [0, most], by McCormick's envelope."""
        product = self.continuous(self.at_start(switch) * self.at_start(size), upper=most)
        self.add(product <= most * switch)
        self.add(product <= size)
        self.add(product >= size - most * (1 - switch))
        return product
