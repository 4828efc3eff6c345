"""Carrying the sample's S and MM fits on to all rows, by Newton steps of one pass each."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lqs_scale.core.problem import Sample
from lqs_scale.estimators.mm.bisquare import S_LOSS
from lqs_scale.estimators.mm.core import CoreJob, CoreSums
from lqs_scale.estimators.mm.fits import Fits
from lqs_scale.inference.sums import EquationSums, ScaleSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Deferred, Steps
from lqs_scale.search.newton import Solution, Step, limited, newton_passes, newton_step

_LEFT_AFTER_A_STEP = 0.05
"""A Newton step of δ scales leaves the fit at most about this times δ² from the solution."""
_LONGEST_LOG_STEP = 0.5
"""The longest step of the S scale's logarithm."""


def fits_of_all_rows(rows: Rows, fits: Fits, before_last: Callable[[Fits], None] | None) -> Steps[Solution[Fits]]:
    """Newton steps from the sample's fits, of which one is usual. `before_last` is as for `newton_passes`."""
    sample = fits.whitening.sample(rows.wide)

    def prepare_step(fits: Fits) -> Callable[[EquationSums], Step[Fits]]:
        return partial(_step, rows, sample, fits, _core_sums(rows, fits))

    return newton_passes(rows, fits, prepare_step, before_last)


def s_scale_from(rows: Rows, fits: Fits, sums: ScaleSums, saved_loss: float = 0.0) -> float:
    """The M-scale of all rows, from the expansion of their loss to second order in the logarithm of `fits.s_scale`.

    `saved_loss` is what a step of the S fit is about to take off the loss.
    """
    target = S_LOSS.ceiling * (rows.n - rows.design.p) / 2
    step = np.clip(np.divide(sums.loss - saved_loss - target, sums.slope), -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)
    return float(fits.s_scale * np.exp(step + np.divide(sums.second_derivative, sums.slope) * step**2 / 2))


def _core_sums(rows: Rows, fits: Fits) -> Deferred[CoreSums] | None:
    """Where the MM fit has the core's scale, that follows the rows within the cutoff."""
    if fits.guard_scale is None or fits.crossed or fits.noisy_levels:
        return None
    return rows.later(CoreJob(fits.whitening.to_user(fits.gamma), fits.guard_scale * fits.whitening.scale))


def _step(rows: Rows, sample: Sample, fits: Fits, core: Deferred[CoreSums] | None, sums: EquationSums) -> Step[Fits]:
    """One Newton step of the S fit, its scale and the MM fit together."""
    # The S fit matters only through its scale, which is flat at the minimum, so the sample's Hessian will do.
    psi_prime = S_LOSS.at(sample.residuals(fits.s_gamma) / fits.s_scale).psi_prime
    s_hessian = (sample.xt * (sample.w * psi_prime)) @ sample.xt.T * (rows.n / sample.total)
    s_step = limited(InverseRoot.of(s_hessian).solve(sums.of_scale.score))
    s_scale = s_scale_from(rows, fits, sums.of_scale, saved_loss=sums.of_scale.score @ s_step / 2)

    if fits.guard_scale is None:
        growth = math.log(s_scale / fits.s_scale)
    elif core is not None:
        growth = core.result().growth()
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
    length = math.hypot(np.linalg.norm(step), growth)
    return Step(moved, _LEFT_AFTER_A_STEP * length**2)
