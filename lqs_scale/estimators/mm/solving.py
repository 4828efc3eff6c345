"""The S and MM fits as estimates."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from lqs_scale.core.errors import option, shortened
from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array, default_q
from lqs_scale.estimation.estimate import Estimate, History, Objective
from lqs_scale.estimators.mm.fits import Fits, fits_of_the_sample, leads_lower
from lqs_scale.estimators.mm.newton import fits_of_all_rows, s_scale_from
from lqs_scale.estimators.mm.tied_levels import other_optima_of_levels
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.scales import Scales
from lqs_scale.inference.sums import EquationSums
from lqs_scale.model.inference import MM, Errors
from lqs_scale.model.own_scales import NoisyLevel
from lqs_scale.model.terms import Design
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Deferred
from lqs_scale.search.concentration import concentrated
from lqs_scale.search.newton import measure_only

_MOST_LEVELS_NAMED = 5
_GUARD_WARNING = (
    "many outliers lie near enough to drag the usual MM estimate, so the guard has acted: "
    "the MM estimate uses the scale of the rows' core instead of the S scale"
)


@dataclass(frozen=True, kw_only=True)
class MMInfluence(Influence):
    """The MM fit, with what its record says besides the errors."""

    s_scale: float
    unguarded: Array | None
    """The fit that the guard set aside, if it acted."""
    noisy_levels: tuple[NoisyLevel, ...] = ()

    def recorded(self, errors: Errors, design: Design) -> MM:
        """The errors, with the S scale and what the guard did."""
        unguarded = None
        if self.unguarded is not None:
            unguarded = dict(zip(design.table_names, design.spread(self.unguarded.tolist(), 0.0), strict=True))
        return MM(
            **vars(errors),
            s_scale=self.s_scale,
            guarded=unguarded is not None,
            unguarded=unguarded,
            own_scales=list(self.noisy_levels) or None,
        )


def s_estimate(rows: Rows, settings: Settings) -> Estimate:
    """The S estimate, whose objective is its scale. The MM fit comes with it."""
    began = time.monotonic()
    fits, sums = _Search(rows, settings, None, measure_only).result()
    if not fits.s_scale:
        return _exact(rows, fits, began)
    influence = _influence(rows, fits, sums)
    scale = fits.whitening.scale * (s_scale_from(rows, fits, sums.result().of_scale) if sums else fits.s_scale)
    return Estimate(
        fits.whitening.to_user(fits.s_gamma),
        fits.whitening,
        Objective(scale),
        History.of_one_search(scale, began),
        spread=Scales(influence.s_scale, scale),
        influence=influence,
    )


def mm_estimate(rows: Rows, settings: Settings) -> Estimate:
    """The MM estimate, whose objective is its mean loss as a share of the loss's ceiling."""
    began = time.monotonic()

    def announce(fits: Fits) -> None:
        final = _influence(rows, fits, None)
        rows.on_final(fits.whitening, final.beta, final.noise)

    fits, sums = _Search(rows, settings, None, announce).result()
    if not fits.s_scale:
        return _exact(rows, fits, began)
    influence = _influence(rows, fits, sums)
    total_loss = sums.result().loss if sums else rows.sample.w @ _sample_losses(rows, fits)
    objective = float(total_loss / fits.loss.ceiling / rows.n)
    return Estimate(
        influence.beta,
        fits.whitening,
        Objective(objective),
        History.of_one_search(objective, began),
        spread=Scales(influence.s_scale, influence.noise),
        influence=influence,
    )


