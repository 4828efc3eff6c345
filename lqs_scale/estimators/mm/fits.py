"""The S fit, and the MM fit that rests on its scale; and how both are found on the sample."""

from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimators.mm.bisquare import S_LOSS, Bisquare
from lqs_scale.estimators.mm.core import clean_noise
from lqs_scale.estimators.mm.descent import FINE_STEP, MOST_STEPS, ROUGH_STEP, ScaleProblem, lower_scale, mm_step
from lqs_scale.estimators.mm.guard import guarded
from lqs_scale.estimators.mm.noisy_levels import with_own_scales
from lqs_scale.estimators.mm.s_search import search_for_s
from lqs_scale.inference.equations import Equations, ScaleEquation
from lqs_scale.kernels.draws import Stream
from lqs_scale.model.own_scales import LevelScales, NoisyLevel
from lqs_scale.numerics.rounding import is_exact
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.rows import Rows

_MOST_QUICK_MULTIPLICATIONS = 3e7
"""In one step of a descent. Once time is up, only descents as quick as this go on."""


@dataclass(frozen=True, kw_only=True)
class Fits:
    """Both fits, whitened. If `s_scale` is 0, half the rows lie on a plane and only `s_gamma` means anything."""

    whitening: Whitening
    s_gamma: Array
    s_scale: float
    gamma: Array
    efficiency: float
    converged: bool = True
    guard_scale: float | None = None
    """If the guard acts, the scale that the MM fit uses instead."""
    unguarded: Array | None = None
    """If the guard acts, the sample's plain MM fit."""
    uses_core: bool = False
    """Whether the guard found many outliers near the fit."""
    crossed: bool = False
    """Whether the guard found a second plane that crosses the fit."""
    noisy_levels: tuple[NoisyLevel, ...] = ()
    level_scales: LevelScales | None = None
    """The levels to which the guard gave their own scale: as the record keeps them, and as the rows are looked up."""
    noise_in_scales: float = 1.0
    """The standard deviation of a clean row."""

    @property
    def scale(self) -> float:
        """The scale of the MM fit."""
        return self.guard_scale or self.s_scale

    @property
    def loss(self) -> Bisquare:
        """The loss of the MM fit."""
        return Bisquare.with_efficiency(self.efficiency)

    def at_one_scale(self, whitened: Sample, xt: Array) -> Sample:
        """The rows, each divided by its factor on the scale. `xt` has their features in the user's units."""
        return whitened if self.level_scales is None else whitened.divided(self.level_scales.of_rows(xt))

    def equations(self) -> Equations:
        """What the two fits solve."""
        of_scale = ScaleEquation(S_LOSS, S_LOSS.ceiling / 2, self.s_gamma, self.s_scale, self.guard_scale is None)
        return Equations(self.whitening, self.loss, self.gamma, self.scale, of_scale, self.level_scales)


def fits_of_the_sample(rows: Rows, settings: Settings, other: Estimate | None = None) -> Fits:
    """`other` is one more start, which counts only if it leads to a lower S scale than the search's own."""
    whitening = rows.whitening
    efficiency = settings.efficiency
    sample = rows.sample
    problem = scale_problem(rows, whitening, sample)
    s_fit = search_for_s(rows, whitening, problem, None if other is None else whitening.from_user(other.beta))
    half = sample.at_rank(problem.best_half().q)
    if is_exact(half, whitening.to_user(s_fit.gamma), s_fit.scale * whitening.scale):
        return Fits(whitening=whitening, s_gamma=s_fit.gamma, s_scale=0.0, gamma=s_fit.gamma, efficiency=efficiency)
    if not rows.complete:
        # The whole sample starts the passes nearer, and the search's own has any rare level's rows.
        if rows.wide.n > 1.5 * sample.n:
            sample = rows.wide
            problem = scale_problem(rows, whitening, sample)
        found = lower_scale(problem, [s_fit.gamma], MOST_STEPS, 1e3 * FINE_STEP, s_fit.scale)
        s_fit = s_fit._replace(gamma=found.gammas[0], scale=float(found.values[0]))

    gamma, converged = mm_step(problem.sample, s_fit.gamma, efficiency, s_fit.scale)
    fits = Fits(
        whitening=whitening,
        s_gamma=s_fit.gamma,
        s_scale=s_fit.scale,
        gamma=gamma,
        efficiency=efficiency,
        converged=converged,
    )
    seed = rows.seed(Stream.S_ESTIMATE)
    safer = guarded(problem, sample.y, s_fit, gamma, efficiency, seed) if settings.guard else None
    if safer is not None:
        fits = replace(
            fits,
            gamma=safer.gamma,
            efficiency=safer.efficiency,
            guard_scale=safer.scale,
            unguarded=gamma,
            uses_core=True,
            crossed=safer.crossed,
            converged=safer.converged,
        )
    # With precisions the user has said how noisy each row is.
    if settings.guard and not rows.design.weights.are_precisions:
        fits = _with_noisy_levels(rows, fits, sample.xt, problem.sample)
    noise = clean_noise(fits.at_one_scale(problem.sample, sample.xt), fits.gamma, fits.scale)
    return replace(fits, converged=fits.converged and s_fit.converged, noise_in_scales=noise / fits.scale)


def _with_noisy_levels(rows: Rows, fits: Fits, xt: Array, whitened: Sample) -> Fits:
    found = with_own_scales(rows.design, xt, whitened, fits.gamma, fits.scale, fits.efficiency)
    if found is None:
        return fits
    return replace(
        fits,
        gamma=found.gamma,
        guard_scale=found.scale,
        unguarded=fits.gamma if fits.unguarded is None else fits.unguarded,
        noisy_levels=found.levels,
        level_scales=LevelScales.of(found.levels, rows.design.terms),
        converged=found.converged,
    )


def leads_lower(rows: Rows, beta: Array, fits: Fits) -> bool:
    """Whether a descent from β ends at a clearly lower S scale of the sample than one from the S fit."""
    if not fits.s_scale:
        return False
    problem = scale_problem(rows, fits.whitening, rows.sample)
    starts = [fits.s_gamma, fits.whitening.from_user(beta)]
    own, other = lower_scale(problem, starts, MOST_STEPS, ROUGH_STEP, fits.s_scale).values
    return bool(other < own * (1 - ROUGH_STEP))


def scale_problem(rows: Rows, whitening: Whitening, sample: Sample) -> ScaleProblem:
    """The whitened sample, with its share of the M-scale's target (n − p)/2."""
    too_slow = rows.control.stopped is not None and sample.n * sample.p**2 > _MOST_QUICK_MULTIPLICATIONS
    whitened = whitening.sample(sample)._replace(stop=np.array([too_slow], np.uint8))
    return ScaleProblem(whitened, (rows.n - sample.p) / 2 * sample.total / rows.n)
