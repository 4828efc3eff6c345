"""What follows the estimator: the MM estimate beside a trimmed fit, the errors, the outliers and the refit."""

from dataclasses import replace

from lqs_scale.advice.cautions import tell_of_tied_responses, warn_of_breakdown
from lqs_scale.advice.placeholders import warn_of_placeholders
from lqs_scale.core.errors import option
from lqs_scale.core.options import Options, Settings
from lqs_scale.core.problem import default_q
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.estimators.ls.comparison import against_least_squares, least_squares_moments
from lqs_scale.estimators.mm.solving import MMBeside
from lqs_scale.estimators.registry import ESTIMATORS
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.outliers import ResidualSums, threshold_factor, threshold_needs_widening
from lqs_scale.inference.refit import refit, warn_of_rejected_levels
from lqs_scale.inference.standard_errors import errors_of
from lqs_scale.model.inference import MM, Errors, Inference
from lqs_scale.numerics.rounding import is_exact, rounding_level
from lqs_scale.passes.moments import Moments
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Deferred


class Inferring:
    """Begins before the estimator does, and sets out its jobs early, so that they ride on the estimator's passes."""

    def __init__(self, rows: Rows, estimator: Estimator, options: Options) -> None:
        self._rows = rows
        self._options = options
        self._residuals = ResidualSums(rows, options.inference.cutoff)
        settings = options.settings
        self._flags_outliers = estimator.tau(settings) is None
        # A fit that trims rows is too imprecise to quote, so the MM estimate is run beside it. That ignores
        # constraints, so under them it serves only to tell which rows are clean.
        has_mm = (
            rows.trims and not estimator.is_m_estimate and (not settings.constraints or threshold_needs_widening(rows))
        )
        is_compared = estimator.is_m_estimate or (has_mm and not settings.constraints)
        self._moments = least_squares_moments(rows) if is_compared else None
        self._beside = MMBeside(rows, settings) if has_mm else None

    @property
    def rows(self) -> Rows:
        """Those for the estimator, through which it announces its fit."""
        return replace(self._rows, on_leader=self._residuals.expect, on_final=self._residuals.expect_final)

    def finish(self, estimate: Estimate) -> Inference:
        """The jobs of all the steps are set out before any result is asked for, so that they share their passes."""
        rows = self._rows
        rows.control.on_stage("Estimating the scale and the errors")
        small_sample = self._options.inference.small_sample
        influence = estimate.influence and estimate.influence.awaiting_sums(rows, small_sample)
        exact_fit = self._flags_outliers and self._residuals.begin(estimate.whitening, estimate.beta, estimate.spread)
        half_on_a_plane = exact_fit and rows.q >= default_q(rows.n, rows.design.p)
        if self._beside and half_on_a_plane:
            self._beside.cancel()
        elif self._beside:
            influence = self._beside.influence(estimate)

        errors = None
        if influence is not None and not self._options.settings.constraints:
            errors = _errors(rows, influence.awaiting_sums(rows, small_sample), self._moments, small_sample)
            if rows.trims:
                warn_of_breakdown(rows, estimate.beta, influence)
        if errors is None and rows.clusters:
            rows.control.warn(f"this fit has no errors, so {option('cluster_errors')} has no effect")
        if not self._flags_outliers:
            return self._without_outliers(estimate, errors)
        return self._with_outliers(estimate, exact_fit, influence, errors)

    def _without_outliers(self, estimate: Estimate, errors: Errors | None) -> Inference:
        rows = self._rows
        rounding = rounding_level(rows.sample, estimate.beta)
        exact_fit = is_exact(rows.sample, estimate.beta, estimate.objective.value / rows.user_weight(rows.n))
        scale = errors.noise if errors else 0.0
        return Inference(
            initial_scale=scale,
            scale=scale,
            cutoff=float(self._options.inference.cutoff),
            rounding=float(rounding),
            exact_fit=bool(exact_fit and errors is None),
            inliers=rows.user_weight(rows.n),
            refit=None,
            own=errors,
        )

    def _with_outliers(
        self, estimate: Estimate, exact_fit: bool, influence: Influence | None, errors: Errors | None
    ) -> Inference:
        rows = self._rows
        residuals = self._residuals
        initial_scale, scale = residuals.scales()
        cutoff = self._options.inference.cutoff
        rounding = residuals.rounding()
        job, inliers = residuals.inliers(max(cutoff * scale, rounding))
        refitted = refit(job, inliers, rows.design)
        factor = 1.0 if influence is None or exact_fit else threshold_factor(rows, estimate.beta, scale, influence)
        if factor > 1:
            job, inliers = residuals.inliers(max(cutoff * (scale * factor), rounding))
        if exact_fit:
            _warn_of_exact_fit(rows, inliers.kept, self._options.settings)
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


def _errors(rows: Rows, influence: Influence, moments: Deferred[Moments] | None, small_sample: bool) -> Errors | None:
    """The quoted estimate's, with a word on whatever casts doubt on them."""
    errors = errors_of(rows, influence, small_sample)
    if errors is None:
        return None
    if influence.efficiency < 1:
        tell_of_tied_responses(rows)
    if influence.is_weighted_squares:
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
