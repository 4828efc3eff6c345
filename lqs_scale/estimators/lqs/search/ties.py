"""The fits that ties make likely: a constant, and planes on which the target is a feature or a sum of features.

They are isolated points of the objective, with nothing near them to lead a search there.
"""

from itertools import combinations

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.whitening import Basis

_LOOKED_AT = 60
"""Rows on which the planes are screened. Ties that hold half the weight cannot hide from so many."""
_MOST_FOR_PAIRS, _KEPT = 40, 3
_TIED = 0.15
"""A plane through this share of the rows is worth a polish, even if it is no exact fit."""


def tied_fits(rows: Rows, basis: Basis, found: list[Array]) -> list[Array]:
    """In the basis. `found` are other starts, whose coefficients, rounded to whole numbers, suggest longer sums."""
    sample, first = rows.sample, int(rows.design.intercept)
    units = np.eye(sample.p)[first:]
    pairs = list(combinations(units, 2)) if len(units) <= _MOST_FOR_PAIRS else []
    rounded = np.rint([basis.to_user(gamma) for gamma in found]) * (np.arange(sample.p) >= first)
    sums = [a + b for a, b in pairs] + [sign * (a - b) for a, b in pairs for sign in (1, -1)]
    slopes = np.vstack(
        [np.zeros(sample.p), units, -units, units.sum(axis=0), *sums, rounded[np.isfinite(rounded).all(axis=1)]]
    )
    # Rows are drawn by weight, so that a row which was repeated counts as often.
    some = np.searchsorted(np.cumsum(sample.w), (np.arange(_LOOKED_AT) + 0.5) / _LOOKED_AT * sample.total)
    xt, y = sample.xt[:, some], sample.y[some]
    left, slack = np.sort(y - slopes @ xt), 1e-12 * np.median(np.abs(y))
    span = int(_TIED * _LOOKED_AT)
    ties = (left[:, span:] - left[:, :-span] <= slack) & (True if first else np.abs(left[:, span:]) <= slack)
    counts, fits = ties.sum(axis=1), []
    _, distinct = np.unique(slopes[counts > 0] + 0.0, axis=0, return_index=True)
    candidates = np.flatnonzero(counts)[np.sort(distinct)]
    for k in candidates[np.argsort(-counts[candidates], kind="stable")][:_KEPT]:
        beta = slopes[k].copy()
        beta[0] += _densest(sample, beta) if first else 0.0
        fits.append(basis.from_user(beta))
    return fits


def _densest(problem: Problem, beta: Array) -> float:
    """The middle of the shortest interval that holds q of the residuals."""
    order = np.argsort(r := problem.residuals(beta))
    r, weights = r[order], np.cumsum(problem.w[order])
    ends = np.searchsorted(weights, weights - problem.w[order] + problem.q)
    first = np.argmin(np.where(ends < len(r), r[np.minimum(ends, len(r) - 1)] - r, np.inf))
    return float(r[first] + (r[min(ends[first], len(r) - 1)] - r[first]) / 2)
