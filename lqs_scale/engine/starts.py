"""Robust starts: many cheap guesses on a subsample, of which the best few are concentrated on more rows."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.engine.concentration import concentrate, elemental_fits
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.whitening import Basis, medians, spreads
from lqs_scale.kernels.draws import Stream, substream, uniforms
from lqs_scale.runtime.threads import Threads

_LANES, _KEPT_PER_LANE = 4, 3
"""The work is cut into a fixed number of lanes, so that the result does not depend on the threads."""
_SUBSAMPLES, _WIDE = 300, 60
"""Random p-row fits at the usual effort. Each costs p³, so beyond this p their number shrinks to match."""
_FEWEST = 30
"""With fewer random fits than this, one lane is enough for them."""
_LUCKY = 12
"""With more coefficients a random p-row subset is seldom clean, so the central fits cannot be spared."""
SIZES = (lambda p: max(600, 25 * p), lambda p: max(4000, 100 * p))
"""Rows for screening the guesses and for refining the best, as in FAST-LTS."""


def affordable(count: float, p: int) -> int:
    """How many of so many starts to try with p coefficients."""
    return int(count * min(1, (_WIDE / p) ** 3))


def starts(rows: Rows, problem: Problem, effort: float, central: bool = True) -> list[Array]:
    """Robust fits of the sample, which `problem` holds in the basis of the rows. `central` ones need no luck."""
    if central:
        rows.control.on_stage("Finding a robust start")
    count = affordable(_SUBSAMPLES * effort, problem.p)
    if found := robust_starts(
        problem, rows.basis, rows.seed(Stream.STARTS), count, rows.threads, central or problem.p > _LUCKY
    ):
        return found
    raise InputError("no coefficients were found that satisfy the constraints; relax or drop one")


def robust_starts(
    problem: Problem, basis: Basis, seed: int, count: int, threads: Threads, central: bool = True
) -> list[Array]:
    """A handful of distinct fits that concentration no longer improves, from `count` random ones and more."""
    small = subsample(problem, SIZES[0](problem.p), substream(seed, 0))
    medium = subsample(problem, SIZES[1](problem.p), substream(seed, 1))

    def lane(index: int) -> list[Array]:
        # Trimming more than q asks for keeps a start clean when q is all the clean rows there are,
        # or when the subsample happens to hold more than its share of outliers.
        share = problem.q / problem.total
        if index < _LANES - 1:
            share = min(share, 0.5)
        first, second = (_trimmed(part, share, part.n < problem.n) for part in (small, medium))
        if index and problem.p > _WIDE and (problem.stop[0] or (index < _LANES - 1 and count < _FEWEST)):
            return []
        if index == 0:
            betas = _central_fits(first, basis)
        else:
            betas = elemental_fits(first, count // (_LANES - 1) + 1, substream(seed, 2, index))
        kept = max(1, affordable(_KEPT_PER_LANE, problem.p))
        betas = best_distinct(betas, concentrate(first, betas, 2), 4 * kept)
        betas = best_distinct(betas, concentrate(first, betas, 10), kept)
        return list(best_distinct(betas, concentrate(second, betas, 10), _KEPT_PER_LANE))

    return [
        beta
        for betas in threads.map(
            lane, range(not central, _LANES if count or problem.p > _WIDE else 1), small.n * count > 10_000
        )
        for beta in betas
    ]


def one_per_basin(problem: Problem, ranked: list[Array], at_least: int) -> list[Array]:
    """The first of each group of similar fits, topped up with the next best.

    A start's objective says little about where its polish will end, so no basin may be crowded out
    by many copies of another. Two fits are similar if they nearly agree on the rows that one covers.
    """
    some = problem.take(np.arange(0, problem.n, 1 + problem.n // 2000))
    residuals = [some.residuals(beta) for beta in ranked]
    t = problem.objective(ranked[0])
    firsts: list[int] = []
    for k, mine in enumerate(residuals):
        covered = np.abs(mine) <= t
        if all((np.abs(mine - residuals[j])[covered] > 0.5 * t).sum() > 0.1 * covered.sum() for j in firsts):
            firsts.append(k)
    others = [k for k in range(len(ranked)) if k not in firsts]
    return [ranked[k] for k in sorted(firsts + others[: max(0, at_least - len(firsts))])]


def subsample(problem: Problem, size: int, seed: int) -> Problem:
    """About `size` rows. Heavy rows are likelier to be drawn, and weights are corrected for that."""
    if problem.n <= 1.5 * size:
        return problem
    chance = np.minimum(1.0, size * (0.5 * problem.w / problem.total + 0.5 / problem.n))
    rows = np.flatnonzero(uniforms(seed, np.arange(problem.n)) < chance)
    part = problem.take(rows)
    w = part.w / chance[rows]
    w = np.ceil(w * (16 * len(rows) / w.sum()))
    return part._replace(w=w, q=float(problem.q / problem.total * w.sum()))


def _trimmed(problem: Problem, share: float, sampled: bool) -> Problem:
    share -= min(share / 5, 1 / np.sqrt(problem.n)) if sampled else 0
    least = min(problem.q, (problem.p + 1) * problem.total / problem.n * 2)
    return problem._replace(q=float(max(share * problem.total, least)))


def best_distinct(betas: Array, sums: Array, count: int, same: float = 1e-9) -> Array:
    """Values within the share `same` of each other belong to one fit."""
    ranked = sorted((value, k) for k, value in enumerate(sums.tolist()) if math.isfinite(value))
    distinct = [k for (before, _), (value, k) in pairwise([(-1, 0), *ranked]) if value - before > same * value]
    return dense(betas.take(distinct[:count], axis=0))


def _central_fits(problem: Problem, basis: Basis) -> Array:
    """Least-squares fits of all rows and of compact halves of them.

    Random subsets are almost never clean beyond some 20 features. These starts do not rely on luck.
    """
    size = min(problem.n, max(problem.p + 1, int(problem.n * problem.q / problem.total)))
    z = np.vstack([problem.xt, problem.y])
    subsets = [np.arange(problem.n)]
    for distance in _distances(np.vstack([np.linalg.solve(basis.whiten, problem.xt), problem.y])):
        if problem.stop[0] and len(subsets) > 1:
            break
        rows = np.argsort(distance, kind="stable")[:size]
        subsets += [rows, compact_subset(z, rows, 0 if problem.stop[0] else 3)]
    fits = []
    for rows in subsets:
        weighted = problem.xt[:, rows] * problem.w[rows]
        gram = weighted @ problem.xt[:, rows].T
        gram[np.diag_indices(problem.p)] += 1e-10 * (np.diag(gram) + problem.q)
        fits.append(np.linalg.solve(gram, weighted @ problem.y[rows]))
    return dense(fits)


def _distances(z: Array) -> Iterator[Array]:
    """Measures of how far out each row is, each good at a different kind of outlier."""
    z = z - medians(z)[:, None]
    z = np.clip(z / spreads(z)[:, None], -1e6, 1e6)
    yield np.einsum("ji,ji->i", z, z)
    yield np.abs(z).max(axis=0)
    # A large cluster of outliers shows as skewness or low kurtosis along the direction of its shift.
    white = _whitened(z, np.arange(z.shape[1]))
    lengths = np.einsum("ji,ji->i", white, white)
    yield lengths
    flattest = np.linalg.eigh((white * lengths) @ white.T)[1].T[:2]
    widest = np.linalg.eigh(z @ z.T)[1][:, -1]
    for along in (widest @ z, white @ lengths @ white, *(flattest @ white)):
        yield np.abs(along - np.median(along))


def _whitened(z: Array, rows: Array) -> Array:
    centred = z - z[:, rows].mean(axis=1)[:, None]
    values, vectors = np.linalg.eigh(centred[:, rows] @ centred[:, rows].T / len(rows))
    used = values > 1e-14 * values[-1]
    return (vectors[:, used] / np.sqrt(values[used])).T @ centred if used.any() else centred


def squared_distances(z: Array, rows: Array) -> Array:
    """Mahalanobis distances of all columns of z from the given ones, ignoring what is constant in those."""
    white = _whitened(z, rows)
    return np.einsum("ji,ji->i", white, white)


def compact_subset(z: Array, rows: Array, steps: int) -> Array:
    """Concentration steps of the minimum covariance determinant estimator."""
    for _ in range(steps):
        rows = np.argsort(squared_distances(z, rows), kind="stable")[: len(rows)]
    return rows
