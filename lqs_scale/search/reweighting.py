"""The M estimate for any convex loss, at any number of rows.

The scale is the median absolute residual over Φ⁻¹(3/4), and is found along with the coefficients. That is the
default of `rlm` in R's MASS package, and of `RLM` in statsmodels.
"""

import math
import sys
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lqs_scale.core.problem import WEIGHT_UNIT, Array, Problem, order_statistic
from lqs_scale.estimation.estimate import Estimate, History, Objective
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.loss import Loss
from lqs_scale.inference.scales import RankedResidual, Scales
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.rounding import is_exact
from lqs_scale.passes.ranking import quantiles
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Deferred
from lqs_scale.search.newton import MOST_NEWTON_PASSES, newton_step, unconverged

_NORMAL_MEDIAN = float(ndtri(0.75))
"""The median size of a standard normal: 0.6745."""
_MOST_STEPS = 1000
"""Tens are usual. From a start that an outlier has carried to 10¹⁰⁰, each step gains less than a digit."""
_AT_REST = 1e-10
"""Reweighting ends with a step of less than this many scales."""
_NEAR_ENOUGH = 0.25
"""The passes end when the next step would be under this share of a standard error."""


class _Fit(NamedTuple):
    gamma: Array
    scale: float
    """0 if over half the weight lies on the plane."""
    converged: bool
    sums: Deferred[EquationSums] | None = None
    """Of all rows at this fit, if it came from the passes."""


def m_estimate(rows: Rows, loss: Loss, efficiency: float) -> Estimate:
    """The objective is the mean loss. Rows that are not in memory take two or three Newton steps of a pass or two."""
    began = time.monotonic()
    rows.control.on_stage("Reweighting")
    whitening = rows.whitening
    fit = _on_the_sample(rows, loss)
    if not rows.complete:
        fit = _on_all_rows(rows, loss, fit)
    beta = whitening.to_user(fit.gamma)
    if not fit.scale:
        return _without_scale(rows, beta, began)

    scale = fit.scale * whitening.scale
    if fit.sums is None:
        problem = whitening.problem(rows.sample)
        total_loss = float(problem.w @ loss.at(problem.residuals(fit.gamma) / fit.scale).rho)
    else:
        total_loss = fit.sums.result().loss
    objective = float(total_loss / rows.n)
    influence = replace(
        Influence.of(whitening, beta, loss, scale, efficiency),
        sums=fit.sums,
        converged=fit.converged,
        warnings=() if fit.converged else (unconverged("M estimate"),),
    )
    history = History.of_one_search(objective, began)
    return Estimate(beta, whitening, Objective(objective), history, spread=Scales(scale, scale), influence=influence)


def _without_scale(rows: Rows, beta: Array, began: float) -> Estimate:
    """Half the rows lie on one plane. No loss can be taken in scales of 0, so the objective is the median residual."""
    (median,) = quantiles(rows, [beta], rows.n / 2)
    history = History.of_one_search(median, began)
    return Estimate(beta, rows.whitening, Objective(median), history, spread=RankedResidual(rows.n / 2, median))


def _on_the_sample(rows: Rows, loss: Loss) -> _Fit:
    """Iteratively reweighted least squares, from least squares."""
    problem = rows.whitening.problem(rows.sample)
    gamma = weighted_step(problem, problem.w, problem.y)
    converged = False
    for _ in range(_MOST_STEPS):
        residuals = problem.residuals(gamma)
        scale = _median(np.abs(residuals), problem.w) / _NORMAL_MEDIAN
        if scale == 0 or converged or rows.control.should_stop():
            break
        step = weighted_step(problem, problem.w * loss.at(residuals / scale).weight, residuals)
        gamma = gamma + step
        converged = bool(np.linalg.norm(step) <= _AT_REST * scale + 4 * sys.float_info.epsilon * np.linalg.norm(gamma))
    else:
        scale = _median(np.abs(problem.residuals(gamma)), problem.w) / _NORMAL_MEDIAN
    exact = _is_exact(rows, gamma, scale)
    return _Fit(gamma, 0.0 if exact else scale, converged)


def weighted_step(problem: Problem, weights: Array, residuals: Array) -> Array:
    """The weighted regression of the residuals."""
    weighted = problem.xt * (weights / weights.max())
    return InverseRoot.of(weighted @ problem.xt.T).solve(weighted @ residuals)


def _median(values: Array, weights: Array) -> float:
    """Midway between the two middle values, if there are two."""
    half = weights.sum() / 2
    return (order_statistic(values, weights, half) + order_statistic(values, weights, half + WEIGHT_UNIT / 4)) / 2


def _is_exact(rows: Rows, gamma: Array, scale: float) -> bool:
    median = scale * _NORMAL_MEDIAN * rows.whitening.scale
    return is_exact(rows.sample_at_rank(rows.n / 2), rows.whitening.to_user(gamma), median)


def _on_all_rows(rows: Rows, loss: Loss, start: _Fit) -> _Fit:
    """Newton steps. The sums of each ride on the passes that find the median residual."""
    whitening = rows.whitening
    gamma = start.gamma
    # A sample in which half the rows lie on one plane has no scale to offer.
    scale = start.scale or 1.0
    for steps_left in reversed(range(MOST_NEWTON_PASSES)):
        sums = rows.later(EquationsJob(Equations(whitening, loss, gamma, scale), rows.design.weights))
        (median,) = quantiles(rows, [whitening.to_user(gamma)], rows.n / 2)
        new_scale = median / _NORMAL_MEDIAN / whitening.scale
        if _is_exact(rows, gamma, new_scale):
            return _Fit(gamma, 0.0, True)
        growth = math.log(new_scale / scale)
        step = newton_step(sums.result(), growth)
        converged = math.hypot(growth, np.linalg.norm(step)) <= _NEAR_ENOUGH / math.sqrt(rows.count)
        if converged or not steps_left or rows.control.should_stop():
            break
        gamma = gamma + new_scale * step
        scale = new_scale
    return _Fit(gamma, scale, converged, sums)
