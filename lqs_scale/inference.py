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
from lqs_scale.kernels.dense import TILE, dot, multiply_tile, residuals
from lqs_scale.kernels.jit import kernel, unsigned, vectorised
from lqs_scale.search.frame import Frame

_SCALE_CUTOFF = 2.5


def initial_scale(quantile: float, n: float, q: float) -> float:
    """s₁ = |r|₍q₎ / Φ⁻¹((n + q)/2n). At q = n that would be 0, so q stops half a row short."""
    return quantile / NormalDist().inv_cdf((n + min(q, n - 0.5)) / (2 * n))


@vectorised
def _squares_below(sizes: Array, w: Array, limit: float) -> tuple[float, float]:
    weight = squares = 0.0
    for i in range(len(sizes)):
        size, share = sizes[i], w[i]
        weight += share if size < limit else 0.0
        squares += share * size * size if size < limit else 0.0
    return weight, squares


@dataclass(frozen=True)
class ScaleJob:
    """Sums for s₂, given only that s₁ lies in [low, high]. So it can share a pass with the scoring."""

    beta: Array
    low: float
    high: float

    def visit(self, block: Block, tally: Tally) -> None:
        sizes = np.abs(residuals(block.xt, block.y, self.beta))
        low, high = _SCALE_CUTOFF * self.low, _SCALE_CUTOFF * self.high
        rows = np.flatnonzero((sizes >= low) & (sizes <= high))
        values, groups = np.unique(sizes[rows], return_inverse=True)
        doubtful = np.array([values, np.bincount(groups, block.w[rows])])
        tally.absorb(Tally({"sure": np.array(_squares_below(sizes, block.w, low))}, rows={"doubtful": [doubtful]}))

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
        r, p = residuals(block.xt, block.y, self.beta), len(self.beta)
        kept = np.abs(r) <= self.threshold
        gram = tally.sums.setdefault("gram", np.zeros((p + 1, p + 1)))
        frame = self.frame
        _add_moments(block, r / frame.scale, np.flatnonzero(kept), frame.centre, frame.whiten, gram)
        counts = [[*block.xt[self.indicators] @ w, w.sum()] for w in (block.w * kept, block.w)]
        tally.absorb(Tally({"counts": np.array(counts)}))


@kernel
def _add_moments(block: Block, r: Array, rows: Array, centre: Array, whiten: Array, gram: Array) -> None:
    p = len(centre)
    centred, z, weighted = np.empty((p, TILE)), np.empty((p + 1, TILE)), np.empty(TILE)
    for start in range(0, len(rows), TILE):
        some = rows[start : start + TILE]
        for j in range(p):
            source, target, middle = block.xt[j], centred[j], centre[j]
            for i in range(len(some)):
                target[i] = source[unsigned(some[i])] - middle
        multiply_tile(whiten, centred, len(some), z)
        for i in range(len(some)):
            z[p, i], centred[0, i] = r[some[i]], block.w[some[i]]
        for j in range(p + 1):
            for i in range(len(some)):
                weighted[i] = z[j, i] * centred[0, i]
            for k in range(j + 1):
                gram[k, j] = gram[j, k] = gram[j, k] + dot(weighted[: len(some)], z[k])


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
