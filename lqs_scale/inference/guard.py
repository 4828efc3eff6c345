"""The guard against many outliers. They inflate the S scale, and the MM step reaches far enough to take them in."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

from lqs_scale.core.problem import Array, Problem, order_statistic
from lqs_scale.engine import starts
from lqs_scale.inference.bisquare import descend, tuning
from lqs_scale.inference.s_search import FINE, STEPS
from lqs_scale.inference.two_planes import TwoPlanes, reweigh, two_planes
from lqs_scale.kernels.dense import scratch_for

REACH, _TRUNCATED = 3.0, 0.9866
"""A core takes in the rows within this many of its standard deviations; a normal so cut keeps this share of its own."""
_MANY = 0.15
"""The share of rows outside the core from which the guard looks further. Fewer inflate the scale by under a quarter."""
_HEAVY = 0.01
"""A second plane is looked for only if this share of the rows lie beyond the reach, where a normal has 0.3%."""
_NEAR, _LOWER = 0.02, (0.9, 0.8, 0.7, 0.6, 0.5, 0.4)
"""If a second plane is within reach at this share of the rows, these efficiencies are tried too."""
_FEEDBACK = 0.11
"""At the normal, how much of a change in a scale comes back through the rows that it lets in."""
_SETTLE_FROM = 10_000
"""Rows. With fewer, what settling changes is far below the scale's own error."""
_SOME = 0.08
"""The share of far rows from which the S scale is too wide for flags and prediction intervals."""
_SIGNIFICANT, _MATERIAL = 1e-3, 0.1
"""The plain fit is given up only if it differs at this level, and by this many scales."""
_OVERFIT = 2.0
"""Widens the reach by this times p/(m − p), which keeps the guard idle on small clean samples."""
_STEPS = 50


class Guarded(NamedTuple):
    gamma: Array
    scale: float
    efficiency: float
    converged: bool
    crossed: bool
    """Whether a second plane crosses the fit. Its scale is then the mixture's, and not the core's."""


def guarded(
    problem: Problem, start: Array, plain: Array, s_scale: float, efficiency: float, seed: int
) -> Guarded | None:
    """The MM fit at the scale of the clean rows, if the plain fit has been dragged away from it."""
    if problem.stop[0]:
        return None
    some = starts.subsample(problem, starts.SIZES[1](problem.p), seed)
    if crossing := _crossing(some, start, s_scale):
        gamma, scale, efficiency = crossing.first, crossing.scale, _least_pulled(some, crossing, efficiency)
        inside = np.abs(problem.residuals(gamma)) <= REACH * scale
    else:
        gamma, scale, inside = _core(some, start)
        if some is not problem and inside @ some.w < (1 - _MANY + 1.5 / np.sqrt(some.n)) * some.total:
            gamma, scale, inside = _core(some := problem, gamma)
        if inside @ some.w >= (1 - _MANY) * some.total or not scale > 0:
            return None
    c, fits = tuning(efficiency)[0], np.array([gamma])
    converged = descend(problem, fits, STEPS, FINE, c * scale, scale)[1]
    apart, w = (plain - fits[0]) @ problem.xt[:, inside], problem.w[inside]
    squares = w @ apart**2 / scale**2
    # The guarded fit's covariance is close to that of least squares on the core.
    if not crossing and squares <= max(chdtri(problem.p, _SIGNIFICANT), _MATERIAL**2 * w.sum()):
        return None
    # On many rows the scale is settled about the fit itself, which a pass can carry on.
    for _ in range(3 * (problem.n > _SETTLE_FROM and not crossing)):
        scale *= np.exp(core_growth(core_sums(problem.residuals(fits[0]) / scale, problem.w)))
        descend(problem, fits, STEPS, FINE, c * scale, scale)
    return Guarded(fits[0], float(scale), efficiency, converged, bool(crossing))


def core_sums(u: Array, w: Array) -> Array:
    """The weight of the residuals within reach, and their sum of squares, given them in scales."""
    inside = np.abs(u) <= REACH
    return np.array([w @ inside, w @ np.where(inside, u, 0) ** 2])


def core_growth(sums: Array) -> float:
    """Newton's step for the logarithm of a scale that is to equal the spread of the rows within its reach."""
    return float(np.log(np.sqrt(sums[1] / sums[0]) / _TRUNCATED) / (1 - _FEEDBACK))


def _crossing(problem: Problem, start: Array, s_scale: float) -> TwoPlanes | None:
    """A second population whose plane comes near the fit, so that no gap in the residuals sets it apart."""
    if np.count_nonzero(np.abs(problem.residuals(start)) > REACH * s_scale) <= _HEAVY * problem.n + 2 * problem.p:
        return None
    if (two := two_planes(problem, start, s_scale)) is None or two.belongs @ problem.w >= (1 - _MANY) * problem.total:
        return None
    return two if np.mean(np.abs((two.second - two.first) @ problem.xt) < REACH * two.scale) > _NEAR else None


def _least_pulled(problem: Problem, two: TwoPlanes, efficiency: float) -> float:
    """The efficiency whose fit lies nearest the mixture's first plane. The second plane's pull grows as c³."""

    def distance(candidate: float) -> float:
        descend(problem, fits := np.array([two.first]), STEPS, FINE, tuning(candidate)[0] * two.scale, two.scale)
        return float(two.belongs @ ((fits[0] - two.first) @ problem.xt) ** 2)

    return min([efficiency, *(lower for lower in _LOWER if lower < efficiency)], key=distance)


def _core(problem: Problem, gamma: Array) -> tuple[Array, float, Array]:
    """Grow a set from a fit's best half, by least squares, until the next rows lie far out."""
    (xt, y, w), gamma, s, sizes = problem[:3], gamma.copy(), scratch_for(problem.xt), np.abs(problem.residuals(gamma))
    inside, scale = sizes <= order_statistic(sizes, w, problem.total - problem.q), 0.0
    for _ in range(_STEPS):
        freedom = max(float(w @ inside) - len(xt), 1)
        scale = math.sqrt(reweigh(xt, y, w * inside, gamma, s) / freedom) / _TRUNCATED
        grown = inside | (np.abs(s.r) <= _reach(freedom, len(xt)) * scale)
        if np.count_nonzero(grown) - np.count_nonzero(inside) <= len(y) // 5000:
            break
        inside = grown
    return gamma, scale, inside


@lru_cache(1024)
def _reach(freedom: float, p: int) -> float:
    """A small core was picked for fitting well, so its spread understates that of the next rows."""
    return float(stdtrit(freedom, ndtr(REACH)) * (1 + _OVERFIT * p / freedom))


def noise(problem: Problem, gamma: Array, scale: float) -> float:
    """The standard deviation of a clean row about the fit: the scale itself, unless outliers have inflated it."""
    squares, spread, kept = problem.residuals(gamma) ** 2, scale, problem.total
    for _ in range(_STEPS):
        inside = squares <= (REACH * spread) ** 2
        before, kept = spread, float(problem.w @ inside)
        spread = math.sqrt(problem.w[inside] @ squares[inside] / max(kept - problem.p, 1)) / _TRUNCATED
        if spread > before * (1 - 1e-3):
            break
    return min(spread, scale) if spread > 0 and kept < (1 - _SOME) * problem.total else scale
