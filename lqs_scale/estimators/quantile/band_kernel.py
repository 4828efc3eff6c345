"""The loops that sum the rows far from some fits and mark the others, and that check the fits which come of it."""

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
    betas: Array,
    standardisation: Standardisation,
    limits: Array,
    sums: Array,
    is_near: Array,
) -> None:
    """The last three arrays have an entry for each of the fits `betas`, which share each tile of whitened features.

    One of `limits` holds the fields of `Limits`. One of `sums` has a column for the far rows below the fit and one for
    those above, and each gains Σ w·z, Σ w·r and Σ w.
    """
    p = betas.shape[1]
    tile = blank_tiles(p + 2)
    spare = blank_tiles(p)
    far_weights = blank_tiles(signed(2))
    lengths = np.empty(TILE)
    tile[p + 1][:] = 1.0
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        r = tile[p][:size]
        standardise_tile(standardisation, xt, start, size, spare, tile)
        _lengths(tile, p, lengths[:size])
        for k in range(len(betas)):
            tile_residuals(xt, y, betas[k], start, r)
            own = Limits(limits[k, 0], limits[k, 1], limits[k, 2], limits[k, 3])
            _sort_out(r, lengths, w[start:], own, far_weights[0], far_weights[1], is_near[k][start:])
            add_products(tile, far_weights, size, sums[k], np.bool_(False))


@kernel
def measure_fits(xt: Array, y: Array, w: Array, fits: Array, taus: Array, losses: Array, has_turned: Array) -> None:
    """For each pair of `fits`, add the first one's check loss, and mark the rows that lie between the two."""
    new = np.empty(TILE)
    old = np.empty(TILE)
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        for k in range(len(fits)):
            tile_residuals(xt, y, fits[k, 0], start, new[:size])
            tile_residuals(xt, y, fits[k, 1], start, old[:size])
            losses[k] += _compare(new[:size], old, w[start:], taus[k], has_turned[k][start:])


@vectorised
def _compare(new: Array, old: Array, w: Array, tau: float, has_turned: Array) -> float:
    loss = 0.0
    for i in range(len(new)):
        loss += w[i] * new[i] * (tau - 1 if new[i] < 0 else tau)
    for i in range(len(new)):
        has_turned[i] = (new[i] < 0) != (old[i] < 0)
    return loss


@vectorised
def _lengths(tile: Array, p: int, out: Array) -> None:
    out[:] = 0.0
    for j in range(p):
        feature = tile[j]
        for i in range(len(out)):
            out[i] += feature[i] * feature[i]
    for i in range(len(out)):
        out[i] = np.sqrt(out[i])


@vectorised
def _sort_out(r: Array, lengths: Array, w: Array, limits: Limits, below: Array, above: Array, is_near: Array) -> None:
    for i in range(len(r)):
        length = lengths[i]
        may_be_summed = length <= limits.longest
        is_below = (r[i] < limits.low * length) & (r[i] < -limits.rounding) & may_be_summed
        is_above = (r[i] > limits.high * length) & (r[i] > limits.rounding) & may_be_summed
        weight = w[i]
        below[i] = weight if is_below else 0.0
        above[i] = weight if is_above else 0.0
        is_near[i] = not (is_below | is_above)
