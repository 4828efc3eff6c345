"""Robust centres, spreads and distances. Each array has one variable to a row, and one observation to a column."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import WEIGHT_UNIT, Array, order_statistic

NORMAL_MEDIAN_SIZE = NormalDist().inv_cdf(0.75)
"""The median absolute value of a standard normal: 0.6745."""


def medians(table: Array) -> Array:
    """The median of each variable. On small arrays `np.median` spends ten times as long on its checks."""
    ordered = np.sort(table)
    n = table.shape[1]
    return (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2


def weighted_median(values: Array, weights: Array) -> float:
    """It lies midway between the two middle values if there are two."""
    half = weights.sum() / 2
    room = WEIGHT_UNIT / 4
    return (order_statistic(values, weights, half - room) + order_statistic(values, weights, half + room)) / 2


def spreads(centred: Array) -> Array:
    """The median absolute value of each centred variable: its MAD, without the consistency factor.

    Where that is 0, it is the median of the nonzero absolute values, or 1 if there are none.
    """
    sizes = np.abs(centred)
    spread = medians(sizes)
    for j in np.flatnonzero(spread == 0):
        nonzero = sizes[j, sizes[j] > 0]
        spread[j] = medians(nonzero[None])[0] if len(nonzero) else 1.0
    return spread


def standardised(table: Array, limit: float) -> Array:
    """clip((x − median) / MAD, ±limit) for each variable x."""
    centred = table - medians(table)[:, None]
    return np.clip(centred / spreads(centred)[:, None], -limit, limit)


def whitened(z: Array, rows: Array) -> Array:
    """z transformed so that the observations `rows` have mean 0 and covariance I. Constant directions are dropped."""
    centred = z - z[:, rows].mean(axis=1)[:, None]
    variances, axes = np.linalg.eigh(centred[:, rows] @ centred[:, rows].T / len(rows))
    varies = variances > 1e-14 * variances[-1]
    if not varies.any():
        return centred
    return (axes[:, varies] / np.sqrt(variances[varies])).T @ centred


def squared_lengths(z: Array) -> Array:
    """The squared Euclidean norm of each observation."""
    return np.einsum("ji,ji->i", z, z)


def squared_distances(z: Array, rows: Array) -> Array:
    """Each observation's squared Mahalanobis distance, under the mean and covariance of the observations `rows`."""
    return squared_lengths(whitened(z, rows))


def compact_subset(z: Array, rows: Array, steps: int) -> Array:
    """Concentration steps of the minimum covariance determinant estimator (Rousseeuw and Van Driessen, 1999)."""
    for _ in range(steps):
        rows = np.argsort(squared_distances(z, rows), kind="stable")[: len(rows)]
    return rows


def two_values(feature: Array) -> tuple[float, float] | None:
    """The lower and the higher value, if there are just two."""
    if len(set(feature[:8].tolist())) > 2:
        return None
    low = float(feature.min())
    high = float(feature.max())
    return (low, high) if low < high and ((feature == low) | (feature == high)).all() else None


class Commonest(NamedTuple):
    """The weighted mode of some values."""

    value: float
    share: float
    """Its share of the total weight."""
    rows: int


def commonest(values: Array, weights: Array) -> Commonest:
    """The value with the most weight. If there are no values, it is NaN with a share of 0."""
    if not len(values):
        return Commonest(np.nan, 0.0, 0)
    distinct, places, rows = np.unique(values, return_inverse=True, return_counts=True)
    totals = np.bincount(places, weights)
    most = totals.argmax()
    return Commonest(float(distinct[most]), float(totals[most] / totals.sum()), int(rows[most]))
