"""The S estimate of the rows in memory. Its scale has local minima, so many different starts are refined.

The scheme is that of Salibian-Barrera and Yohai's fast-S (2006): many exact fits through p rows take two steps each
on a subsample, and the best few are iterated to the end.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Sample, spaced
from lqs_scale.estimators.mm.bisquare import S_TUNING
from lqs_scale.estimators.mm.descent import FINE_STEP, MOST_STEPS, ROUGH_STEP, ScaleProblem, lower_scale
from lqs_scale.kernels.draws import Stream, substream
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.rows import Rows
from lqs_scale.runtime.threads import Threads
from lqs_scale.search import starts
from lqs_scale.search.concentration import concentrate, elemental_fits, perturbed_copies

_RANDOM_FITS = 400
_MOST_TERMS_BY_LUCK = 6
"""With half the rows bad, one of the random fits is clean for up to this many coefficients."""
_REFINED_FITS = 10
"""The best so many are refined until they rest."""
_FINALISTS = 3
"""The most refined fits that go on to the whole problem."""

_EASY_MOST_TERMS = 4
_EASY_ROWS_PER_TERM = 40
"""With so few coefficients and so many rows for each, clean subsets abound and minima are few. Less search will do."""
_EASY_CLEAN_FITS = 16
"""An easy problem gets as many random fits as hold this many clean ones, if half the rows are bad."""
_EASY_STEPPED_PER_TERM = 7
"""Of an easy problem's random fits, the best so many for each coefficient take any steps."""

_PERTURBED_FITS = 20
_MOST_PERTURBING_ROUNDS = 4
_PERTURB_BELOW_ROWS_PER_TERM = 100
"""With more rows, no other minimum lies near the best one."""
_MOVES_PER_LEVEL = 25
"""The places that are tried for one level's fit."""
_ROWS_PER_LEVEL = 1000
"""The most rows of a level that judge them."""
_GAIN_ON_SOME_ROWS = 1.2
"""A level that is judged on a part of its rows moves only if they fit better by this factor."""


class SFit(NamedTuple):
    """The S estimate, in whitened coordinates."""

    gamma: Array
    scale: float
    converged: bool
    trimmed: Array
    """The start whose best half has the least sum of squares. Unlike the S fit, nearby outliers do not drag it."""


def search_for_s(rows: Rows, whitening: Whitening, problem: ScaleProblem, given: Array | None) -> SFit:
    """`problem` is the sample in whitened coordinates. `given` is one more start, which may itself have broken down."""
    seed = rows.seed(Stream.S_ESTIMATE)
    screening, refining = _subsamples(problem, seed)
    known = _starts_without_luck(whitening, problem, seed, rows.threads)
    count = 1 if rows.control.should_stop() else starts.affordable(_RANDOM_FITS, problem.sample.p) + 1
    is_easy = (
        count > 1
        and problem.sample.p <= _EASY_MOST_TERMS
        and problem.sample.n >= _EASY_ROWS_PER_TERM * problem.sample.p
    )
    gammas = np.vstack([*known, _best_random_fits(screening, count, is_easy, seed)])
    trimmed = _best_trimmed(screening, gammas)
    gammas = np.vstack([gammas, trimmed] if given is None else [gammas, trimmed, given])

    gammas, scales, _ = lower_scale(refining, gammas, MOST_STEPS, ROUGH_STEP)
    on_whole_problem = refining is problem
    if on_whole_problem and not is_easy and problem.sample.n < _PERTURB_BELOW_ROWS_PER_TERM * problem.sample.p:
        gammas, scales = _with_perturbed_fits(problem, gammas, scales, seed, rows.control)

    # On a subsample, scales within a few standard errors of the least are still in the race.
    margin = ROUGH_STEP if on_whole_problem else 4 / np.sqrt(refining.sample.n)
    least = scales.min()
    close = scales <= least * (1 + margin)
    finalists = starts.best_distinct(gammas[close], scales[close], _FINALISTS, same=ROUGH_STEP / 100)
    shifts = [shift * whitening.scale for shift in rows.level_shifts(whitening)]
    recaptured = [_with_levels_refitted(problem.sample, gamma, least, shifts) for gamma in finalists]
    gammas, scales, converged = lower_scale(problem, recaptured, MOST_STEPS, FINE_STEP, least or 1.0)
    return SFit(gammas[scales.argmin()], float(scales.min()), converged, trimmed)


