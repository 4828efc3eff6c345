"""The initial whitening of the features, or a linear dependence among them. One QR factorisation gives either."""

import sys
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtri

from lqs_scale.core.problem import Array
from lqs_scale.numerics.spread import medians, spreads
from lqs_scale.numerics.whitening import Whitening, capped, thinned

_RANK_TOLERANCE = 1e-11
"""A standardised term that the earlier ones explain to within this share of its length depends on them."""
_LONGEST_ROW = 4
"""In spreads. A row with a larger entry is shrunk as a whole, which bounds its influence and keeps the rank."""


@dataclass(frozen=True)
class Dependence:
    """Term `involved[-1]` is a combination of the others: directionᵀ(x − centre) = 0 on the rows seen."""

    involved: list[int]
    direction: Array
    centre: Array
    tolerance: float


def first_whitening(xt: Array, y: Array, w: Array, intercept: bool) -> Whitening | Dependence:
    """A robust whitening of the features, or the first linear dependence among them if there is one.

    The features are scaled by their median absolute size, after centring on their medians if there is an intercept. Far
    rows are shrunk. With R from the QR factorisation of the weighted result z, the whitened features are R⁻ᵀz.
    """
    some = thinned(np.arange(len(y)), len(xt))
    if len(some) < len(y):
        found = _factorised(xt.take(some, axis=1), y[some], w[some], intercept)
        if isinstance(found, Whitening):
            return found
    return _factorised(xt, y, w, intercept)


def _factorised(xt: Array, y: Array, w: Array, intercept: bool) -> Whitening | Dependence:
    p = len(xt)
    table = np.concatenate([xt, y[None]])
    centre = medians(table) if intercept else np.zeros(p + 1)
    centre[0] = 0
    table -= centre[:, None]
    spread = spreads(table)
    triangle = _triangle(capped(table[:p] / spread[:p, None]), w)
    if dependence := _first_dependence(triangle, centre[:p], spread[:p]):
        return dependence
    inverse, _ = dtrtri(triangle * np.sign(triangle.diagonal())[:, None])
    return Whitening(centre[:p], float(centre[p]), inverse.T / spread[:p], np.zeros(p), spread[p])


def _triangle(standard: Array, w: Array) -> Array:
    """R of the QR factorisation of the weighted, standardised features, which it overwrites."""
    p, n = standard.shape
    shrinkage = np.maximum(1, np.abs(standard).max(axis=0) / _LONGEST_ROW)
    standard *= np.sqrt(w / w.sum()) / shrinkage
    packed = dgeqrf(standard.T, 64 * p, overwrite_a=True)[0]
    triangle = np.zeros((p, p))
    triangle[: min(p, n)] = np.triu(packed[:p])
    return triangle


def _first_dependence(triangle: Array, centre: Array, spread: Array) -> Dependence | None:
    """The first term that is a linear combination of earlier ones, if any.

    |R[j, j]| is the length of the part of term j that the earlier terms do not explain.
    """
    p = len(triangle)
    lengths = np.sqrt((triangle * triangle).sum(axis=0))
    unexplained = np.abs(triangle.diagonal())
    # A column with a large offset has lost this much of its spread to rounding before it reached us.
    rounding = np.abs(centre) / spread * sys.float_info.epsilon
    suspect = unexplained <= (_RANK_TOLERANCE + 8 * p * np.maximum.accumulate(rounding)) * lengths
    for j in np.flatnonzero(suspect).tolist():
        direction = np.zeros(p)
        direction[:j] = -np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        direction[j] = 1
        tolerance = float(np.abs(direction) @ (_RANK_TOLERANCE + 8 * rounding))
        if unexplained[j] <= tolerance * lengths.max():
            # The intercept's part is what remains once the centring is undone.
            parts = direction.copy()
            parts[0] -= direction @ (centre / spread)
            involved = [k for k in range(j) if abs(parts[k]) * lengths[k] > 1e-6 * lengths[j]]
            return Dependence([*involved, j], direction / spread, centre, 1e3 * tolerance)
    return None
