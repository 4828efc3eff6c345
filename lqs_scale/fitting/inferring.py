"""What follows the estimator: the MM estimate beside a trimmed fit, the errors, the outliers and the refit."""

from dataclasses import replace

from lqs_scale.advice.cautions import tell_of_tied_responses, warn_of_breakdown
from lqs_scale.advice.placeholders import warn_of_placeholders
from lqs_scale.core.errors import option
from lqs_scale.core.options import Options, Settings
from lqs_scale.core.problem import default_q
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimators.ls.comparison import against_least_squares, least_squares_moments
from lqs_scale.estimators.mm.estimator import MMEstimator
from lqs_scale.estimators.registry import ESTIMATORS
from lqs_scale.inference.errors import errors_of
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.outliers import ResidualSums, threshold_factor, threshold_needs_widening
from lqs_scale.inference.refit import refit, warn_of_rejected_levels
from lqs_scale.model.record import MM, Errors, Inference
from lqs_scale.passes.moments import Moments
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Deferred


def infer(
    rows: Rows, estimate: Estimate, residuals: ResidualSums, moments: Deferred[Moments] | None, options: Options
) -> Inference:
    """The jobs of all these steps are set out before any result is asked for, so that they share their passes.

    `moments` are those of `least_squares_moments`, if they have been set out already.
    """
    rows.control.on_stage("Estimating the scale and the errors")
    settings = options.settings
    small_sample = options.inference.small_sample
    influence = estimate.influence and estimate.influence.awaiting_sums(rows, small_sample)
    exact_fit = residuals.begin(estimate.basis, estimate.beta, estimate.spread)
    if influence is None and _needs_mm_beside(rows, exact_fit, settings):
        moments = None if settings.side else least_squares_moments(rows)
        influence = MMEstimator().solve_beside(rows, settings, estimate)

    errors = None
    # The MM estimate ignores constraints, so under them it serves only to tell which rows are clean.
    if influence is not None and not settings.side:
        errors = _errors(rows, influence.awaiting_sums(rows, small_sample), moments, small_sample)
        if rows.trims:
            warn_of_breakdown(rows, estimate.beta, influence)
    if errors is None and rows.clusters:
        rows.control.warn(f"this fit has no errors, so {option('cluster_errors')} has no effect")

    initial_scale, scale = residuals.scales()
    cutoff = options.inference.cutoff
    rounding = residuals.rounding()
    job, inliers = residuals.inliers(max(cutoff * scale, rounding))
    refitted = refit(job, inliers, rows.design)
    factor = 1.0 if influence is None or exact_fit else threshold_factor(rows, estimate.beta, scale, influence)
    if factor > 1:
        job, inliers = residuals.inliers(max(cutoff * (scale * factor), rounding))
    if exact_fit:
        _warn_of_exact_fit(rows, inliers.kept, settings)
    warn_of_rejected_levels(job, inliers, rows.design, rows.control.warn)
    return Inference(
        initial_scale=float(initial_scale),
        scale=float(scale),
        cutoff=float(cutoff),
        rounding=float(rounding),
        exact_fit=exact_fit,
        inliers=rows.user_weight(inliers.kept),
        refit=refitted,
        threshold_factor=factor,
        mm=errors if isinstance(errors, MM) else None,
        own=None if isinstance(errors, MM) else errors,
    )


def _needs_mm_beside(rows: Rows, exact_fit: bool, settings: Settings) -> bool:
    """A fit that trims rows is too imprecise to quote, so the MM estimate is run with that fit as one more start."""
    half_on_a_plane = exact_fit and rows.q >= default_q(rows.n, rows.design.p)
    if not rows.trims or half_on_a_plane:
        return False
    return not settings.side or threshold_needs_widening(rows)


def _errors(rows: Rows, influence: Influence, moments: Deferred[Moments] | None, small_sample: bool) -> Errors | None:
    """The quoted estimate's, with a word on whatever casts doubt on them."""
    errors = errors_of(rows, influence, small_sample)
    if errors is None:
        return None
    if influence.efficiency < 1:
        tell_of_tied_responses(rows)
    warn_of_placeholders(rows, influence)
    errors = replace(errors, against_least_squares=against_least_squares(rows, influence, moments))
    return influence.recorded(errors, rows.design)


def _warn_of_exact_fit(rows: Rows, on_the_plane: float, settings: Settings) -> None:
    inliers = rows.user_weight(on_the_plane)
    n = rows.user_weight(rows.n)
    message = f"exact fit: {inliers} of {n} rows lie on one plane, so the scale is 0"
    if inliers < n and "q" in ESTIMATORS[settings.estimator].takes:
        message += f"; to let the other rows count, choose q above {inliers}"
    elif inliers < n:
        message += f"; to let the other rows count, use {option('estimator', 'ls')}"
    rows.control.warn(message)
