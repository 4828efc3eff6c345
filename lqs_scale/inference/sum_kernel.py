"""The kernel behind `EquationSums`, in whose fields' comments the formulas stand. It reads each row once."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.loss import LossValues
from lqs_scale.kernels.dense import TILE
from lqs_scale.kernels.jit import kernel, signed, vectorised
from lqs_scale.kernels.products import (
    Standardisation,
    add_gram,
    add_products,
    blank_tiles,
    standardise_column,
    standardise_tile,
)

_VECTORS = 4


class RowValues(NamedTuple):
    """What the sums need of each row, besides its features."""

    y: Array
    """The response, centred and in the whitening's scale."""
    w: Array
    w2: Array
    u: Array
    at_u: LossValues
    psi_for_variance: Array
    v: Array
    at_v: LossValues
    level: float


class RawSums(NamedTuple):
    """The sums, with the standardised features t in place of the whitened x."""

    loss: float
    vectors: Array
    """The fit's `score` and `score_by_scale`, and the scale's `score` and `score_times_excess`."""
    hessian: Array
    meat: Array
    """Both are lower halves."""
    of_scale: Array
    """The numbers of `ScaleSums`, in their order."""
    goodness: Array
    """The numbers of `GoodnessSums`, in their order."""


@kernel
def sums_in_coordinates(xt: Array, rows: RowValues, standardisation: Standardisation) -> RawSums:
    """Each tile of features is made once, and serves all the sums."""
    p = len(standardisation.centre)
    loss = 0.0
    vectors = np.zeros((_VECTORS, p))
    hessian = np.zeros((p, p))
    meat = np.zeros((p, p))
    of_scale = np.zeros(4)
    goodness = np.zeros(4)

    tile = blank_tiles(p)
    spare = blank_tiles(p)
    of_vectors = blank_tiles(signed(_VECTORS))
    of_matrices = blank_tiles(signed(2))
    first_feature = np.empty(TILE)
    for start in range(0, len(rows.y), TILE):
        size = min(TILE, len(rows.y) - start)
        loss += _fit_factors(rows, start, size, of_vectors[0], of_vectors[1], of_matrices[0], of_matrices[1])
        _scale_factors(rows, start, size, of_vectors[2], of_vectors[3], of_scale)
        standardise_column(xt[0][start : start + size], 0.0, 1.0, standardisation.cap, first_feature)
        _add_goodness(rows, start, size, first_feature, goodness)

        standardise_tile(standardisation, xt, start, size, spare, tile)
        add_products(of_vectors, tile, size, vectors, np.bool_(False))
        add_gram(tile, of_matrices[0], size, spare, hessian)
        add_gram(tile, of_matrices[1], size, spare, meat)
    return RawSums(loss, vectors, hessian, meat, of_scale, goodness)


@vectorised
def _fit_factors(
    rows: RowValues, start: int, size: int, score: Array, score_by_scale: Array, hessian: Array, meat: Array
) -> float:
    """Fill in what multiplies each row's x or xxᵀ in the sums of these names. Returns Σ w·ρ(u)."""
    w = rows.w[start:]
    w2 = rows.w2[start:]
    u = rows.u[start:]
    rho = rows.at_u.rho[start:]
    psi = rows.at_u.psi[start:]
    psi_prime = rows.at_u.psi_prime[start:]
    psi_for_variance = rows.psi_for_variance[start:]
    loss = 0.0
    for i in range(size):
        score[i] = w[i] * psi[i]
        loss += w[i] * rho[i]
    for i in range(size):
        hessian_weight = w[i] * psi_prime[i]
        hessian[i] = hessian_weight
        score_by_scale[i] = hessian_weight * u[i]
    for i in range(size):
        meat[i] = w2[i] * psi_for_variance[i] ** 2
    return loss


@vectorised
def _scale_factors(
    rows: RowValues, start: int, size: int, score: Array, score_times_excess: Array, sums: Array
) -> None:
    """Fill in what multiplies each row's x in the sums of the scale's equation, and add its numbers to `sums`."""
    w = rows.w[start:]
    w2 = rows.w2[start:]
    v = rows.v[start:]
    rho = rows.at_v.rho[start:]
    psi = rows.at_v.psi[start:]
    psi_prime = rows.at_v.psi_prime[start:]
    fit_psi = rows.psi_for_variance[start:]
    loss = slope = second_derivative = excess_squared = 0.0
    for i in range(size):
        weighted_psi = w[i] * psi[i]
        slope += weighted_psi * v[i]
        second_derivative += (weighted_psi + w[i] * psi_prime[i] * v[i]) * v[i]
        score[i] = weighted_psi
    for i in range(size):
        excess = rho[i] - rows.level
        loss += w[i] * rho[i]
        excess_squared += w2[i] * excess * excess
        score_times_excess[i] = w2[i] * excess * fit_psi[i]
    sums[0] += loss
    sums[1] += slope
    sums[2] += second_derivative
    sums[3] += excess_squared


@vectorised
def _add_goodness(rows: RowValues, start: int, size: int, first: Array, sums: Array) -> None:
    y = rows.y[start:]
    w = rows.w[start:]
    u = rows.u[start:]
    psi = rows.at_u.psi[start:]
    robust_weight = rows.at_u.weight[start:]
    weight = response = response_squared = residual_squared = 0.0
    for i in range(size):
        k = w[i] * robust_weight[i]
        weight += k * first[i] * first[i]
        response += k * first[i] * y[i]
        response_squared += k * y[i] * y[i]
        residual_squared += w[i] * psi[i] * u[i]
    sums[0] += weight
    sums[1] += response
    sums[2] += response_squared
    sums[3] += residual_squared
