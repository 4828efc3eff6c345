"""Carrying the sample's S and MM fits on to all rows, by Newton steps of one pass each."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Problem
from lqs_scale.estimators.mm.bisquare import S_LOSS
from lqs_scale.estimators.mm.core import CoreJob, CoreSums
from lqs_scale.estimators.mm.fits import Fits, scale_problem
from lqs_scale.inference.sums import EquationsJob, EquationSums, ScaleSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Deferred, Steps
from lqs_scale.search.newton import MOST_NEWTON_PASSES, limited, newton_step

_LEFT_AFTER_A_STEP = 0.05
"""A Newton step of δ scales leaves the fit at most about this times δ² from the solution."""
_NEAR_ENOUGH = 0.25
"""That must be below this share of a standard error, which is about 1/√n scales."""
_LONGEST_LOG_STEP = 0.5
"""Of the S scale."""


class Measured(NamedTuple):
    """Fits of all rows, and the sums of the last pass."""

    fits: Fits
    sums: Deferred[EquationSums]


def fits_of_all_rows(rows: Rows, fits: Fits, before_last: Callable[[Fits], None] | None) -> Steps[Measured]:
    """Usually one pass, whose sums are a small step short of the fits.

    Given `before_last`, one more pass closes that gap, and the function is told the fits that this will measure.
    """
    sample = scale_problem(rows, fits.whitening, rows.wide)
    near = False
    for passes_left in reversed(range(MOST_NEWTON_PASSES)):
        is_last = near or not passes_left
        if is_last and before_last:
            before_last(fits)
        sums = rows.later(EquationsJob(fits.equations(), rows.design.weights))
        core = None if is_last else _core_sums(rows, fits)
        yield sums
        if is_last or (before_last and rows.control.should_stop()):
            break
        fits, length = _stepped(rows, sample, fits, sums.result(), core.result() if core else None)
        near = _LEFT_AFTER_A_STEP * length**2 <= _NEAR_ENOUGH / math.sqrt(rows.count)
        if not before_last and (near or rows.control.should_stop()):
            break
    return Measured(replace(fits, converged=fits.converged and near), sums)


def s_scale_from(rows: Rows, fits: Fits, sums: ScaleSums, saved_loss: float = 0.0) -> float:
    """The M-scale of all rows, from the expansion of their loss to second order in the logarithm of `fits.s_scale`.

    `saved_loss` is what a step of the S fit is about to take off the loss.
    """
    target = S_LOSS.ceiling * (rows.n - rows.design.p) / 2
    step = np.clip(np.divide(sums.loss - saved_loss - target, sums.slope), -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)
    return float(fits.s_scale * np.exp(step + np.divide(sums.bend, sums.slope) * step**2 / 2))


def _core_sums(rows: Rows, fits: Fits) -> Deferred[CoreSums] | None:
    """Where the MM fit has the core's scale, that follows the rows within reach."""
    if fits.guard_scale is None or fits.crossed:
        return None
    return rows.later(CoreJob(fits.whitening.to_user(fits.gamma), fits.guard_scale * fits.whitening.scale))


def _stepped(rows: Rows, sample: Problem, fits: Fits, sums: EquationSums, core: CoreSums | None) -> tuple[Fits, float]:
    """The next fits, and how far the MM fit and its scale moved, in scales."""
    # The S fit matters only through its scale, which is flat at the minimum, so the sample's Hessian will do.
    psi_prime = S_LOSS.at(sample.residuals(fits.s_gamma) / fits.s_scale).psi_prime
    s_hessian = (sample.xt * (sample.w * psi_prime)) @ sample.xt.T * (rows.n / sample.total)
    s_step = limited(InverseRoot.of(s_hessian).solve(sums.of_scale.score))
    s_scale = s_scale_from(rows, fits, sums.of_scale, saved_loss=sums.of_scale.score @ s_step / 2)

    if fits.guard_scale is None:
        growth = math.log(s_scale / fits.s_scale)
    elif core is not None:
        growth = core.growth()
    else:
        growth = 0.0
    step = newton_step(sums, growth)
    scale = fits.scale * math.exp(growth)
    moved = replace(
        fits,
        s_gamma=fits.s_gamma + fits.s_scale * s_step,
        s_scale=s_scale,
        gamma=fits.gamma + scale * step,
        guard_scale=None if fits.guard_scale is None else scale,
    )
    return moved, math.hypot(np.linalg.norm(step), growth)
