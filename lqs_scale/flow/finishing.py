"""From the winning trial to the result."""

import numpy as np

from lqs_scale.core.options import QUANTILE_ESTIMATORS
from lqs_scale.core.problem import Array
from lqs_scale.core.result import FitResult, Inference
from lqs_scale.core.rows import Tally
from lqs_scale.flow.trials import Progress
from lqs_scale.inference import MomentsJob, ScaleJob, initial_scale, refit, warn_of_rejected_levels
from lqs_scale.search.frame import rounding_level

OPTIMALITY_TOLERANCE = 1e-6


def finish(progress: Progress) -> FitResult:
    study, design, options = progress.study, progress.study.design, progress.study.options
    beta, objective = progress.user(progress.gamma), progress.objective
    inference = _infer(progress, beta)
    lower_bound, scope = min(progress.lower_bound, objective), progress.bound_scope
    allowance = 2 * inference.rounding * progress.sensitivity
    if inference.exact_fit and options.estimator in (*QUANTILE_ESTIMATORS, "lts"):
        lower_bound, scope, allowance = 0.0, "global", objective
    optimal = objective - lower_bound <= OPTIMALITY_TOLERANCE * abs(objective) + allowance
    values = beta.tolist()
    balls = {name: getattr(options, name) for name in ("l1", "l2", "linf")}
    return FitResult(
        target=design.target,
        features=list(design.features),
        levels={name: list(levels) for name, levels in design.levels.items()},
        weights=design.weights,
        n=_tidy(study.n),
        rows_dropped=study.dropped,
        q=_tidy(study.q),
        estimator=options.estimator,
        constraints=[*options.constraints, *(f"{name} norm <= {size}" for name, size in balls.items() if size)],
        intercept=values[0] if design.intercept else None,
        coefficients=dict(zip(design.slopes, values[int(design.intercept) :], strict=True)),
        objective=float(objective),
        lower_bound=float(lower_bound),
        bound_scope=scope,
        status="optimal" if optimal else "feasible",
        stopped=study.control.stopped,
        method=progress.method,
        seed=options.seed,
        passes=study.scan.count,
        aggregation=progress.aggregation(beta) if progress.aggregation else None,
        candidates=[trial.candidate for trial in progress.trials],
        winner=progress.winner,
        inference=inference,
        warnings=study.control.warnings,
    )


def _tidy(count: float) -> int | float:
    return int(count) if count % 1 == 0 else float(count)


def _infer(progress: Progress, beta: Array) -> Inference:
    study, options = progress.study, progress.study.options
    study.control.on_stage("Estimating the scale and refitting the inliers")
    q, quantile = study.q, progress.objective
    if options.estimator not in QUANTILE_ESTIMATORS:
        # An estimator that trims nothing has no q of its own; its scale rests on the median residual.
        q = q if q < study.n else (study.n + len(beta) + 1) // 2
        quantile = progress.quantiles([beta], q)[0]
    rounding = rounding_level(study.sample._replace(q=q / study.n * study.sample.total), beta)
    exact_fit, initial, scale = bool(quantile <= rounding), 0.0, 0.0
    if exact_fit:
        # Rows far out on the plane carry more rounding than the typical ones.
        rounding *= 64
    else:
        initial = initial_scale(quantile, study.n, q)
        early = progress.early_scale
        if early is None or not np.array_equal(early[0].beta, beta) or not early[0].low <= initial <= early[0].high:
            job = ScaleJob(beta, initial, initial)
            early = job, study.scan(job)
        scale = early[0].scale(early[1](), initial)
    moments, tally = _moments(progress, beta, max(options.cutoff * scale, rounding))
    inliers = _tidy(tally.sums["counts"][0, -1])
    if exact_fit:
        advice = f"; to let the other rows count, choose q above {inliers}" if inliers < study.n else ""
        study.control.warn(f"exact fit: {inliers} of {_tidy(study.n)} rows lie on one plane, so the scale is 0{advice}")
    warn_of_rejected_levels(moments, tally, study.design, study.control.warn)
    return Inference(
        initial_scale=float(initial),
        scale=scale,
        cutoff=float(options.cutoff),
        rounding=float(rounding),
        exact_fit=exact_fit,
        inliers=inliers,
        refit=refit(moments, tally, study.design),
    )


def _moments(progress: Progress, beta: Array, threshold: float) -> tuple[MomentsJob, Tally]:
    """From the pass of the scoring if that foresaw the winner and its threshold, and else from a pass of their own."""
    if progress.early_moments:
        job, tally = progress.early_moments
        if np.array_equal(job.beta, beta) and job.threshold <= threshold <= job.doubt:
            return job, job.settled(tally(), threshold)
    job = MomentsJob(progress.frame, beta, threshold, progress.study.indicators())
    return job, progress.study.scan(job)()
