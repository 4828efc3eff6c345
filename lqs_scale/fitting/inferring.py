"""What follows the estimator: the MM estimate beside a trimmed fit, the errors, the outliers and the refit."""

from lqs_scale.core.errors import option
from lqs_scale.core.options import Options, Settings
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimators.mm.estimator import MMEstimator
from lqs_scale.estimators.registry import ESTIMATORS
from lqs_scale.inference.errors import errors_of
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.outliers import ResidualSums, threshold_factor, threshold_needs_widening
from lqs_scale.inference.refit import refit, warn_of_rejected_levels
from lqs_scale.model.record import MM, Inference
from lqs_scale.passes.rows import Rows


def infer(rows: Rows, estimate: Estimate, residuals: ResidualSums, options: Options) -> Inference:
    """The jobs of all these steps are set out before any result is asked for, so that they share their passes."""
    rows.control.on_stage("Estimating the scale and the errors")
    small_sample = options.inference.small_sample
    influence = estimate.influence and estimate.influence.awaiting_sums(rows, small_sample)
    exact_fit = residuals.begin(estimate.basis, estimate.beta, estimate.spread)
    if influence is None and not exact_fit:
        influence = _mm_beside(rows, estimate, options.settings)

    errors = None
    # The MM estimate ignores constraints, so under them it serves only to tell which rows are clean.
    if influence is not None and not options.settings.side:
        errors = errors_of(rows, influence.awaiting_sums(rows, small_sample))
    if errors is None and rows.clusters is not None:
        rows.control.warn(f"this fit has no errors, so {option('cluster_errors')} has no effect")

    initial_scale, scale = residuals.scales()
    cutoff = options.inference.cutoff
    rounding = residuals.rounding()
    job, inliers = residuals.inliers(max(cutoff * scale, rounding))
    refitted = refit(job, inliers, rows.design)
    factor = 1.0 if influence is None else threshold_factor(rows, estimate.beta, scale, influence)
    if factor > 1:
        job, inliers = residuals.inliers(max(cutoff * (scale * factor), rounding))
    if exact_fit:
        _warn_of_exact_fit(rows, inliers.kept, options.settings)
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


def _mm_beside(rows: Rows, estimate: Estimate, settings: Settings) -> Influence | None:
    """A fit that trims rows is too imprecise to quote, so the MM estimate is run with that fit as one more start."""
    if not rows.trims or (settings.side and not threshold_needs_widening(rows)):
        return None
    return MMEstimator().solve_beside(rows, settings, estimate)


def _warn_of_exact_fit(rows: Rows, on_the_plane: float, settings: Settings) -> None:
    inliers = rows.user_weight(on_the_plane)
    n = rows.user_weight(rows.n)
    message = f"exact fit: {inliers} of {n} rows lie on one plane, so the scale is 0"
    if inliers < n:
        message += f"; to let the other rows count, choose q above {inliers}"
        if "q" not in ESTIMATORS[settings.estimator].takes:
            message += f" with {option('estimator', Settings.estimator)}"
    rows.control.warn(message)
