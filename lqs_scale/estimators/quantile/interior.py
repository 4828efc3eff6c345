"""A fit close to the optimum, by the interior point method of Portnoy and Koenker (1997).

With each row multiplied by its weight, the dual problem is to maximise yᵀa over 0 ≤ a ≤ 1, with Xᵀa = (1 − τ)·Xᵀ1.
A row's `rank` a ends at 1 above the fit and at 0 below it. Its residual is `above` − `below`, both positive, and the
method follows the path on which a·below and (1 − a)·above are the same for all rows, as that value falls to 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from lqs_scale.core.problem import Array, Sample
from lqs_scale.numerics.inverse import InverseRoot

_MOST_STEPS = 60
_SHARE_OF_THE_WAY = 0.9995
"""A step stops this short of the boundary."""
_MOST_TERMS_BY_SIMPLEX = 8
"""With so few coefficients, the simplex method is as quick from afar."""
_FIRST_MARGIN = 0.2
"""How far inside its bounds the path begins, in mean residuals."""
_CLOSE_ENOUGH = 500
"""In distances between neighbouring residuals. From such a gap the simplex method needs few steps, if any."""
_LARGEST_VALUE = 1e9
"""In working units. Farther rows count only by their side, and their size would drown the others'."""


class _Point(NamedTuple):
    """A point inside the bounds, or a step from one."""

    gamma: Array
    rank: Array
    above: Array
    below: Array


def near_optimum(sample: Sample, tau: float) -> Array:
    """A start for the simplex method. If rounding stalls the path, it returns how far it came."""
    weights = sample.w / sample.w.mean()
    xt = sample.xt * weights
    y = np.clip(sample.y, -_LARGEST_VALUE, _LARGEST_VALUE) * weights
    gamma, residuals = _first_fit(xt, y)
    if sample.p <= _MOST_TERMS_BY_SIMPLEX:
        return gamma
    margin = _FIRST_MARGIN * float(np.abs(residuals).mean()) or 1.0
    above = np.maximum(residuals, 0) + margin
    point = _Point(gamma, np.full(sample.n, 1 - tau), above, above - residuals)
    for _ in range(_MOST_STEPS):
        newton = _Newton(xt, point)
        is_close = newton.gap < _CLOSE_ENOUGH * _typical_size(newton.residuals) / sample.n
        if newton.failed or is_close or sample.stop[0]:
            break
        point = newton.next_point()
    return point.gamma


def _first_fit(xt: Array, y: Array) -> tuple[Array, Array]:
    """Least squares, unless γ = 0 is nearer the rows; and its residuals."""
    gamma = InverseRoot.of(xt @ xt.T).solve(xt @ y)
    residuals = y - gamma @ xt
    return (gamma, residuals) if np.abs(residuals).sum() < np.abs(y).sum() else (np.zeros(len(xt)), y)


def _typical_size(residuals: Array) -> float:
    """The median of some of them, with a floor for a fit through most of the rows."""
    some = np.sort(np.abs(residuals[:: 1 + len(residuals) // 100]))
    return max(float(some[len(some) // 2]), 1e-6)


class _Newton:
    """The linear equations for a step from one point."""

    def __init__(self, xt: Array, point: _Point) -> None:
        self._xt = xt
        self._point = point
        self._spare = 1 - point.rank
        self._above_per_spare = point.above / self._spare
        self._below_per_rank = point.below / point.rank
        self._give = 1 / (self._above_per_spare + self._below_per_rank)
        """How far a row's rank moves with its residual."""
        self.residuals = point.above - point.below
        self.gap = float(point.rank @ point.below + self._spare @ point.above)
        self._factor, failed = dpotrf((xt * self._give) @ xt.T)
        self.failed = bool(failed) or not np.isfinite(self.gap + self._factor.sum())

    def next_point(self) -> _Point:
        """Mehrotra's (1992) method: a step that aims at a gap of 0 shows which gap to aim at, and what it left out."""
        point = self._point
        bold = self._step(0.0, 0.0)
        reached = self._moved(bold)
        gap_reached = reached.rank @ reached.below + (1 - reached.rank) @ reached.above
        aim = (gap_reached / self.gap) ** 3 * self.gap / (2 * len(point.rank))
        of_below = (aim - bold.rank * bold.below) / point.rank
        of_above = (aim + bold.rank * bold.above) / self._spare
        return self._moved(self._step(of_below, of_above))

    def _step(self, of_below: Array | float, of_above: Array | float) -> _Point:
        """The step after which a·below would be a·`of_below`, and (1 − a)·above would be (1 − a)·`of_above`."""
        point = self._point
        misfit = self.residuals + (of_below - of_above)
        gamma, _ = dpotrs(self._factor, self._xt @ (self._give * misfit))
        rank = self._give * (misfit - gamma @ self._xt)
        above = of_above - point.above + rank * self._above_per_spare
        below = of_below - point.below - rank * self._below_per_rank
        return _Point(gamma, rank, above, below)

    def _moved(self, step: _Point) -> _Point:
        """The ranks and the fit each go as far along the step as their bounds allow."""
        point = self._point
        of_ranks = _length(max((step.rank / self._spare).max(), -(step.rank / point.rank).min()))
        of_fit = _length(-min((step.above / point.above).min(), (step.below / point.below).min()))
        return _Point(
            point.gamma + of_fit * step.gamma,
            point.rank + of_ranks * step.rank,
            point.above + of_fit * step.above,
            point.below + of_fit * step.below,
        )


def _length(overshoot: float) -> float:
    """The share of a step that can be taken, if the whole would go so many times as far as the nearest bound."""
    return _SHARE_OF_THE_WAY / max(overshoot, _SHARE_OF_THE_WAY)
