"""One loop that sums the rows far from a fit, and marks the others."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.dense import TILE, tile_residuals
from lqs_scale.kernels.jit import kernel, signed, vectorised
from lqs_scale.kernels.products import Standardisation, add_products, blank_tiles, standardise_tile


class Limits(NamedTuple):
    """A row is near if its residual lies from low·‖z‖ to high·‖z‖, with z its whitened features; or is 0."""

    low: float
    high: float
    rounding: float
    """Residuals up to this size are 0."""
    longest: float
    """A longer row is near too, since it would drown the others in a sum."""


@kernel
def sum_far_rows(
    xt: Array,
    y: Array,
    w: Array,
    beta: Array,
    standardisation: Standardisation,
    limits: Limits,
    sums: Array,
    is_near: Array,
) -> None:
    """`sums` has a row for the far rows below the fit and one for those above. Each gains Σ w·z, Σ w·r and Σ w."""
    p = len(beta)
    tile = blank_tiles(p + 2)
    spare = blank_tiles(p)
    far_weights = blank_tiles(signed(2))
    squares = np.empty(TILE)
    tile[p + 1][:] = 1.0
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        r = tile[p][:size]
        tile_residuals(xt, y, beta, start, r)
        standardise_tile(standardisation, xt, start, size, spare, tile)
        _squared_lengths(tile, p, squares[:size])
        _sort_out(r, squares, w[start:], limits, far_weights[0], far_weights[1], is_near[start:])
        add_products(far_weights, tile, size, sums, np.bool_(False))


@vectorised
def _squared_lengths(tile: Array, p: int, out: Array) -> None:
    out[:] = 0.0
    for j in range(p):
        feature = tile[j]
        for i in range(len(out)):
            out[i] += feature[i] * feature[i]


@vectorised
def _sort_out(r: Array, squares: Array, w: Array, limits: Limits, below: Array, above: Array, is_near: Array) -> None:
    for i in range(len(r)):
        length = np.sqrt(squares[i])
        may_be_summed = length <= limits.longest
        is_below = (r[i] < limits.low * length) & (r[i] < -limits.rounding) & may_be_summed
        is_above = (r[i] > limits.high * length) & (r[i] > limits.rounding) & may_be_summed
        weight = w[i]
        below[i] = weight if is_below else 0.0
        above[i] = weight if is_above else 0.0
        is_near[i] = not (is_below | is_above)
