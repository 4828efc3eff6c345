"""Scales, outliers and the least-squares refit, at any n. docs/inference.md has the formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.special import stdtrit

from lqs_scale.core.design import Design
from lqs_scale.core.problem import Array
from lqs_scale.core.result import Refit
from lqs_scale.core.rows import Block, Tally
from lqs_scale.search.frame import Frame
from lqs_scale.search.ranking import absolute_residuals, between

_SCALE_CUTOFF = 2.5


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
        sizes = absolute_residuals(block, self.beta)
        low, high = _SCALE_CUTOFF * self.low, _SCALE_CUTOFF * self.high
        doubtful = between(sizes, block.w, low, high)
        values, groups = np.unique(doubtful[0], return_inverse=True)
        weights = block.w * (sizes < low)
        np.minimum(sizes, low, out=sizes)
        sums = np.array([weights.sum(), np.einsum("i,i,i->", weights, sizes, sizes)])
        tally.absorb(Tally({"sure": sums}, rows={"doubtful": [np.array([values, np.bincount(groups, doubtful[1])])]}))

    def scale(self, tally: Tally, initial: float) -> float:
        """s₂ = √(Σr²/(m − p)) over the m rows with |r| ≤ 2.5·s₁."""
        sizes, weights = tally.joined("doubtful")
        weights = weights * (sizes <= _SCALE_CUTOFF * initial)
        count, squares = tally.sums["sure"] + [weights.sum(), weights @ sizes**2]
        return float(np.sqrt(squares / (count - len(self.beta)))) if count > len(self.beta) else initial


@dataclass(frozen=True)
class MomentsJob:
    """Cross-products of (x, residual), in the frame, over the rows within `threshold` of the fit β."""

    frame: Frame
    beta: Array
    threshold: float
    indicators: Array
    """Terms that are 0 or 1, whose weight is counted among those rows and among all."""

    def visit(self, block: Block, tally: Tally) -> None:
        rows = np.flatnonzero(absolute_residuals(block, self.beta) <= self.threshold)
        xt, w = block.xt.take(rows, axis=1), block.w[rows]
        counts = np.array([[*xt[self.indicators] @ w, w.sum()], [*block.xt[self.indicators] @ block.w, block.w.sum()]])
        r = (block.y[rows] - self.beta @ xt) / self.frame.scale
        xt -= self.frame.centre[:, None]
        z = np.empty((len(xt) + 1, len(rows)))
        np.matmul(self.frame.whiten, xt, out=z[:-1])
        z[-1] = r
        if (w != 1).any():
            z *= np.sqrt(w)
        tally.absorb(Tally(sums={"gram": z @ z.T, "counts": counts}))


def refit(job: MomentsJob, tally: Tally, design: Design) -> Refit:
    """Where the inliers do not determine a coefficient, it keeps its robust value and gets no error."""
    gram, inliers = tally.sums["gram"], tally.sums["counts"][0, -1]
    lengths = np.sqrt(np.maximum(np.diag(gram)[:-1], 1e-8 * max(inliers, 1)))
    values, vectors = np.linalg.eigh(gram[:-1, :-1] / np.outer(lengths, lengths))
    known = values > 1e-12 * max(values[-1], 1)
    vectors = vectors / lengths[:, None]
    root = vectors[:, known] / np.sqrt(values[known])
    projection = gram[-1, :-1] @ root
    matrix = job.frame.matrix
    beta = job.beta + matrix @ (root @ projection)
    freedom = inliers - known.sum()
    variance = max(gram[-1, -1] - projection @ projection, 0) / max(freedom, 1e-9)
    spread = np.sqrt(variance) * np.linalg.norm(matrix @ root, axis=1)
    loose = vectors[:, ~known] / np.linalg.norm(vectors[:, ~known], axis=0)
    determined = (np.linalg.norm(matrix @ loose, axis=1) <= 1e-6 * np.linalg.norm(matrix, axis=1)) & (freedom >= 1)
    errors = [float(error) if ok else None for error, ok in zip(spread, determined, strict=True)]
    t = float(stdtrit(max(freedom, 1), 0.975))
    values = beta.tolist()
    return Refit(
        intercept=values[0] if design.intercept else None,
        coefficients=dict(zip(design.slopes, values[int(design.intercept) :], strict=True)),
        approximate_standard_errors=errors,
        approximate_95_intervals=[
            None if error is None else (value - t * error, value + t * error)
            for value, error in zip(values, errors, strict=True)
        ],
    )


def warn_of_rejected_levels(job: MomentsJob, tally: Tally, design: Design, warn: Callable[[str], None]) -> None:
    """A level whose rows are nearly all outliers has a coefficient that rests on next to nothing."""
    counts = tally.sums["counts"]
    of_term = dict(zip(job.indicators.tolist(), counts.T, strict=False))
    for feature in design.features:
        terms = range(design.p)[design.span(feature)]
        if not terms or terms[0] not in of_term:
            continue
        levels = design.levels.get(feature, ("0", "1"))
        by_level = [of_term[j] for j in terms]
        if len(by_level) < len(levels):
            by_level.insert(0, counts[:, -1] - sum(by_level))
        for level, (kept, total) in zip(levels, by_level, strict=True):
            if kept <= max(1, 0.1 * total) and kept < total / 2:
                warn(
                    f"only {kept:.15g} of the {total:.15g} rows with {feature!r} = {level!r} are inliers, "
                    "so that level's coefficient means little; fit it separately or raise q"
                )
