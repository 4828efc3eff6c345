"""Robust starts: many cheap guesses on a subsample, of which the best few are concentrated on more rows."""

import math

import numpy as np

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array, Problem, Sample, dense
from lqs_scale.kernels.draws import Stream, is_drawn, substream
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.rows import Rows
from lqs_scale.runtime.threads import Threads
from lqs_scale.search.central import central_fits
from lqs_scale.search.concentration import concentrate, elemental_fits

_BATCHES = 4
"""The work is cut into a fixed number of batches, so that the result does not depend on the threads."""
_CENTRAL_BATCH = 0
"""This one takes the central fits, and the others random ones."""
_KEPT_PER_BATCH = 3
_RANDOM_FITS = 300
"""At the usual effort."""
_MOST_TERMS_AT_FULL_EFFORT = 60
"""A random fit costs p³, so with more coefficients their number shrinks to match."""
_FEWEST_FITS_TO_SPREAD = 30
"""With fewer random fits than this, one batch is enough for them."""
_MOST_TERMS_BY_LUCK = 12
"""With more coefficients a random p-row subset is seldom clean, so the central fits cannot be spared."""
_WORK_WORTH_THREADS = 10_000
"""Rows times random fits."""


def screening_rows(p: int) -> int:
    """How many rows the guesses are screened on, as in FAST-LTS."""
    return max(600, 25 * p)


def refining_rows(p: int) -> int:
    """How many rows the best guesses are refined on."""
    return max(4000, 100 * p)


def subsamples(problem: Problem, seed: int) -> tuple[Problem, Problem]:
    """A subsample to screen the starts on, and one to refine them on. A small problem is its own subsample."""
    return (
        subsample(problem, screening_rows(problem.p), substream(seed, 0)),
        subsample(problem, refining_rows(problem.p), substream(seed, 1)),
    )


def subsample(problem: Problem, size: int, seed: int) -> Problem:
    """The problem on about `size` of its rows, with q keeping its share of the weight."""
    sample = problem.sample
    drawn = drawn_rows(sample, size, seed)
    return problem if drawn is sample else drawn.at_rank(problem.q / problem.total * drawn.total, problem.constraints)


def drawn_rows(sample: Sample, size: int, seed: int) -> Sample:
    """About `size` rows. Heavy rows are likelier to be drawn, and weights are corrected for that."""
    if sample.n <= 1.5 * size:
        return sample
    chance = np.minimum(1.0, size * (0.5 * sample.w / sample.total + 0.5 / sample.n))
    rows = np.flatnonzero(is_drawn(seed, np.arange(sample.n), chance))
    drawn = sample.take(rows)
    w = drawn.w / chance[rows]
    # Whole weights of about 16 keep their sums exact.
    return drawn._replace(w=np.ceil(w * (16 * len(rows) / w.sum())))


def affordable(count: float, p: int) -> int:
    """How many of so many starts to try with p coefficients."""
    return int(count * min(1, (_MOST_TERMS_AT_FULL_EFFORT / p) ** 3))


def starts(rows: Rows, problem: Problem, effort: float, central: bool = True) -> list[Array]:
    """Robust fits of the sample, as in FAST-LTS (Rousseeuw and Van Driessen, 2006).

    `problem` and the fits are in the coordinates of `rows.whitening`. `central` adds fits of compact halves of the
    rows.
    """
    if central:
        rows.control.on_stage("Finding a robust start")
    count = affordable(_RANDOM_FITS * effort, problem.p)
    central = central or problem.p > _MOST_TERMS_BY_LUCK
    found = robust_starts(problem, rows.whitening, rows.seed(Stream.STARTS), count, rows.threads, central)
    if not found:
        raise InputError("no coefficients were found that satisfy the constraints; relax or drop one")
    return found


def robust_starts(
    problem: Problem, whitening: Whitening, seed: int, count: int, threads: Threads, central: bool = True
) -> list[Array]:
    """A handful of distinct fits that concentration no longer improves, from `count` random ones and more."""
    screening, refining = subsamples(problem, seed)
    is_wide = problem.p > _MOST_TERMS_AT_FULL_EFFORT
    kept = max(1, affordable(_KEPT_PER_BATCH, problem.p))

    def run_batch(batch: int) -> list[Array]:
        is_last = batch == _BATCHES - 1
        is_spare = problem.stop[0] or (not is_last and count < _FEWEST_FITS_TO_SPREAD)
        if batch != _CENTRAL_BATCH and is_wide and is_spare:
            return []
        # Trimming more than q asks for keeps a start clean when q is all the clean rows there are.
        share = problem.q / problem.total
        if not is_last:
            share = min(share, 0.5)
        first = _trimmed(screening, share, screening.n < problem.n)
        second = _trimmed(refining, share, refining.n < problem.n)
        if batch == _CENTRAL_BATCH:
            betas = central_fits(first, whitening)
        else:
            betas = elemental_fits(first, count // (_BATCHES - 1) + 1, substream(seed, 2, batch))
        betas = best_distinct(betas, concentrate(first, betas, 2), 4 * kept)
        betas = best_distinct(betas, concentrate(first, betas, 10), kept)
        return list(best_distinct(betas, concentrate(second, betas, 10), _KEPT_PER_BATCH))

    batches = [_CENTRAL_BATCH] if central else []
    if count or is_wide:
        batches += range(_CENTRAL_BATCH + 1, _BATCHES)
    by_batch = threads.map(run_batch, batches, screening.n * count > _WORK_WORTH_THREADS)
    return [beta for betas in by_batch for beta in betas]


def _trimmed(problem: Problem, share: float, sampled: bool) -> Problem:
    """The problem that keeps this share; a little less of a subsample, which may hold more than its due of outliers."""
    if sampled:
        share -= min(share / 5, 1 / np.sqrt(problem.n))
    least = min(problem.q, (problem.p + 1) * problem.total / problem.n * 2)
    return problem._replace(q=float(max(share * problem.total, least)))


def best_distinct(betas: Array, values: Array, count: int, same: float = 1e-9) -> Array:
    """At most so many of the fits with the least values, no two of which are one fit."""
    return dense(betas.take(distinct_order(values, same)[:count], axis=0))


def distinct_order(values: Array, same: float) -> list[int]:
    """The places of the finite values, the least first. One within the share `same` of the one before is left out."""
    ranked = sorted((value, k) for k, value in enumerate(values.tolist()) if math.isfinite(value))
    distinct = []
    before = -1.0
    for value, k in ranked:
        if value - before > same * value:
            distinct.append(k)
        before = value
    return distinct
