"""A Newton step on the smoothed coverage count of all rows, from one pass that returns only a gradient.

A fit on m sampled rows is off by about m^(−1/3). This step brings it close enough to the optimum
of all rows for a band that fits in memory to reach the rest of the way.
"""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.core.rows import Block, Tally
from lqs_scale.kernels.dense import residuals
from lqs_scale.kernels.side import project
from lqs_scale.search.frame import Frame

_WIDE = 0.5
"""The bandwidth on the sample, as a share of the objective."""


def constrained_step(sample: Problem, gamma: Array, curvature: Array, pull: Array) -> Array:
    """Minimise ½δᵀ·curvature·δ − pullᵀδ over feasible γ + δ."""
    moved = dense(gamma + np.linalg.solve(curvature, pull))
    return moved if project(sample.side, dense(np.linalg.cholesky(curvature)), moved) else gamma


def _near(r: Array, t: float, h: float) -> tuple[Array, Array]:
    """The rows within h of the boundary, and how far out each is in units of h."""
    excess = np.abs(r)
    excess -= t
    rows = np.flatnonzero(np.abs(excess) < h)
    return rows, excess[rows] / h


def _pull(xt: Array, w: Array, r: Array, u: Array, h: float) -> Array:
    return xt @ np.copysign(w * (1 - u * u) ** 2 / h, r)


@dataclass(frozen=True)
class GradientJob:
    frame: Frame
    gamma: Array
    objective: float
    bandwidth: float

    @staticmethod
    def plan(sample: Problem, frame: Frame, gamma: Array, rows: int, smooth_first: bool) -> "GradientJob":
        """`smooth_first` leaves the sample's own optimum, which chases noise, for that of its smoothed count."""
        t = sample.objective(gamma)
        for _ in range(2 * smooth_first):
            r = sample.residuals(gamma)
            near, u = _near(r, t, _WIDE * t)
            pull = _pull(sample.xt.take(near, axis=1), sample.w[near], r[near], u, _WIDE * t)
            gamma = _step(sample, gamma, t, pull)
        # The usual rate for a bandwidth that balances a gradient's bias against its noise.
        return GradientJob(frame, gamma, t, t * min(_WIDE, 2 * rows ** (-1 / 7)))

    def visit(self, block: Block, tally: Tally) -> None:
        r, scale = residuals(block.xt, block.y, self.frame.to_user(self.gamma)), self.frame.scale
        near, u = _near(r, self.objective * scale, self.bandwidth * scale)
        centred = block.xt.take(near, axis=1)
        centred -= self.frame.centre[:, None]
        tally.absorb(Tally({"pull": self.frame.whiten @ _pull(centred, block.w[near], r[near], u, self.bandwidth)}))

    def step(self, tally: Tally, sample: Problem, n: float) -> Array:
        return _step(sample, self.gamma, self.objective, tally.sums["pull"] * sample.total / n)


def _step(sample: Problem, gamma: Array, t: float, pull: Array) -> Array:
    """The curvature comes from the sample, floored so that flat directions stay nearly where they are."""
    h = _WIDE * t
    near, u = _near(sample.residuals(gamma), t, h)
    xt, w = sample.xt.take(near, axis=1), sample.w[near] * (1 - u * u)
    values, vectors = np.linalg.eigh(np.nan_to_num((xt * (-4 * w * u / h**2)) @ xt.T))
    floor = max(0.2 * w.sum() / (h * t), 1e-12 * values[-1], 1e-12)
    return constrained_step(sample, gamma, (vectors * np.maximum(values, floor)) @ vectors.T, pull)
