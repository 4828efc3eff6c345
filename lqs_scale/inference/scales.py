"""From a solution to its scale, its outliers and the refit. docs/inference.md has the formulas."""

import numpy as np

from lqs_scale.core.blocks import Tally
from lqs_scale.engine.ranking import Bracket, quantiles
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.solution import Solution
from lqs_scale.engine.whitening import rounding_level
from lqs_scale.inference.refit import refit, warn_of_rejected_levels
from lqs_scale.inference.sums import MomentsJob, Sums, early_jobs, initial_scale
from lqs_scale.model.result import Inference

_FAR_ROUNDING = 64
"""Rows far out on the plane of an exact fit carry this much more rounding than the typical ones."""


def infer(rows: Rows, solution: Solution, cutoff: float) -> Inference:
    """Takes a pass for the scale and the refit, seldom two, unless the solution brings their sums along."""
    rows.control.on_stage("Estimating the scale and refitting the inliers")
    beta, q, quantile, early = solution.beta, rows.q, solution.quantile, solution.sums
    if quantile is None or quantile == np.inf:
        # An estimator that trims nothing has no q of its own; its scale rests on the median residual.
        q = q if q < rows.n else (rows.n + len(beta) + 1) // 2
        (quantile,) = quantiles(rows, [beta], q)
    early = early if early and np.array_equal(early.scale_job.beta, beta) else None
    sample = rows.sample._replace(q=q / rows.n * rows.sample.total)
    rounding = rounding_level(sample, beta)
    exact_fit, initial, scale = bool(quantile <= rounding), 0.0, 0.0
    if exact_fit:
        rounding = rounding_level(sample, beta, _FAR_ROUNDING)
    else:
        initial = initial_scale(quantile, rows.n, q)
        if not (early and early.scale_job.low <= initial <= early.scale_job.high):
            job, ahead = early_jobs(rows, solution.basis, Bracket(beta, quantile, quantile), q, cutoff)
            ahead = None if rows.complete else ahead
            early = Sums(job, ahead, *rows.run(job, ahead))
        scale = early.scale_job.scale(early.scale, initial)
    moments, tally = _moments(rows, solution, early, max(cutoff * scale, rounding))
    inliers, n = rows.weight(tally.sums["counts"][0, -1]), rows.weight(rows.n)
    if exact_fit:
        advice = f"; to let the other rows count, choose q above {inliers}" if inliers < n else ""
        rows.control.warn(f"exact fit: {inliers} of {n} rows lie on one plane, so the scale is 0{advice}")
    warn_of_rejected_levels(moments, tally, rows.design, rows.control.warn)
    return Inference(
        initial_scale=float(initial),
        scale=scale,
        cutoff=float(cutoff),
        rounding=float(rounding),
        exact_fit=exact_fit,
        inliers=inliers,
        refit=refit(moments, tally, rows.design),
    )


def _moments(rows: Rows, solution: Solution, early: Sums | None, threshold: float) -> tuple[MomentsJob, Tally]:
    if early and (job := early.moments_job) and job.threshold <= threshold <= job.doubt:
        return job, job.settled(early.moments, threshold)
    job = MomentsJob(solution.basis, solution.beta, threshold, rows.indicators())
    return job, rows.run(job)[0]
