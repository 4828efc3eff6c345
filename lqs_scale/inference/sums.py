"""The sums over all rows behind the scale and the refit. docs/inference.md has the formulas."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array
from lqs_scale.engine.ranking import Bracket
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.whitening import Basis
from lqs_scale.kernels.dense import TILE, assign, multiply_tile, tiles
from lqs_scale.kernels.jit import unsigned, vectorised
from lqs_scale.kernels.ranges import split_rows

_SCALE_CUTOFF = 2.5
"""Rows beyond this many initial scales do not count towards the final one, as in MASS."""
_ERRORS = 4
"""The threshold of all rows is taken to lie within this many standard errors of the sample's. A miss costs a pass."""
_MOST_DOUBTFUL_CELLS = 4_000_000
"""Values that may be kept aside until the threshold is known. Beyond this the refit takes a pass of its own."""


def initial_scale(quantile: float, n: float, q: float) -> float:
    """s₁ = |r|₍q₎ / Φ⁻¹((n + q)/2n). At q = n that would be 0, so q stops half a row short."""
    return quantile / NormalDist().inv_cdf((n + min(q, n - 0.5)) / (2 * n))


@dataclass(frozen=True)
class ScaleJob:
    """Sums for s₂, given only that s₁ lies in [low, high]. So it can share a pass with the scoring."""

    beta: Array
    low: float
    high: float

    def visit(self, block: Block, tally: Tally) -> None:
        found = split_rows(block, self.beta, _SCALE_CUTOFF * self.low, _SCALE_CUTOFF * self.high)
        rows, r = found.within()
        doubtful = np.array([np.abs(r), block.w[rows]])
        if len(rows) > 100:
            values, groups = np.unique(doubtful[0], return_inverse=True)
            doubtful = np.array([values, np.bincount(groups, doubtful[1])])
        tally.absorb(Tally({"sure": np.append(found.below, found.squares)}, rows={"doubtful": [doubtful]}))

    def scale(self, tally: Tally, initial: float) -> float:
        """s₂ = √(Σr²/(m − p)) over the m rows with |r| ≤ 2.5·s₁."""
        sizes, weights = tally.joined("doubtful")
        weights = weights * (sizes <= _SCALE_CUTOFF * initial)
        count, squares = tally.sums["sure"] + [weights.sum(), weights @ sizes**2]
        return float(np.sqrt(squares / (count - len(self.beta)))) if count > len(self.beta) else initial


@dataclass(frozen=True)
class MomentsJob:
    """Cross-products of (x, residual), in the basis, over the rows within `threshold` of the fit β."""

    basis: Basis
    beta: Array
    threshold: float
    indicators: Array
    """Terms that are 0 or 1, whose weight is counted among those rows and among all."""
    doubt: float = 0.0
    """If the threshold may yet rise this far, the rows up to it are kept aside. So it can share a pass too."""

    def visit(self, block: Block, tally: Tally) -> None:
        rows, r = split_rows(block, self.beta, 0.0, max(self.threshold, self.doubt)).within()
        gram, basis = tally.sums.setdefault("gram", np.zeros((len(self.beta) + 1,) * 2)), self.basis
        w, doubtful = block.w[rows], np.flatnonzero(np.abs(r) > self.threshold)
        w[doubtful] = 0
        _add_moments(
            block.xt, rows, r / basis.scale, w, basis.centre, basis.whiten, gram, tiles(len(gram)), tiles(len(gram))
        )
        counts = np.array([[w.sum()], [block.w.sum()]])
        if len(self.indicators):
            flags = block.xt[self.indicators]
            counts = np.hstack([[flags[:, rows] @ w, flags @ block.w], counts])
        tally.absorb(Tally({"counts": counts}, rows=block.take(rows[doubtful]).parts() if self.doubt else {}))

    def settled(self, tally: Tally, threshold: float) -> Tally:
        """The tally for a threshold between this job's and `doubt`."""
        rest = Tally()
        replace(self, threshold=threshold, doubt=0.0).visit(tally.block(), rest)
        rest.sums["counts"][1] = 0
        rest.absorb(Tally(tally.sums))
        return rest


@vectorised
def _add_moments(
    xt: Array, rows: Array, r: Array, w: Array, centre: Array, whiten: Array, gram: Array, centred: Array, z: Array
) -> None:
    p = len(centre)
    for start in range(0, len(rows), TILE):
        some, weights = rows[start : start + TILE], w[start : start + TILE]
        for j in range(p):
            source, target, middle = xt[j], centred[j], centre[j]
            for i in range(len(some)):
                target[i] = source[unsigned(some[i])] - middle
        multiply_tile(whiten, centred, len(some), z)
        assign(z[p], r[start : start + TILE])
        for j in range(p + 1):
            for k in range(0, j + 1, 4):
                own, a, b, c, d = z[j], z[k], z[min(k + 1, j)], z[min(k + 2, j)], z[min(k + 3, j)]
                with_a = with_b = with_c = with_d = 0.0
                for i in range(len(some)):
                    weighted = weights[i] * own[i]
                    with_a += weighted * a[i]
                    with_b += weighted * b[i]
                    with_c += weighted * c[i]
                    with_d += weighted * d[i]
                for other, total in zip(range(k, j + 1), (with_a, with_b, with_c, with_d)):  # noqa: B905
                    gram[other, j] = gram[j, other] = gram[j, other] + total


class Sums(NamedTuple):
    scale_job: ScaleJob
    moments_job: MomentsJob | None
    scale: Tally
    moments: Tally


def early_jobs(
    rows: Rows, basis: Basis, leader: Bracket, q: float, cutoff: float
) -> tuple[ScaleJob, MomentsJob | None]:
    """The jobs for a fit's scale and refit, when its q-th residual is known only to lie in a bracket."""
    job = ScaleJob(leader.beta, *(initial_scale(end, rows.n, q) for end in (leader.low, leader.high)))
    sample, sizes = rows.wide, np.abs(rows.wide.residuals(leader.beta))
    kept = np.flatnonzero(sizes <= _SCALE_CUTOFF * job.high)
    shares, squares = sample.w[kept] / sample.w[kept].sum(), sizes[kept] ** 2
    variance = shares @ squares
    margin = _ERRORS * np.linalg.norm(shares * (squares - variance)) + 1e-4 * variance
    low, high = float(cutoff * np.sqrt(max(variance - margin, 0))), float(cutoff * np.sqrt(variance + margin))
    doubtful = (np.count_nonzero((sizes > low) & (sizes <= high)) + 5) * rows.count / sample.n
    affordable = low < high and doubtful * (sample.p + 3) <= _MOST_DOUBTFUL_CELLS
    return job, MomentsJob(basis, leader.beta, low, rows.indicators(), high) if affordable else None
