"""Whether the residuals bend along a column or spread with the fit, and how tightly some columns can follow them."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.bisquare import Bisquare
from lqs_scale.estimators.mm.descent import ROUGH_STEP, ScaleProblem, lower_loss, lower_scale
from lqs_scale.kernels.draws import uniforms
from lqs_scale.numerics.rank import first_whitening
from lqs_scale.numerics.whitening import Whitening

_BINS = 6
_LEAST_SCREENING_CHI_SQUARED = 20.0
"""Columns are screened by a χ² of their bins' mean residuals, which chance passes once in a thousand times."""
_MOST_COLUMNS_BENT = 2
_LEAST_CURVE_CHI_SQUARED = 40.0
"""A curve must lower the robust loss by this much, which a few stray rows at a column's end cannot."""
_LEAST_CURVE_GAIN = 0.15
"""It must lower it by this share too."""
_LEAST_TREND = 3.7
"""The rank correlation of the residuals' sizes and the fit must be this many standard errors."""
_LEAST_SPREAD_RATIO = 1.5
"""Of the median sizes in the outer thirds of the fit."""
_FEWEST_ROWS_FOR_A_TREND = 20
_DESCENT_STEPS = 30
_LOSS_PER_CHI_SQUARED = 0.8
"""With nothing to find, twice the bisquare loss falls by about this times a χ² (Hampel and others, 1986)."""


class Curve(NamedTuple):
    """A column along which the fit should bend, and the robust loss that is left if it does."""

    column: str
    loss: float


def loss_with(residuals: Sample, extra: list[Array]) -> float:
    """The robust loss, in units of χ², after adding these columns and fitting again.

    `residuals` has the model's features, and a fit's residuals in scales as its response.
    """
    xt = residuals.xt
    for column in extra:
        new_part = column - np.linalg.lstsq(xt.T, column)[0] @ xt
        size = np.sqrt(np.mean(new_part**2))
        if size > 1e-9:
            xt = np.vstack([xt, new_part / size])
    sample = Sample.of(xt, residuals.y)
    loss = Bisquare.with_efficiency(0.95)
    # A second start gives far rows weight at first, which those at a curve's ends need.
    widened = np.zeros((1, len(xt)))
    for widening in np.geomspace(max(np.quantile(np.abs(sample.y), 0.98), 1.0), 1.0, 4):
        widened = lower_loss(sample, widened, 5, ROUGH_STEP, widening * loss.c, 1.0).gammas
    least = lower_loss(sample, [np.zeros(len(xt)), *widened], _DESCENT_STEPS, ROUGH_STEP, loss.c, 1.0).values.min()
    return float(2 * least * loss.ceiling / _LOSS_PER_CHI_SQUARED)


def _ranks(values: Array) -> Array:
    """From 0 to 1 along the last axis. Ties are broken at random, so that the rows' order cannot show through."""
    n = values.shape[-1]
    shuffle = np.argsort(uniforms(0, np.arange(n)))
    ranks = np.empty(values.shape)
    ranks[..., shuffle] = np.argsort(np.argsort(values[..., shuffle], kind="stable")) / n
    return ranks


def bending_columns(x: Array) -> list[Array]:
    """Columns that let a line bend along x: a square, and a hinge at each of three knots."""
    low, *knots, high = np.quantile(x, [0.02, 0.15, 0.5, 0.85, 0.98])
    width = (high - low) or 1
    square = np.clip((x - knots[1]) / width, -5, 5) ** 2
    return [square, *(np.clip((x - knot) / width, 0, 5) for knot in knots)]


def best_curve(residuals: Sample, columns: dict[str, Array]) -> Curve | None:
    """The column along which bending the fit helps most, if it helps much."""
    if not columns:
        return None
    scores = np.clip(residuals.y, -3, 3)
    bins = (_BINS * _ranks(np.array(list(columns.values())))).astype(int)
    sums = np.array([np.bincount(own, scores - scores.mean(), _BINS) for own in bins])
    chi_squared = (sums**2).sum(axis=1) * _BINS / len(scores) / max(scores.var(), 1e-300)
    names = list(columns)
    suspects = [
        names[j] for j in np.argsort(-chi_squared)[:_MOST_COLUMNS_BENT] if chi_squared[j] > _LEAST_SCREENING_CHI_SQUARED
    ]
    if not suspects:
        return None
    straight = loss_with(residuals, [])
    bent, name = min((loss_with(residuals, bending_columns(columns[name])), name) for name in suspects)
    return Curve(name, bent) if straight - bent > max(_LEAST_CURVE_CHI_SQUARED, _LEAST_CURVE_GAIN * straight) else None


def spread_grows(sizes: Array, fitted: Array, among: Array) -> bool:
    """Whether the residuals' sizes grow with the fit, also `among` these rows alone."""
    if among.sum() < _FEWEST_ROWS_FOR_A_TREND or not np.ptp(fitted):
        return False
    fit_ranks, size_ranks = _ranks(np.array([fitted, sizes]))
    if _trend(fit_ranks, size_ranks) < _LEAST_TREND:
        return False
    far_apart = np.median(sizes[fit_ranks >= 2 / 3]) >= _LEAST_SPREAD_RATIO * np.median(sizes[fit_ranks < 1 / 3])
    return bool(far_apart and _trend(fit_ranks[among], size_ranks[among]) > _LEAST_TREND / 2)


def _trend(left: Array, right: Array) -> float:
    """The correlation of two sets of ranks, in standard errors: ρ·√n."""
    return np.corrcoef(left, right)[0, 1] * np.sqrt(len(left))


def log_scale(xt: Array, y: Array, intercept: bool) -> float:
    """The logarithm of the S scale near least squares: how tightly these columns can follow y."""
    whitening = first_whitening(xt, y, np.ones(len(y)), intercept)
    if not isinstance(whitening, Whitening):
        return np.inf
    sample = Sample.of(*whitening.rows(xt, y))
    starts = [np.zeros(len(xt)), np.linalg.lstsq(sample.xt.T, sample.y)[0]]
    problem = ScaleProblem(sample, (len(y) - len(xt)) / 2)
    scale = lower_scale(problem, starts, _DESCENT_STEPS, ROUGH_STEP).values.min() * whitening.scale
    return float(np.log(max(scale, 1e-300)))