class MMBeside:
    """The MM fit to quote beside a trimmed one.

    Where passes are needed it begins at once, so that its jobs share the passes of the other estimator.
    """

    def __init__(self, rows: Rows, settings: Settings) -> None:
        self._rows = rows
        self._settings = settings
        self._begun = None if rows.complete else self._search(None)

    def influence(self, other: Estimate) -> MMInfluence | None:
        """The MM fit, for which the other fit is one more start. None if the scale is 0."""
        search = self._begun
        if search is None or leads_lower(self._rows, other.beta, search.of_the_sample):
            self.cancel()
            search = self._search(other)
        fits, sums = search.result()
        return _influence(self._rows, fits, sums) if fits.s_scale else None

    def cancel(self) -> None:
        """No more passes need carry its jobs."""
        if self._begun and self._begun.ongoing:
            self._begun.ongoing.cancel()

    def _search(self, other: Estimate | None) -> "_Search":
        # It reports no objective, so only clustered errors need the last pass.
        return _Search(self._rows, self._settings, other, measure_only if self._rows.clusters else None)


class _Search:
    """The fits of the sample, on their way to all rows. `before_last` is as for `fits_of_all_rows`."""

    def __init__(
        self, rows: Rows, settings: Settings, other: Estimate | None, before_last: Callable[[Fits], None] | None
    ) -> None:
        rows.control.on_stage("Finding the S and MM estimates")
        self.of_the_sample = fits_of_the_sample(rows, settings, other)
        self.ongoing = None
        if self.of_the_sample.s_scale and not rows.complete:
            self.ongoing = rows.follow(fits_of_all_rows(rows, self.of_the_sample, before_last))

    def result(self) -> tuple[Fits, Deferred[EquationSums] | None]:
        """The fits of all rows, and their sums if passes were needed."""
        if self.ongoing is None:
            return self.of_the_sample, None
        fits, sums, converged = self.ongoing.result()
        return replace(fits, converged=fits.converged and converged), sums


def _sample_losses(rows: Rows, fits: Fits) -> Array:
    sample = fits.at_one_scale(fits.whitening.sample(rows.sample), rows.sample.xt)
    return fits.loss.at(sample.residuals(fits.gamma) / fits.scale).rho


def _influence(rows: Rows, fits: Fits, sums: Deferred[EquationSums] | None) -> MMInfluence:
    whitening = fits.whitening
    return MMInfluence(
        beta=whitening.to_user(fits.gamma),
        scale=fits.scale * whitening.scale,
        noise=fits.noise_in_scales * fits.scale * whitening.scale,
        efficiency=fits.efficiency,
        equations=fits.equations(),
        sums=sums,
        warnings=tuple(_guard_warnings(fits)),
        other_optima=tuple(other_optima_of_levels(rows, fits)),
        s_scale=float(fits.s_scale * whitening.scale),
        unguarded=None if fits.unguarded is None else whitening.to_user(fits.unguarded),
        noisy_levels=fits.noisy_levels,
    ).having_converged(fits.converged, "MM estimate")


def _guard_warnings(fits: Fits) -> Iterator[str]:
    remedy = f"for the usual one give {option('guard', False)}"
    if fits.uses_core:
        crossing = f", and {fits.efficiency:.0%} efficiency, because a second plane crosses it" if fits.crossed else ""
        yield f"{_GUARD_WARNING}{crossing}; {remedy}"
    if fits.noisy_levels:
        levels = [f"{level.name} ({level.scale_factor:.3g} times as wide)" for level in fits.noisy_levels]
        yield (
            "some rows are far noisier than the rest, and most of them would be rejected, so the guard has given "
            f"them their own scale in the MM estimate: {shortened(levels, _MOST_LEVELS_NAMED, '; ')}; {remedy}"
        )


def _exact(rows: Rows, fits: Fits, began: float) -> Estimate:
    """Half the rows lie on one plane. Least squares on them takes the fit the last few digits of the way."""
    half = rows.sample_at_rank(min(default_q(rows.observations, rows.design.p), rows.n))
    gamma = concentrated(fits.whitening.problem(half), fits.s_gamma, 2)
    return Estimate(fits.whitening.to_user(gamma), fits.whitening, Objective(0.0), History.of_one_search(0.0, began))
