"""The S and MM estimates of all rows: found on the sample, and carried on by Newton steps in passes."""

from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.blocks import Tally
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.rounding import is_exact
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.whitening import Basis
from lqs_scale.inference import guard
from lqs_scale.inference.bisquare import S_TUNING, descend, tuning
from lqs_scale.inference.s_search import FINE, STEPS, s_estimate
from lqs_scale.inference.sandwich import Bread, Point, SandwichJob, inverse_root
from lqs_scale.kernels.draws import Stream

_MOST_PASSES = 8
"""Newton's method needs two or three at most, unless the sample missed something."""
_QUICK = 3e7
"""Multiplications in one step."""
_MANY_ROWS = 5000
"""Per coefficient. With more, and no level that might be rare, leverage changes the errors in their fourth digit."""
_LEFT_OVER, _GOOD_ENOUGH = 0.05, 0.25
"""A Newton step of δ scales leaves at most about this times δ², which must be below this share of 1/√n."""


@dataclass(frozen=True)
class Estimate:
    basis: Basis
    point: Point
    """An `s_scale` of 0 is an exact fit, and then only `s_fit` means anything."""
    converged: bool
    noise: float = 0.0
    job: SandwichJob | None = None
    tally: Tally | None = None
    """Of all rows, at the job's point, which is `point` or one last step short of it."""

    def user(self, gamma: Array) -> Array:
        return self.basis.to_user(gamma)


def on_the_sample(rows: Rows, robust: tuple[Basis, Array] | None, efficiency: float) -> Estimate:
    """`robust` is a high-breakdown fit and a basis round it. Without one the search finds its own."""
    basis = robust[0] if robust else rows.basis
    problem = _with_target(rows, basis.problem(rows.sample))
    found = s_estimate(rows, basis, problem, basis.from_user(robust[1]) if robust else None)
    half = rows.sample._replace(q=problem.total - problem.q)
    if is_exact(half, basis.to_user(found.gamma), found.scale * basis.scale):
        return Estimate(basis, Point(found.gamma, 0.0, found.gamma, efficiency), True)
    if not rows.complete:
        # The whole sample starts the passes nearer, and the search's own has any rare level's rows.
        problem = _with_target(rows, basis.problem(rows.wide)) if rows.wide.n > 1.5 * problem.n else problem
        scale = descend(problem, fits := np.array([found.gamma]), STEPS, 1e3 * FINE, 0.0, found.scale)[0][0]
        found = found._replace(gamma=fits[0], scale=float(scale))
    c = tuning(efficiency)[0]
    converged = descend(problem, fits := np.array([found.gamma]), STEPS, FINE, c * found.scale, found.scale)[1]
    point = Point(found.gamma, found.scale, fits[0], efficiency)
    if safer := guard.guarded(problem, found.trimmed, fits[0], found.scale, efficiency, rows.seed(Stream.S_ESTIMATE)):
        point, converged = (
            Point(found.gamma, found.scale, safer.gamma, safer.efficiency, safer.scale, safer.crossed),
            safer.converged,
        )
    return Estimate(
        basis, point, converged and found.converged, guard.noise(problem, point.mm_fit, point.scale) / point.scale
    )


def _with_target(rows: Rows, problem: Problem) -> Problem:
    """With q set to the M-scale's target, (n − p)/2, and with no constraints."""
    # Once time is up, descents go on only where they are quick.
    stop = np.array([rows.control.stopped is not None and problem.n * problem.p**2 > _QUICK], np.uint8)
    return Problem.of(problem.xt, problem.y, (rows.n - problem.p) / 2 * problem.total / rows.n, problem.w, None, stop)


def on_all_rows(rows: Rows, estimate: Estimate, corrected: bool, settle: bool) -> Estimate:
    """Usually one pass if the rows are not in memory. With `settle` there is one more, at the returned point itself."""
    job = SandwichJob(estimate.basis, estimate.point, rows.design.weight_unit is not None)
    if rows.held is not None:
        if corrected and (rows.count < _MANY_ROWS * rows.design.p or len(rows.indicators())):
            job = replace(job, leverage=job.leverage_of(rows.held))
        return replace(estimate, job=job, tally=rows.run(job)[0])
    sample, near = _with_target(rows, estimate.basis.problem(rows.wide)), False
    for left in range(_MOST_PASSES, 0, -1):
        rows.control.on_stage("Taking the MM estimate to all rows")
        (tally,) = rows.run(job)
        if near or left == 1 or (settle and rows.control.should_stop()):
            return replace(estimate, point=job.point, converged=near and estimate.converged, job=job, tally=tally)
        point, step = _newton_step(rows, sample, job.point, tally)
        near = _LEFT_OVER * step**2 <= _GOOD_ENOUGH / np.sqrt(rows.count)
        if not settle and (near or rows.control.should_stop()):
            return replace(estimate, point=point, converged=bool(near and estimate.converged), job=job, tally=tally)
        job = replace(job, point=point)
    raise AssertionError("the last turn returns")


def s_scale_at(point: Point, tally: Tally, target: float) -> float:
    """The M-scale of the S residuals on all rows, from its expansion to second order about `point.s_scale`."""
    total, slope, bend, _ = tally.sums["scale"]
    step = np.clip((total - target) / slope, -0.5, 0.5)
    return float(point.s_scale * np.exp(step + bend / slope * step**2 / 2))


def _newton_step(rows: Rows, sample: Problem, point: Point, tally: Tally) -> tuple[Point, float]:
    """The next point, and how far the MM fit and its scale moved, in scales."""
    # The S fit matters only through its scale, which is flat at the minimum, so the sample's curvature will do.
    t = np.minimum((sample.residuals(point.s_fit) / (S_TUNING * point.s_scale)) ** 2, 1)
    bends = sample.w * (1 - t) * (1 - 5 * t) * (6 / S_TUNING**2 * rows.n / sample.total)
    root, pull = inverse_root((sample.xt * bends) @ sample.xt.T)[0], tally.sums["vectors"][2]
    s_step = _limited(root @ (pull @ root))
    s_scale = s_scale_at(point, tally, (rows.n - sample.p) / 2 + pull @ s_step / 2)
    growth = np.log(s_scale / point.s_scale)
    if point.guard_scale:
        growth = 0.0 if point.crossed else guard.core_growth(tally.sums["core"])
    psi, by_scale = tally.sums["vectors"][:2]
    step = _limited(Bread.of(point, tally).matrix @ (psi - by_scale * growth) / point.scale)
    moved = point._replace(
        s_fit=point.s_fit + point.s_scale * s_step,
        s_scale=s_scale,
        mm_fit=point.mm_fit + point.scale * np.exp(growth) * step,
    )
    moved = moved._replace(guard_scale=point.guard_scale and float(point.guard_scale * np.exp(growth)))
    return moved, float(np.hypot(np.linalg.norm(step), growth))


def _limited(step: Array) -> Array:
    """Beyond half a scale the curvature says little."""
    return step / max(1.0, 2 * float(np.linalg.norm(step)))
