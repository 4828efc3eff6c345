"""From a solution to its scale, its outliers and the refit. docs/inference.md has the formulas."""

import numpy as np

from lqs_scale.core.blocks import Tally
from lqs_scale.core.errors import option
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.ranking import Bracket, quantiles
from lqs_scale.engine.rounding import is_exact, rounding_level
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.solution import Solution
from lqs_scale.inference import mm
from lqs_scale.inference.errors import reported
from lqs_scale.inference.refit import refit, warn_of_rejected_levels
from lqs_scale.inference.sums import MomentsJob, Sums, early_jobs, initial_scale
from lqs_scale.model.result import MM, Inference

_FEW_ROWS = 200
"""Per coefficient. With more, the threshold's factor would be within a few per cent of 1, and is left at 1."""
_CLEAN = 3.0
"""In standard deviations from the MM estimate."""
_FAR_ROUNDING = 64
"""Rows far out on the plane of an exact fit carry this much more rounding than the typical ones."""


def infer(rows: Rows, solution: Solution, options: Options) -> Inference:
    """Takes a pass for the MM estimate, and one or two for the scale and the refit unless the solution has those."""
    rows.control.on_stage("Estimating the scale and the errors")
    beta, cutoff = solution.beta, options.cutoff
    # An estimator that trims nothing has no q of its own; its scale rests on the median residual.
    q = rows.q if rows.q < rows.n or solution.quantile not in (None, np.inf) else (rows.n + len(beta) + 1) // 2
    sample = rows.sample._replace(q=q / rows.n * rows.sample.total)
    initial, scale, early = _scales(rows, sample, solution, q, cutoff)
    exact_fit, factor, found = not initial, 1.0, None
    rounding = rounding_level(sample, beta, _FAR_ROUNDING if exact_fit else 1)
    if not exact_fit and rows.q < rows.n:
        factor, found = _with_mm(rows, solution, options, scale)
    if found is None and options.cluster_errors is not None:
        rows.control.warn(f"this fit has no MM estimate, so {option('cluster_errors')} has no effect")
    moments, tally = _moments(rows, solution, early, max(cutoff * scale, rounding))
    refitted = refit(moments, tally, rows.design)
    if factor > 1:
        moments, tally = _moments(rows, solution, None, max(cutoff * (scale * factor), rounding))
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
        refit=refitted,
        threshold_factor=factor,
        mm=found,
    )


def _scales(
    rows: Rows, sample: Problem, solution: Solution, q: float, cutoff: float
) -> tuple[float, float, Sums | None]:
    """The initial and the final scale, which are 0 for an exact fit; and the sums that gave them."""
    beta, quantile, early = solution.beta, solution.quantile, solution.sums
    if solution.scale is not None and solution.estimate is not None:
        return solution.estimate.point.s_scale * solution.basis.scale, solution.scale, None
    if quantile is None or quantile == np.inf:
        (quantile,) = quantiles(rows, [beta], q)
    early = early if early and np.array_equal(early.scale_job.beta, beta) else None
    if is_exact(sample, beta, quantile):
        return 0.0, 0.0, early
    initial = initial_scale(quantile, rows.n, q)
    if not (early and early.scale_job.low <= initial <= early.scale_job.high):
        job, ahead = early_jobs(rows, solution.basis, Bracket(beta, quantile, quantile), q, cutoff)
        ahead = None if rows.complete else ahead
        early = Sums(job, ahead, *rows.run(job, ahead))
    return initial, early.scale_job.scale(early.scale, initial), early


def _with_mm(rows: Rows, solution: Solution, options: Options, scale: float) -> tuple[float, MM | None]:
    """The factor for the outlier threshold, and the MM estimate. Under constraints it only serves the factor."""
    few = min(rows.n, rows.count) < _FEW_ROWS * rows.design.p
    if options.is_constrained and not few:
        return 1.0, None
    estimate = solution.estimate or mm.on_the_sample(rows, (solution.basis, solution.beta), options.efficiency)
    if not estimate.point.s_scale:
        return 1.0, None
    factor = _threshold_factor(rows, solution.beta, estimate, scale) if few else 1.0
    if options.is_constrained:
        return factor, None
    if estimate.tally is None:
        estimate = mm.on_all_rows(rows, estimate, options.small_sample, rows.clusters is not None)
    if estimate.point.guard_scale:
        rows.control.warn(
            "many outliers lie near enough to drag the usual MM estimate, so the guard has acted: "
            "the MM estimate uses the scale of the rows' core instead of the S scale"
            + f", and {estimate.point.efficiency:.0%} efficiency, because a second plane crosses it"
            * estimate.point.crossed
        )
    if not estimate.converged:
        rows.control.warn(
            "the MM estimate has not converged, so its errors are rough; try a longer time limit or fewer terms"
        )
    return factor, reported(rows, estimate)


def _threshold_factor(rows: Rows, beta: Array, estimate: mm.Estimate, scale: float) -> float:
    """How much wider than `scale` the fit's residuals spread over the rows that the MM estimate finds clean.

    With few rows per coefficient, a trimmed fit hugs its own half, and the other clean rows lie much farther from it.
    """
    sample, point, basis = rows.sample, estimate.point, estimate.basis
    efficient, noise = basis.to_user(point.mm_fit), estimate.noise * point.scale * basis.scale
    if np.array_equal(efficient, beta):
        return 1.0
    clean = np.abs(sample.residuals(efficient)) <= _CLEAN * noise
    r, w = sample.residuals(beta)[clean] / scale, sample.w[clean]
    return max(1.0, float(np.sqrt(w @ r**2 / max(w.sum() - sample.p, 1))))


def _moments(rows: Rows, solution: Solution, early: Sums | None, threshold: float) -> tuple[MomentsJob, Tally]:
    if early and (job := early.moments_job) and job.threshold <= threshold <= job.doubt:
        return job, job.settled(early.moments, threshold)
    job = MomentsJob(solution.basis, solution.beta, threshold, rows.indicators())
    return job, rows.run(job)[0]
