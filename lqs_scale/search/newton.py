"""Newton's method for estimating equations on rows that are not in memory. Each step takes the sums of one pass."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Deferred, Steps

_MOST_PASSES = 8
"""From a sample's solution it needs two or three, unless the sample missed something."""
_LONGEST_STEP = 0.5
"""In scales. Beyond this the Hessian says little."""
_NEAR_ENOUGH = 0.25
"""The share of a standard error, which is about 1/√n scales, that may be left between the fit and the solution."""


class Iterate(Protocol):
    """A fit on its way to the solution."""

    def equations(self) -> Equations:
        """The estimating equations, at this fit."""


F = TypeVar("F", bound=Iterate)


class Step(NamedTuple, Generic[F]):
    """What an estimator makes of one pass's sums."""

    fit: F
    distance: float
    """How far that fit is thought to lie from the solution, in scales."""
    is_final: bool = False
    """Whether the sums at hand serve for that fit, so that no more passes are needed."""


class Solution(NamedTuple, Generic[F]):
    """Where the steps ended."""

    fit: F
    sums: Deferred[EquationSums]
    """Those of the last pass."""
    converged: bool


def newton_passes(
    rows: Rows,
    fit: F,
    prepare_step: Callable[[F], Callable[[EquationSums], Step[F]]],
    before_last: Callable[[F], None] | None,
) -> Steps[Solution[F]]:
    """Step from a sample's fit until it lies within a quarter of a standard error of the solution.

    `prepare_step` adds to the pass any other jobs that a step needs, and returns the function that takes the step.
    The sums that are returned are one small step short of the fit, unless `before_last` is given. Then a last pass
    measures the fit itself, and that function is told of the fit beforehand.
    """
    converged = False
    for passes_left in reversed(range(_MOST_PASSES)):
        is_last = converged or not passes_left
        if is_last and before_last:
            before_last(fit)
        sums = rows.later(EquationsJob(fit.equations(), rows.design.weights))
        take_step = None if is_last else prepare_step(fit)
        yield sums
        if take_step is None or (before_last and rows.control.should_stop()):
            break
        fit, distance, is_final = take_step(sums.result())
        converged = is_near_enough(rows, distance)
        if is_final or (not before_last and (converged or rows.control.should_stop())):
            break
    return Solution(fit, sums, converged)


def measure_only(fit: Iterate) -> None:
    """Stands for `before_last` where the fit must be measured, but nothing else shares that pass."""


def is_near_enough(rows: Rows, distance: float) -> bool:
    """Whether a fit that lies so many scales from the solution will do."""
    return distance <= _NEAR_ENOUGH / math.sqrt(rows.count)


def newton_step(sums: EquationSums, growth: float) -> Array:
    """The step, in scales, that brings the score to 0 while the logarithm of the scale rises by `growth`."""
    score = sums.score - growth * sums.score_by_scale
    return limited(InverseRoot.of(sums.hessian).solve(score))


def limited(step: Array) -> Array:
    """The step, shortened if it goes too far to be trusted."""
    return step / max(1.0, float(np.linalg.norm(step)) / _LONGEST_STEP)
