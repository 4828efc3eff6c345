"""Scales, outliers and the least-squares refit, at any n. docs/inference.md has the formulas."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from lqs_scale.core.design import Design
from lqs_scale.core.problem import Array, Problem
from lqs_scale.core.result import Refit
from lqs_scale.core.rows import Block, Tally
from lqs_scale.kernels.dense import TILE, assign, multiply_tile, tiles
from lqs_scale.kernels.jit import unsigned, vectorised
from lqs_scale.kernels.ranges import split_rows
from lqs_scale.search.frame import Frame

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
    """Cross-products of (x, residual), in the frame, over the rows within `threshold` of the fit β."""

    frame: Frame
    beta: Array
    threshold: float
    indicators: Array
    """Terms that are 0 or 1, whose weight is counted among those rows and among all."""
    doubt: float = 0.0
    """If the threshold may yet rise this far, the rows up to it are kept aside. So it can share a pass too."""

    def visit(self, block: Block, tally: Tally) -> None:
        rows, r = split_rows(block, self.beta, 0.0, max(self.threshold, self.doubt)).within()
        gram, frame = tally.sums.setdefault("gram", np.zeros((len(self.beta) + 1,) * 2)), self.frame
        w, doubtful = block.w[rows], np.flatnonzero(np.abs(r) > self.threshold)
        w[doubtful] = 0
        _add_moments(
            block.xt, rows, r / frame.scale, w, frame.centre, frame.whiten, gram, tiles(len(gram)), tiles(len(gram))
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


def threshold_range(sample: Problem, job: ScaleJob, cutoff: float) -> tuple[float, float]:
    """Where cutoff·s₂ of all rows should lie: four standard errors either side of the sample's."""
    r = sample.residuals(job.beta)
    kept = np.flatnonzero(np.abs(r) <= _SCALE_CUTOFF * job.high)
    shares, squares = sample.w[kept] / sample.w[kept].sum(), r[kept] ** 2
    variance = shares @ squares
    margin = 4 * np.linalg.norm(shares * (squares - variance)) + 1e-4 * variance
    return float(cutoff * np.sqrt(max(variance - margin, 0))), float(cutoff * np.sqrt(variance + margin))


def refit(job: MomentsJob, tally: Tally, design: Design) -> Refit:
    """Where the inliers do not determine a coefficient, it keeps its robust value and gets no error."""
    from scipy.special import stdtrit  # Slow to import, and the workers need only the jobs.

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
    for name in design.features:
        terms = range(design.p)[design.span(name)]
        if not terms or terms[0] not in of_term:
            continue
        levels = design.levels.get(name, ("0", "1"))
        by_level = [of_term[j] for j in terms]
        if len(by_level) < len(levels):
            by_level.insert(0, counts[:, -1] - sum(by_level))
        for level, (kept, total) in zip(levels, by_level, strict=True):
            if kept <= max(1, 0.1 * total) and kept < total / 2:
                warn(
                    f"only {kept:.15g} of the {total:.15g} rows with {name!r} = {level!r} are inliers, "
                    "so that level's coefficient means little; fit it separately or raise q"
                )
