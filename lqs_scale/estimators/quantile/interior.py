"""A fit close to the optimum of rows in memory, by the interior point method of `central_path`."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.quantile.central_path import FIRST_MARGIN, Aims, Lengths, Point, Step, product_to_aim_at
from lqs_scale.numerics.inverse import InverseRoot

_MOST_STEPS = 60
_MOST_TERMS_BY_SIMPLEX = 16
"""With so few coefficients, the simplex method is as quick from afar, and several threads can run it at once."""
_CLOSE_ENOUGH = 500
"""In distances between neighbouring residuals. From such a gap the simplex method needs few steps, if any."""
_LARGEST_VALUE = 1e9
"""In working units. Farther rows count only by their side, and their size would drown the others'."""


def near_optimum(sample: Sample, tau: float) -> Array:
    """A start for the simplex method. If rounding stalls the path, it returns how far it came.

    Each row is multiplied by its weight. A row that stands for thousands then cannot hold the path back.
    """
    weights = sample.w / sample.w.mean()
    xt = sample.xt * weights
    y = np.clip(sample.y, -_LARGEST_VALUE, _LARGEST_VALUE) * weights
    gamma, residuals = _first_fit(xt, y)
    if sample.p <= _MOST_TERMS_BY_SIMPLEX:
        return gamma
    point = Point.first(residuals, tau, FIRST_MARGIN * float(np.abs(residuals).mean()) or 1.0)
    ones = np.ones(sample.n)
    for _ in range(_MOST_STEPS):
        gap = point.gap(ones)
        if not gap >= _CLOSE_ENOUGH * _typical_size(point) / sample.n or sample.stop[0]:
            break
        give = point.give()
        factor, failed = dpotrf((xt * give) @ xt.T)
        if failed or not np.isfinite(gap + factor.sum()):
            break
        _, bold = _step(xt, factor, point, give, Aims())
        product = product_to_aim_at(
            gap, point.gap_changes(bold, ones), Lengths.within(point.overshoots(bold)), sample.n
        )
        of_gamma, step = _step(xt, factor, point, give, point.aims_after(bold, product))
        lengths = Lengths.within(point.overshoots(step))
        gamma = gamma + lengths.of_fit * of_gamma
        point = point.moved(step, lengths)
    return gamma


def _step(xt: Array, factor: Array, point: Point, give: Array, aims: Aims) -> tuple[Array, Step]:
    """The change of γ, and of the rows. `factor` is Cholesky's, of the cross-products under the gives."""
    misfit = point.misfit(aims)
    of_gamma, _ = dpotrs(factor, xt @ (give * misfit))
    return of_gamma, point.step(give * (misfit - of_gamma @ xt), aims)


def _first_fit(xt: Array, y: Array) -> tuple[Array, Array]:
    """Least squares, unless γ = 0 is nearer the rows; and its residuals."""
    gamma = InverseRoot.of(xt @ xt.T).solve(xt @ y)
    residuals = y - gamma @ xt
    return (gamma, residuals) if np.abs(residuals).sum() < np.abs(y).sum() else (np.zeros(len(xt)), y)


def _typical_size(point: Point) -> float:
    """The median of some of the residuals, with a floor for a fit through most of the rows."""
    some = slice(None, None, 1 + len(point.rank) // 100)
    sizes = np.sort(np.abs(point.above[some] - point.below[some]))
    return max(float(sizes[len(sizes) // 2]), 1e-6)
