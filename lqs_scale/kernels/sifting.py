"""Sorting a block's rows into those below, within and above a range of absolute residuals."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, aligned, dense
from lqs_scale.core.rows import Block
from lqs_scale.kernels.dense import TILE, tile_residuals
from lqs_scale.kernels.jit import leaf, signed, unsigned, vectorised


class Sifted(NamedTuple):
    below: float
    """The weight of the rows below the range."""
    squares: float
    """Their weighted sum of squared residuals."""
    rows: Array
    """The rows within the range, ends included."""
    residuals: Array
    """Theirs, with infinity for overflow."""


def sift(block: Block, betas: Array, ranges: Array) -> list[Sifted]:
    """Each β has its own (low, high). They go through the rows together, so the rows are fetched once."""
    shape = len(betas), len(block.y) + 1
    sums, counts = np.zeros((len(betas), 2)), np.zeros(len(betas), np.int64)
    rows, found = np.empty(shape, np.int64), np.empty(shape)
    _sift(block, dense(betas), dense(ranges), sums, counts, rows, found, aligned(TILE), np.empty(TILE, np.bool_))
    return [Sifted(sums[k, 0], sums[k, 1], rows[k, :count], found[k, :count]) for k, count in enumerate(counts)]


def sift_one(block: Block, beta: Array, low: float, high: float) -> Sifted:
    return sift(block, beta[None], np.array([[low, high]]))[0]


@vectorised
def _classify(r: Array, w: Array, low: float, high: float, within: Array) -> tuple[float, float, int]:
    below = squares = 0.0
    count = 0
    for i in range(len(r)):
        size, weight = abs(r[i]), w[i]
        kept, small = (weight, size) if size < low else (0.0, 0.0)
        below += kept
        squares += kept * small * small
        # NaN, from an overflow, counts as infinity.
        within[i] = hit = (not size < low) & ((size <= high) | (high == np.inf))
        count += hit
    return below, squares, count


@leaf
def _sift(
    block: Block,
    betas: Array,
    ranges: Array,
    sums: Array,
    counts: Array,
    rows: Array,
    found: Array,
    tile: Array,
    within: Array,
) -> None:
    for first in range(0, len(block.y), TILE):
        w = block.w[first : first + TILE]
        r = tile[: len(w)]
        for k in range(len(betas)):
            tile_residuals(block.xt, block.y, betas[k], first, r)
            below, squares, count = _classify(r, w, ranges[k, 0], ranges[k, 1], within)
            sums[k, 0] += below
            sums[k, 1] += squares
            picks, values, picked, i = rows[k, counts[k] :], found[k, counts[k] :], unsigned(0), unsigned(0)
            while signed(picked) < count:
                picks[picked] = i
                picked += unsigned(within[i])
                i += unsigned(1)
            for at in range(count):
                value = r[unsigned(picks[at])]
                values[at] = value if value == value else np.inf
                picks[at] += first
            counts[k] += count
