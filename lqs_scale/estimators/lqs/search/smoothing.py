"""A Newton step on the smoothed coverage count of all rows, from one pass that returns only a gradient.

A fit on m sampled rows is off by about m^(−1/3). This step brings it close enough to the optimum
of all rows for a band that fits in memory to reach the rest of the way.
"""

import math
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.engine.concentration import constrained_step
from lqs_scale.engine.whitening import Basis
from lqs_scale.kernels.dense import TILE, tile_residuals, tiles
from lqs_scale.kernels.jit import vectorised

_WIDE = 0.5
"""The bandwidth on the sample, as a share of the objective."""


def _near(r: Array, t: float, h: float) -> tuple[Array, Array]:
    """The rows within h of the boundary, and how far out each is in units of h."""
    excess = np.abs(r)
    excess -= t
    rows = np.flatnonzero(np.abs(excess) < h)
    return rows, excess[rows] / h


@vectorised
def _add_pull(
    xt: Array, y: Array, w: Array, beta: Array, centre: Array, t: float, h: float, tile: Array, pull: Array
) -> tuple[float, float]:
    """pull += Σ (x − centre)·sign(r)·w·(1 − u²)² over the rows with |u| < 1, where u = (|r| − t)/h.

    Returns the weight with u ≤ 0, and Σ w·(1 − u²)².
    """
    covered = mass = 0.0
    for first in range(0, len(y), TILE):
        weights = w[first : first + TILE]
        force = tile[: len(weights)]
        tile_residuals(xt, y, beta, first, force)
        for i in range(len(force)):
            u, weight = (abs(force[i]) - t) / h, weights[i]
            size = weight * (1 - u * u) ** 2 if abs(u) < 1 else 0.0
            force[i] = math.copysign(size, force[i])
            covered += weight if u <= 0 else 0.0
            mass += size
        for j in range(len(beta)):
            x, middle, total = xt[j, first:], centre[j], 0.0
            for i in range(len(force)):
                total += force[i] * (x[i] - middle)
            pull[j] += total
    return covered, mass


def _pull(rows: Block | Problem, beta: Array, centre: Array, t: float, h: float) -> tuple[Array, Array]:
    pull = np.zeros(len(beta))
    counts = _add_pull(rows.xt, rows.y, rows.w, dense(beta), centre, t, h, tiles(1)[0], pull)
    return pull, np.array(counts)


def smoothed(sample: Problem, gamma: Array) -> Array:
    """Leave the sample's own optimum, which chases noise, for that of its smoothed count."""
    t = sample.objective(gamma)
    for _ in range(2):
        gamma = _step(sample, gamma, t, _pull(sample, gamma, np.zeros(sample.p), t, _WIDE * t)[0] / (_WIDE * t))
    return gamma


@dataclass(frozen=True)
class GradientJob:
    basis: Basis
    gamma: Array
    objective: float
    bandwidth: float

    @staticmethod
    def plan(sample: Problem, basis: Basis, gamma: Array, rows: int, smooth_first: bool) -> "GradientJob":
        t, gamma = sample.objective(gamma), smoothed(sample, gamma) if smooth_first else gamma
        # The usual rate for a bandwidth that balances a gradient's bias against its noise.
        return GradientJob(basis, gamma, t, t * min(_WIDE, 2 * rows ** (-1 / 7)))

    def visit(self, block: Block, tally: Tally) -> None:
        basis, beta = self.basis, self.basis.to_user(self.gamma)
        pull, counts = _pull(block, beta, basis.centre, self.objective * basis.scale, self.bandwidth * basis.scale)
        tally.absorb(Tally({"pull": basis.whiten @ pull / self.bandwidth, "counts": counts}))

    def step(self, tally: Tally, sample: Problem, n: float) -> Array:
        return _step(sample, self.gamma, self.objective, tally.sums["pull"] * sample.total / n)

    def objective_at(self, gamma: Array, tally: Tally, q: float) -> float | None:
        """The objective on all rows after the step to γ, far closer than a sample tells it. None if in doubt."""
        covered, mass = tally.sums["counts"]
        # The kernel's integral is 16/15. On a parabola, a Newton step gains half of what its slope promises.
        missing = (q - covered) * 16 / 15 - tally.sums["pull"] @ (gamma - self.gamma) / 2
        return float(self.objective + missing / mass * self.bandwidth) if abs(missing) < mass / 4 else None


def _step(sample: Problem, gamma: Array, t: float, pull: Array) -> Array:
    """The curvature comes from the sample, floored so that flat directions stay nearly where they are."""
    h = _WIDE * t
    near, u = _near(sample.residuals(gamma), t, h)
    xt, w = sample.xt.take(near, axis=1), sample.w[near] * (1 - u * u)
    values, vectors = np.linalg.eigh(np.nan_to_num((xt * (-4 * w * u / h**2)) @ xt.T))
    floor = max(0.2 * w.sum() / (h * t), 1e-12 * values[-1], 1e-12)
    return constrained_step(sample, gamma, (vectors * np.maximum(values, floor)) @ vectors.T, pull)
