"""Sums of products over rows, a tile at a time, in standardised coordinates."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.dense import BLAS_FROM_COEFFICIENTS, TILE, multiply_tile, subtract_multiple, tiles
from lqs_scale.kernels.jit import brief, kernel, vectorised


class Standardisation(NamedTuple):
    """The standardisation of a row x for a tile: t = mixing·clip((x − centre)·factors, ±cap)."""

    centre: Array
    factors: Array
    mixing: Array
    """Empty if the features are only centred and scaled."""
    cap: float


@kernel
def blank_tiles(rows: int) -> Array:
    """A tile of this many array rows, filled with zeros."""
    room = tiles(rows)
    room.reshape(-1)[:] = 0.0
    return room


@vectorised
def standardise_column(values: Array, centre: float, factor: float, cap: float, out: Array) -> None:
    """out = clip((values − centre)·factor, ±cap)."""
    for i in range(len(values)):
        value = (values[i] - centre) * factor
        value = value if value < cap else cap
        out[i] = value if value > -cap else -cap


@kernel
def standardise_tile(
    standardisation: Standardisation, xt: Array, start: int, size: int, spare: Array, tile: Array
) -> None:
    """Standardise `size` observations from `start` on into tile[:p], where p is the number of terms.

    `spare` is workspace: a tile of p array rows, first filled with zeros.
    """
    p = len(standardisation.centre)
    scaled = spare if len(standardisation.mixing) else tile
    for j in range(p):
        standardise_column(
            xt[j][start : start + size],
            standardisation.centre[j],
            standardisation.factors[j],
            standardisation.cap,
            scaled[j],
        )
    if len(standardisation.mixing):
        _mix(standardisation.mixing, spare, size, tile)


@kernel
def _mix(matrix: Array, tile: Array, size: int, out: Array) -> None:
    if len(matrix) >= BLAS_FROM_COEFFICIENTS:
        np.dot(matrix, tile, out[: len(matrix)])
    else:
        multiply_tile(matrix, tile, size, out)


@vectorised
def add_gram(tile: Array, weights: Array, size: int, spare: Array, gram: Array) -> None:
    """gram += Σᵢ weights[i]·ttᵀ, where t = tile[:, i], over i < size. Only the lower half is valid."""
    for j in range(len(tile)):
        source = tile[j]
        weighted = spare[j]
        for i in range(size):
            weighted[i] = weights[i] * source[i]
    if len(tile) < BLAS_FROM_COEFFICIENTS:
        add_products(spare, tile, size, gram, np.bool_(True))
        return
    for j in range(len(tile) if size < TILE else 0):
        spare[j][size:] = 0.0
    products = np.dot(spare, tile.T)
    for j in range(len(tile)):
        subtract_multiple(gram[j], -1.0, products[j])


@vectorised
def add_products(left: Array, right: Array, size: int, sums: Array, lower_half: np.bool_) -> None:
    """sums[j, k] += Σᵢ left[j, i]·right[k, i] over i < size, for all j and k or at least for k ≤ j.

    Each inner loop takes four rows of `left` and two of `right`, whose eight sums stay in registers. Past the last row
    the index stays put, and the sum is thrown away.
    """
    n, m = sums.shape
    for j in range(0, n, 4):
        a, b, c, d = left[j], left[min(j + 1, n - 1)], left[min(j + 2, n - 1)], left[min(j + 3, n - 1)]
        for k in range(0, min(j + 4, m) if lower_half else m, 2):
            u = right[k]
            v = right[min(k + 1, m - 1)]
            au = bu = cu = du = av = bv = cv = dv = 0.0
            for i in range(size):
                au += a[i] * u[i]
                bu += b[i] * u[i]
                cu += c[i] * u[i]
                du += d[i] * u[i]
                av += a[i] * v[i]
                bv += b[i] * v[i]
                cv += c[i] * v[i]
                dv += d[i] * v[i]
            with_u = (au, bu, cu, du)
            with_v = (av, bv, cv, dv)
            for offset in range(min(4, n - j)):
                sums[j + offset, k] += with_u[offset]
                if k + 1 < m:
                    sums[j + offset, k + 1] += with_v[offset]


@brief
def mirrored(lower_half: Array) -> Array:
    """The symmetric matrix that has this lower half."""
    whole = np.empty(lower_half.shape)
    for j in range(len(whole)):
        for k in range(j + 1):
            whole[j, k] = whole[k, j] = lower_half[j, k]
    return whole
