"""The M estimate for any convex loss, at any number of rows (Huber, 1973).

It minimises Σ w·ρ(r/s). The scale s is the median absolute residual over Φ⁻¹(3/4), and is found along with the
coefficients. That is the default of `rlm` in R's MASS package, and of `RLM` in statsmodels.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import Estimate, History, Objective
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.loss import Loss
from lqs_scale.inference.scales import RankedResidual, Scales
from lqs_scale.inference.sums import EquationSums
from lqs_scale.numerics.rounding import is_exact
from lqs_scale.numerics.spread import NORMAL_MEDIAN_SIZE, weighted_median
from lqs_scale.passes.ranking import quantiles
from lqs_scale.passes.rows import Rows
from lqs_scale.search.irls import Reweighted, irls, weighted_regression
from lqs_scale.search.newton import Solution, Step, is_near_enough, measure_only, newton_passes, newton_step

_MOST_STEPS = 1000
"""Tens are usual. From a start that an outlier has carried to 10¹⁰⁰, each step gains less than a digit."""
_TOLERANCE = 1e-10
"""Reweighting ends with a step of less than this many scales."""


def m_estimate(rows: Rows, loss: Loss, efficiency: float) -> Estimate:
    """The objective is the mean loss. Rows that are not in memory take two or three Newton steps of a pass or two."""
    began = time.monotonic()
    rows.control.on_stage("Reweighting")
    whitening = rows.whitening
    gamma, scale, converged = _on_the_sample(rows, loss)
    sums = None
    if not rows.complete:
        # A sample in which half the rows lie on one plane has no scale to offer.
        solved, sums, converged = _on_all_rows(rows, Equations(whitening, loss, gamma, scale or 1.0))
        gamma = solved.gamma
        scale = solved.scale
    beta = whitening.to_user(gamma)
    if not scale:
        return _without_scale(rows, beta, began)

    if sums is None:
        sample = whitening.sample(rows.sample)
        total_loss = float(sample.w @ loss.at(sample.residuals(gamma) / scale).rho)
    else:
        total_loss = sums.result().loss
    objective = float(total_loss / rows.n)
    scale *= whitening.scale
    influence = replace(Influence.of(whitening, beta, loss, scale, efficiency), sums=sums)
    return Estimate(
        beta,
        whitening,
        Objective(objective),
        History.of_one_search(objective, began),
        spread=Scales(scale, scale),
        influence=influence.having_converged(converged, "M estimate"),
    )


def _without_scale(rows: Rows, beta: Array, began: float) -> Estimate:
    """Half the rows lie on one plane. No loss can be taken in scales of 0, so the objective is the median residual."""
    (median,) = quantiles(rows, [beta], rows.n / 2)
    history = History.of_one_search(median, began)
    return Estimate(beta, rows.whitening, Objective(median), history, spread=RankedResidual(rows.n / 2, median))


def _on_the_sample(rows: Rows, loss: Loss) -> Reweighted:
    """IRLS from least squares. The scale is 0 if over half the weight lies on the fit."""
    sample = rows.whitening.sample(rows.sample)
    start = weighted_regression(sample, sample.w, sample.y)

    def scale_of(residuals: Array) -> float:
        return weighted_median(np.abs(residuals), sample.w) / NORMAL_MEDIAN_SIZE

    fit = irls(sample, loss, start, scale_of, _TOLERANCE, _MOST_STEPS, rows.control.should_stop)
    return fit._replace(scale=0.0) if _is_exact(rows, fit.gamma, fit.scale) else fit


def _is_exact(rows: Rows, gamma: Array, scale: float) -> bool:
    median = scale * NORMAL_MEDIAN_SIZE * rows.whitening.scale
    return is_exact(rows.sample_at_rank(rows.n / 2), rows.whitening.to_user(gamma), median)


def _on_all_rows(rows: Rows, start: Equations) -> Solution[Equations]:
    """Newton steps. Each makes passes of its own to find the median residual, so none waits for others' passes."""
    steps = newton_passes(rows, start, partial(_prepare_step, rows), measure_only)
    while True:
        try:
            next(steps).result()
        except StopIteration as done:
            return done.value


def _prepare_step(rows: Rows, fit: Equations) -> Callable[[EquationSums], Step[Equations]]:
    """Find the fit's median residual, in passes that take its sums too."""
    (median,) = quantiles(rows, [rows.whitening.to_user(fit.gamma)], rows.n / 2)
    return partial(_step, rows, fit, median / NORMAL_MEDIAN_SIZE / rows.whitening.scale)


def _step(rows: Rows, fit: Equations, scale: float, sums: EquationSums) -> Step[Equations]:
    """The scale converges only linearly, so the step's length stands for the distance that is left."""
    if _is_exact(rows, fit.gamma, scale):
        return Step(replace(fit, scale=0.0), 0.0, is_final=True)
    growth = math.log(scale / fit.scale)
    step = newton_step(sums, growth)
    length = math.hypot(growth, np.linalg.norm(step))
    if is_near_enough(rows, length):
        return Step(fit, length, is_final=True)
    return Step(replace(fit, gamma=fit.gamma + scale * step, scale=scale), length)
