"""The inference of every fit: its errors, its outliers, and the warnings of what casts doubt on them."""

from dataclasses import replace

import numpy as np

from lqs_scale.advice import cautions
from lqs_scale.advice.placeholders import warn_of_placeholders
from lqs_scale.core.options import Options
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.estimators.ls.comparison import against_least_squares
from lqs_scale.fitting.covariances import Planned
from lqs_scale.fitting.solving import Solved
from lqs_scale.fitting.unused_options import warn_of_options_of_errors
from lqs_scale.inference.outliers import IndicatorCounts, Outliers
from lqs_scale.inference.standard_errors import errors_of
from lqs_scale.model.inference import MM, Errors, Inference
from lqs_scale.passes.moments import MomentsJob


def finish(solved: Solved, estimator: Estimator, options: Options, planned: Planned | None) -> Inference:
    """Find the errors of the quoted estimate, count the outliers, and give the warnings."""
    rows = solved.rows
    cutoff = float(options.inference.cutoff)
    errors = None if planned is None else _errors(solved, planned, options)
    if errors is None:
        warn_of_options_of_errors(options, rows.control.warn, has_estimate=solved.quoted is not None)

    outliers = solved.outlier_rule.counted(solved.quoted)
    if solved.outlier_rule.exact_fit:
        cautions.warn_of_exact_fit(rows, outliers.inliers, takes_q="q" in estimator.takes)
    mm = errors if isinstance(errors, MM) else None
    of_mm = _outliers_of_mm(solved, cutoff, outliers) if mm and options.inference.use == "mm" else None
    cautions.warn_of_rejected_levels(rows, of_mm or outliers, rejects_rows=mm is not None)
    if solved.absorbed:
        cautions.warn_of_sparse_terms(rows, solved.absorbed.sparse_terms or [])
        cautions.tell_of_noisy_levels(rows, solved.absorbed.noisy_levels or {})
    return Inference(
        initial_scale=float(outliers.scales.initial),
        scale=float(outliers.scales.final),
        cutoff=cutoff,
        rounding=float(outliers.rounding),
        exact_fit=bool(outliers.exact_fit),
        inliers=rows.user_weight(outliers.inliers),
        refit=outliers.refit,
        threshold_factor=outliers.threshold_factor,
        mm=mm,
        own=None if mm else errors,
        mm_inliers=rows.user_weight(of_mm.inliers) if of_mm else None,
    )


def _errors(solved: Solved, planned: Planned, options: Options) -> Errors | None:
    """The errors of the quoted estimate, with a word on whatever casts doubt on them."""
    rows = solved.rows
    influence = planned.influence
    errors = errors_of(rows, influence, planned.kind)
    if errors is None:
        return None
    # Clustered errors hardly depend on the kind of weights, but a quantile's bandwidth does.
    if options.data.weight_kind is None and not (rows.clusters and influence.is_weighted_squares):
        cautions.warn_of_large_frequencies(rows)
    tied = cautions.tied_responses(rows) if influence.efficiency < 1 else None
    if tied is not None:
        cautions.tell_of_tied_responses(rows, tied)
    if influence.is_weighted_squares:
        warn_of_placeholders(rows, influence, solved.effects)
    if _quotes_another_fit(solved):
        beta = solved.estimate.beta
        cautions.warn_of_breakdown(rows, solved.q, beta, influence)
        if tied is not None:
            cautions.warn_of_a_flat_fit(rows, tied, beta, influence, options.settings.estimator, options.inference.use)
    comparison = against_least_squares(rows, influence, solved.least_squares)
    return influence.recorded(replace(errors, against_least_squares=comparison), rows.design)


def _quotes_another_fit(solved: Solved) -> bool:
    return solved.quoted is not None and not np.array_equal(solved.quoted.beta, solved.estimate.beta)


def _outliers_of_mm(solved: Solved, cutoff: float, own: Outliers) -> Outliers | None:
    """The counts of the rows within the MM estimate's threshold. None where that is the estimator's own fit."""
    mm = solved.quoted
    if mm is None or not _quotes_another_fit(solved):
        return None
    rows = solved.rows
    threshold = max(cutoff * mm.noise, own.rounding)
    indicators = own.by_indicator.places
    found = rows.run(MomentsJob(rows.whitening, mm.beta, threshold, indicators, level_scales=mm.equations.level_scales))
    by_indicator = IndicatorCounts(indicators, found.inliers_by_indicator, found.total_by_indicator)
    return replace(own, inliers=found.kept, by_indicator=by_indicator)
