"""A Newton step on the smoothed coverage count of all rows, from one pass that returns only a gradient.

A fit on m sampled rows is off by about m^(−1/3). This step brings it close enough to the optimum
of all rows for a band that fits in memory to reach the rest of the way.
"""

import math
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.kernels.columns import columns_of
from lqs_scale.kernels.dense import TILE, tile_residuals, tiles
from lqs_scale.kernels.jit import vectorised
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.search.concentration import constrained_step

_SAMPLE_BANDWIDTH = 0.5
"""As a share of the objective."""
_KERNEL_INTEGRAL = 16 / 15
"""Of (1 − u²)² from −1 to 1."""


@vectorised
def _add_score(
    xt: Array, y: Array, w: Array, beta: Array, centre: Array, t: float, h: float, tile: Array, score_sum: Array
) -> tuple[float, float]:
    """score += Σ (x − centre)·sign(r)·w·(1 − u²)² over the rows with |u| < 1, where u = (|r| − t)/h.

    Returns the weight with u ≤ 0, and Σ w·(1 − u²)².
    """
    covered = mass = 0.0
    per_bandwidth = 1 / h
    for first in range(0, len(y), TILE):
        weights = w[first : first + TILE]
        scores = tile[: len(weights)]
        tile_residuals(xt, y, beta, first, scores)
        for i in range(len(scores)):
            u = (abs(scores[i]) - t) * per_bandwidth
            weight = weights[i]
            size = weight * (1 - u * u) ** 2 if abs(u) < 1 else 0.0
            scores[i] = math.copysign(size, scores[i])
            covered += weight if u <= 0 else 0.0
            mass += size
        for j in range(len(beta)):
            x = xt[j][first:]
            middle = centre[j]
            total = 0.0
            for i in range(len(scores)):
                total += scores[i] * (x[i] - middle)
            score_sum[j] += total
    return covered, mass


@dataclass
class Gradient(Accumulator):
    """The sums for a Newton step on the smoothed count, with u = (|r| − t)/h for the objective t and bandwidth h."""

    score_sum: Array
    """Σ x·sign(r)·w·(1 − u²)²/h over the rows with |u| < 1, in whitened coordinates."""
    covered: float = 0.0
    """The weight with u ≤ 0."""
    mass: float = 0.0
    """Σ w·(1 − u²)² over the same rows."""


def _gradient(xt: Array, rows: Block | Problem, beta: Array, centre: Array, t: float, h: float) -> Gradient:
    """The `Gradient` of these rows in their own coordinates, with the score not yet divided by h."""
    score_sum = np.zeros(len(beta))
    covered, mass = _add_score(xt, rows.y, rows.w, dense(beta), centre, t, h, tiles(1)[0], score_sum)
    return Gradient(score_sum, covered, mass)


def smoothed(sample: Problem, gamma: Array) -> Array:
    """Leave the sample's own optimum, which chases noise, for that of its smoothed count."""
    t = sample.objective(gamma)
    h = _SAMPLE_BANDWIDTH * t
    for _ in range(2):
        score_sum = _gradient(sample.xt, sample, gamma, np.zeros(sample.p), t, h).score_sum / h
        gamma = _step(sample, gamma, t, score_sum)
    return gamma


@dataclass(frozen=True)
class GradientJob:
    """Takes the `Gradient` of all rows at γ."""

    whitening: Whitening
    gamma: Array
    objective: float
    bandwidth: float

    @staticmethod
    def plan(sample: Problem, whitening: Whitening, gamma: Array, rows: int, smooth_first: bool) -> "GradientJob":
        """The job for so many rows, at γ or at the smoothed optimum near it."""
        t = sample.objective(gamma)
        if smooth_first:
            gamma = smoothed(sample, gamma)
        # The usual rate for a bandwidth that balances a gradient's bias against its noise.
        return GradientJob(whitening, gamma, t, t * min(_SAMPLE_BANDWIDTH, 2 * rows ** (-1 / 7)))

    def empty(self) -> Gradient:
        """The sums of no rows."""
        return Gradient(np.zeros(len(self.gamma)))

    def add(self, block: Block, accumulator: Gradient) -> None:
        """Add these rows to the sums. Only their total is whitened, not each row."""
        whitening = self.whitening
        t = self.objective * whitening.scale
        h = self.bandwidth * whitening.scale
        found = _gradient(columns_of(block), block, whitening.to_user(self.gamma), whitening.centre, t, h)
        accumulator.score_sum += whitening.whiten @ found.score_sum / self.bandwidth
        accumulator.covered += found.covered
        accumulator.mass += found.mass

    def step(self, accumulator: Gradient, sample: Problem, n: float) -> Array:
        """The fit after the Newton step. n is the weight of all rows."""
        return _step(sample, self.gamma, self.objective, accumulator.score_sum * sample.total / n)

    def objective_at(self, gamma: Array, accumulator: Gradient, q: float) -> float | None:
        """The objective on all rows after the step to γ, far closer than a sample tells it. None if in doubt."""
        # On a parabola, a Newton step gains half of what its slope promises.
        gained = accumulator.score_sum @ (gamma - self.gamma) / 2
        missing = (q - accumulator.covered) * _KERNEL_INTEGRAL - gained
        if not abs(missing) < accumulator.mass / 4:
            return None
        return float(self.objective + missing / accumulator.mass * self.bandwidth)


def _step(sample: Problem, gamma: Array, t: float, score_sum: Array) -> Array:
    """γ + H⁻¹·score within the constraints, where H = −4·Σ w·u·(1 − u²)·xxᵀ/h² over the sampled rows with |u| < 1.

    H's eigenvalues are floored, so that flat directions stay nearly where they are.
    """
    h = _SAMPLE_BANDWIDTH * t
    excess = np.abs(sample.residuals(gamma)) - t
    near = np.flatnonzero(np.abs(excess) < h)
    u = excess[near] / h
    xt = sample.xt.take(near, axis=1)
    w = sample.w[near] * (1 - u * u)
    hessian = np.nan_to_num((xt * (-4 * w * u / h**2)) @ xt.T)
    values, vectors = np.linalg.eigh(hessian)
    floor = max(0.2 * w.sum() / (h * t), 1e-12 * values[-1], 1e-12)
    return constrained_step(sample, gamma, (vectors * np.maximum(values, floor)) @ vectors.T, score_sum)
