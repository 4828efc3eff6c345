"""The fits that ties make likely: a constant, and planes on which the target is a feature or a sum of features.

They are isolated points of the objective, with nothing near them to lead a search there.
"""

from itertools import combinations

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.passes.rows import RankedRows

_SCREENING_ROWS = 60
"""Ties that hold half the weight cannot hide from so many rows."""
_MOST_FEATURES_FOR_PAIRS = 40
_MOST_KEPT = 3
_LEAST_TIED_SHARE = 0.15
"""A plane through this share of the rows is worth a polish, even if it is no exact fit."""


def tied_fits(rows: RankedRows, found: list[Array]) -> list[Array]:
    """A few simple fits on which many rows lie exactly. The rounded slopes of the starts `found` are tried too.

    All fits are in the coordinates of `rows.whitening`.
    """
    sample = rows.problem
    intercept = rows.design.has_ones
    slopes = _likely_slopes(sample.p, intercept, [rows.whitening.to_user(gamma) for gamma in found])
    ties = _ties(sample, slopes, intercept)
    tied = np.flatnonzero(ties)
    # Adding 0 makes −0 equal to 0.
    _, firsts = np.unique(slopes[tied] + 0.0, axis=0, return_index=True)
    distinct = tied[np.sort(firsts)]
    fits = []
    for k in distinct[np.argsort(-ties[distinct], kind="stable")][:_MOST_KEPT]:
        beta = slopes[k].copy()
        if intercept:
            beta[0] += _middle_of_shortest_interval(sample, beta)
        fits.append(rows.whitening.from_user(beta))
    return fits


def _likely_slopes(p: int, intercept: bool, betas: list[Array]) -> Array:
    """None; ± one feature; all features; the sum or difference of two; and these fits' slopes made whole."""
    units = np.eye(p)[int(intercept) :]
    pairs = list(combinations(units, 2)) if len(units) <= _MOST_FEATURES_FOR_PAIRS else []
    sums = [a + b for a, b in pairs]
    differences = [sign * (a - b) for a, b in pairs for sign in (1, -1)]
    rounded = np.rint(betas)
    rounded = rounded[np.isfinite(rounded).all(axis=1)]
    rounded[:, : int(intercept)] = 0
    return np.vstack([np.zeros(p), units, -units, units.sum(axis=0), *sums, *differences, rounded])


def _ties(sample: Problem, slopes: Array, intercept: bool) -> Array:
    """For each set of slopes, how many runs of equal residuals are long enough. With no intercept they must be 0."""
    # Rows are drawn by weight, so that a row which was repeated counts as often.
    some = np.searchsorted(np.cumsum(sample.w), (np.arange(_SCREENING_ROWS) + 0.5) / _SCREENING_ROWS * sample.total)
    residuals = np.sort(sample.y[some] - slopes @ sample.xt[:, some])
    rounding = 1e-12 * np.median(np.abs(sample.y[some]))
    run = int(_LEAST_TIED_SHARE * _SCREENING_ROWS)
    is_tied = residuals[:, run:] - residuals[:, :-run] <= rounding
    if not intercept:
        is_tied &= np.abs(residuals[:, run:]) <= rounding
    return is_tied.sum(axis=1)


def _middle_of_shortest_interval(problem: Problem, beta: Array) -> float:
    """The midpoint of the shortest interval that holds weight q of the residuals: the best shift of the intercept."""
    residuals = problem.residuals(beta)
    order = np.argsort(residuals)
    lows = residuals[order]
    weight_so_far = np.cumsum(problem.w[order])
    ends = np.searchsorted(weight_so_far, weight_so_far - problem.w[order] + problem.q)
    highs = lows[np.minimum(ends, problem.n - 1)]
    shortest = np.argmin(np.where(ends < problem.n, highs - lows, np.inf))
    return float(lows[shortest] + (highs[shortest] - lows[shortest]) / 2)