def local_minima(
    problem: ScaleProblem, whitening: Whitening, given: list[Array], seed: int, threads: Threads
) -> tuple[Array, Array]:
    """Where random fits and the given ones come to rest on a subsample, and their scales there.

    Every random fit descends, so that a minimum shows even if another is lower and has a far wider basin.
    """
    screening, refining = _subsamples(problem, seed)
    known = _starts_without_luck(whitening, problem, seed, threads)
    random = elemental_fits(screening.best_half(), starts.affordable(_RANDOM_FITS / 4, problem.sample.p) + 1, seed)
    gammas, scales, _ = lower_scale(screening, random, MOST_STEPS, 10 * ROUGH_STEP)
    distinct = starts.best_distinct(gammas, scales, _REFINED_FITS, same=ROUGH_STEP)
    gammas, scales, _ = lower_scale(refining, np.vstack([*given, *known, distinct]), MOST_STEPS, ROUGH_STEP)
    return gammas, scales


def _subsamples(problem: ScaleProblem, seed: int) -> tuple[ScaleProblem, ScaleProblem]:
    """One subsample for screening, and one for refining. Either is the problem itself if that is small."""
    p = problem.sample.p
    screening = problem.subsample(starts.screening_rows(p), substream(seed, 0))
    return screening, problem.subsample(starts.refining_rows(p), substream(seed, 1))


def _starts_without_luck(whitening: Whitening, problem: ScaleProblem, seed: int, threads: Threads) -> list[Array]:
    if problem.sample.p <= _MOST_TERMS_BY_LUCK:
        return []
    return starts.robust_starts(problem.best_half(), whitening, seed, 0, threads)


def _best_random_fits(problem: ScaleProblem, count: int, is_easy: bool, seed: int) -> Array:
    """Of at most so many exact fits through p rows, those with the least scale after two steps."""
    p = problem.sample.p
    if is_easy:
        gammas = elemental_fits(problem.best_half(), min(count, _EASY_CLEAN_FITS * 2**p), seed)
        rough_scales = lower_scale(problem, gammas, steps=0, tolerance=0.2).values
        gammas = gammas[np.argsort(rough_scales, kind="stable")[: _EASY_STEPPED_PER_TERM * p]]
    else:
        gammas = elemental_fits(problem.best_half(), count, seed)
    gammas, scales, _ = lower_scale(problem, gammas, steps=2, tolerance=10 * ROUGH_STEP)
    return starts.best_distinct(gammas, scales, 2 * p if is_easy else starts.affordable(_REFINED_FITS, p))


def _best_trimmed(problem: ScaleProblem, gammas: Array) -> Array:
    concentrated = gammas.copy()
    trimmed_sums = concentrate(problem.best_half(), concentrated, 4)
    return concentrated[np.argmin(trimmed_sums)]


def _with_perturbed_fits(
    problem: ScaleProblem, gammas: Array, scales: Array, seed: int, control: Control
) -> tuple[Array, Array]:
    """Add descents from near the best fit, in rounds for as long as they gain."""
    count = starts.affordable(_PERTURBED_FITS, problem.sample.p) + 1
    for round_number in range(_MOST_PERTURBING_ROUNDS):
        least = scales.min()
        if least == 0 or control.should_stop():
            break
        lengths = least * (0.5 + 2.5 * np.arange(count) / count)
        perturbed = perturbed_copies(problem.best_half(), gammas[scales.argmin()], lengths, seed + round_number)
        found = lower_scale(problem, perturbed, MOST_STEPS, ROUGH_STEP, least)
        gammas = np.vstack([gammas, found.gammas])
        scales = np.append(scales, found.values)
        if scales.min() > least * (1 - ROUGH_STEP):
            break
    return gammas, scales


def _with_levels_refitted(sample: Sample, gamma: Array, scale: float, shifts: list[Array]) -> Array:
    """Move each level's fit to where its rows lose least. Rows that are all far off cannot move it."""
    if not (shifts and scale):
        return gamma
    residuals = sample.residuals(gamma)
    for direction in shifts:
        own = np.flatnonzero(direction @ sample.xt > 0.5)
        judges = own[spaced(len(own), _ROWS_PER_LEVEL)]
        # Of equally good moves the first wins. Staying comes last, so a tie ends alike from any start.
        moves = np.append(np.sort(residuals[judges])[spaced(len(judges), _MOVES_PER_LEVEL)], 0)
        t = ((residuals[judges] - moves[:, None]) / (S_TUNING * scale)) ** 2
        saved_loss = np.maximum(1 - t, 0) ** 3 @ sample.w[judges]
        if len(judges) == len(own) or saved_loss.max() > _GAIN_ON_SOME_ROWS * saved_loss[-1]:
            move = moves[np.argmax(saved_loss)]
            gamma = gamma + move * direction
            residuals[own] -= move
    return gamma
