"""Iteratively reweighted least squares (IRLS) for any loss, on rows in memory (Holland and Welsch, 1977).

Two other loops reweight, each for a reason that its docstring gives: `estimators.mm.descent` and `panels.irls`.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.inference.loss import Loss
from lqs_scale.numerics.inverse import InverseRoot


class Reweighted(NamedTuple):
    """Where the iteration ended."""

    gamma: Array
    scale: float
    converged: bool


def irls(
    sample: Sample,
    loss: Loss,
    start: Array,
    scale_of: Callable[[Array], float],
    tolerance: float,
    most_steps: int,
    should_stop: Callable[[], bool] = lambda: False,
) -> Reweighted:
    """Regress the residuals r under the weights w·ψ(r/s)/(r/s), until a step is below `tolerance` scales.

    The sample must be whitened. `scale_of` gives s from the residuals, and a scale of 0 ends the iteration.
    """
    gamma = start
    converged = False
    for steps_left in reversed(range(most_steps + 1)):
        residuals = sample.residuals(gamma)
        scale = scale_of(residuals)
        if scale == 0 or converged or not steps_left or should_stop():
            break
        step = weighted_regression(sample, sample.w * loss.at(residuals / scale).weight, residuals)
        gamma = gamma + step
        rounding = 4 * sys.float_info.epsilon * np.linalg.norm(gamma)
        converged = bool(np.linalg.norm(step) <= tolerance * scale + rounding)
    return Reweighted(gamma, scale, converged)


def weighted_regression(sample: Sample, weights: Array, response: Array) -> Array:
    """(XᵀWX)⁻¹XᵀWy, with no part in a direction that the weighted rows leave undetermined."""
    weighted = sample.xt * (weights / weights.max())
    return InverseRoot.of(weighted @ sample.xt.T).solve(weighted @ response)
