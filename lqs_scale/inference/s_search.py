"""The S estimate of the rows in memory. Its scale has local minima, so many different starts are refined."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.engine import starts
from lqs_scale.engine.concentration import concentrate, elemental_fits, shake
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.whitening import Basis
from lqs_scale.inference.bisquare import S_TUNING, descend
from lqs_scale.kernels.draws import Stream, substream

_SUBSAMPLES = 400
"""Random p-row fits. With half the rows bad, one of them is clean for up to `_LUCKY` coefficients."""
_LUCKY = 6
_PLENTY, _FEW_TERMS = 40, 4
"""With so many rows for each of so few coefficients, clean subsets abound and minima are few. Less search will do."""
_CLEAN, _STEPPED = 16, 7
"""There, so many random fits are clean if half the rows are bad; and the best so many a coefficient are improved."""
_KEPT, _FINALISTS = 10, 3
"""Starts that are refined until they rest, and of those, the most that go on to all rows."""
_SHAKES, _ROUNDS, _FEW_ROWS = 20, 4, 100
"""Restarts near the best fit, in rounds while they gain. With more rows per coefficient no minima lie that near."""
ROUGH, FINE, STEPS = 1e-3, 1e-8, 500
"""Steps, in scales, at which a descent rests: enough to tell minima apart, and far below any standard error."""
_LEVEL_TRIES = 25


class SFit(NamedTuple):
    gamma: Array
    scale: float
    converged: bool
    trimmed: Array
    """The start whose best half has the least sum of squares. Unlike the S fit, nearby outliers do not pull it."""


def s_estimate(rows: Rows, basis: Basis, problem: Problem, given: Array | None) -> SFit:
    """`problem` is a sample in the basis, whose q is the M-scale's target. `given` is a robust fit, if known."""
    seed, p = rows.seed(Stream.S_ESTIMATE), problem.p
    small, medium = (starts.subsample(problem, size(p), substream(seed, k)) for k, size in enumerate(starts.SIZES))
    robust = [] if given is None else [given]
    if given is None and p > _LUCKY:
        half = problem._replace(q=problem.total - problem.q)
        robust = starts.robust_starts(half, basis, seed, 0, rows.threads)
    count = 1 if rows.control.should_stop() else starts.affordable(_SUBSAMPLES, p) + 1
    plenty = count > 1 and problem.n >= _PLENTY * p and p <= _FEW_TERMS
    guesses = elemental_fits(small, min(count, _CLEAN << p) if plenty else count, seed)
    if plenty:
        guesses = guesses[np.argsort(descend(small, guesses, 0, 0.2, 0.0, 1.0)[0], kind="stable")[: _STEPPED * p]]
    guesses = starts.best_distinct(
        guesses, descend(small, guesses, 2, 10 * ROUGH, 0.0, 1.0)[0], 2 * p if plenty else starts.affordable(_KEPT, p)
    )
    guesses = np.vstack([*robust, guesses])

    halves = guesses.copy()
    trimmed = (
        halves[np.argmin(concentrate(small._replace(q=small.total - small.q), halves, 4))] if given is None else given
    )
    guesses = np.vstack([guesses, trimmed]) if given is None else guesses
    scales = descend(medium, guesses, STEPS, ROUGH, 0.0, 1.0)[0]
    for round_ in range(_ROUNDS if problem.n < _FEW_ROWS * p and not plenty and medium is problem else 0):
        if (best := scales.min()) == 0 or rows.control.should_stop():
            break
        shaken = np.tile(guesses[scales.argmin()], (starts.affordable(_SHAKES, p) + 1, 1))
        for k, gamma in enumerate(shaken):
            shake(problem.xt, gamma, best * (0.5 + 2.5 * k / len(shaken)), seed + round_, k, np.empty(p))
        scales, guesses = (
            np.append(scales, descend(problem, shaken, STEPS, ROUGH, 0.0, best)[0]),
            np.vstack([guesses, shaken]),
        )
        if scales.min() > best * (1 - ROUGH):
            break
    # On a subsample, scales within a few standard errors of the least are still in the race.
    close = scales <= scales.min() * (1 + (ROUGH if medium is problem else 4 / np.sqrt(medium.n)))
    finalists = starts.best_distinct(guesses[close], scales[close], _FINALISTS, same=ROUGH / 100)
    shifts = [shift * basis.scale for shift in rows.level_shifts(basis)]
    finalists = dense([_recaptured(problem, gamma, scales.min(), shifts) for gamma in finalists])
    scales, converged = descend(problem, finalists, STEPS, FINE, 0.0, scales.min() or 1.0)
    return SFit(finalists[scales.argmin()], float(scales.min()), converged, trimmed)


def _recaptured(problem: Problem, gamma: Array, scale: float, shifts: list[Array]) -> Array:
    """Move each level's fit to where its rows lose least. Once a rare level's rows are all far off, none pulls."""
    r = problem.residuals(gamma) if shifts else np.zeros(0)
    for direction in shifts if scale else ():
        own = np.flatnonzero(direction @ problem.xt > 0.5)
        some = own[:: 1 + len(own) // 1000]
        moves = np.append(0, np.sort(r[some])[:: 1 + len(some) // _LEVEL_TRIES])
        nearness = np.maximum(1 - ((r[some] - moves[:, None]) / (S_TUNING * scale)) ** 2, 0) ** 3 @ problem.w[some]
        move = moves[np.argmax(nearness)] if len(some) == len(own) or nearness.max() > 1.2 * nearness[0] else 0.0
        gamma, r[own] = gamma + move * direction, r[own] - move
    return gamma
