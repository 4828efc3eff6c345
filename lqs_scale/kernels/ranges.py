"""Sorting a block's rows into those below, within and above a range of absolute residuals."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.kernels.columns import columns_of
from lqs_scale.kernels.dense import TILE, tile_residuals, tiles
from lqs_scale.kernels.jit import inlined, kernel, signed, unsigned, vectorised


class Split(NamedTuple):
    """A block's rows, split by a range of absolute residuals. Each field has one entry for each β."""

    below: Array
    """The weight of the rows below the range."""
    squares: Array
    """Σ w·r² over the rows below the range."""
    counts: Array
    """The number of rows within the range."""
    rows: Array
    """The first `counts` are the rows within the range, ends included."""
    residuals: Array
    """The residuals of `rows`, with infinity for overflow."""

    def within(self, k: int = 0) -> tuple[Array, Array]:
        """The rows within the range of the k-th β, and their residuals."""
        return self.rows[k, : self.counts[k]], self.residuals[k, : self.counts[k]]


def split_rows_for_each(block: Block, betas: Array, ranges: Array) -> Split:
    """Split the rows for several β, each by its own (low, high) in `ranges`. The rows are read once for all."""
    return Split(*_split(columns_of(block), block.y, block.w, betas, ranges))


def split_rows(block: Block, beta: Array, low: float, high: float) -> Split:
    """Split the rows by whether |y − xᵀβ| is below, within or above [low, high]."""
    return split_rows_for_each(block, np.array([beta], float), np.array([[low, high]], float))


@vectorised
def _classify(r: Array, w: Array, low: float, high: float, within: Array) -> tuple[float, float, int]:
    """Mark the rows with low ≤ |r| ≤ high. Returns Σw and Σw·r² of the rows below, and the number marked."""
    below = squares = 0.0
    count = 0
    for i in range(len(r)):
        size = abs(r[i])
        weight = w[i]
        weight_below, small = (weight, size) if size < low else (0.0, 0.0)
        below += weight_below
        squares += weight_below * small * small
        # NaN, from an overflow, counts as infinity.
        within[i] = hit = (not size < low) & ((size <= high) | (high == np.inf))
        count += hit
    return below, squares, count


@inlined
def _pick(r: Array, within: Array, first: int, rows: Array, residuals: Array) -> None:
    """List the marked rows of a tile that begins at row `first`, and their residuals."""
    picked = i = unsigned(0)
    while signed(picked) < len(rows):
        rows[picked] = i
        picked += unsigned(within[i])
        i += unsigned(1)
    for at in range(len(rows)):
        value = r[unsigned(rows[at])]
        residuals[at] = value if value == value else np.inf
        rows[at] += first


@kernel
def _split(xt: Array, y: Array, w: Array, betas: Array, ranges: Array) -> tuple[Array, Array, Array, Array, Array]:
    m = len(betas)
    below = np.zeros(m)
    squares = np.zeros(m)
    counts = np.zeros(m, np.int64)
    rows = np.empty((m, len(y)), np.int64)
    found = np.empty((m, len(y)))
    tile = tiles(signed(1))[0]
    within = np.empty(TILE, np.bool_)
    _split_tiles(xt, y, w, betas, ranges, Split(below, squares, counts, rows, found), tile, within)
    return below, squares, counts, rows, found


@inlined
def _split_tiles(
    xt: Array, y: Array, w: Array, betas: Array, ranges: Array, out: Split, tile: Array, within: Array
) -> None:
    for first in range(0, len(y), TILE):
        weights = w[first : first + TILE]
        r = tile[: len(weights)]
        for k in range(len(betas)):
            tile_residuals(xt, y, betas[k], first, r)
            below, squares, count = _classify(r, weights, ranges[k, 0], ranges[k, 1], within)
            out.below[k] += below
            out.squares[k] += squares
            if count:
                at = out.counts[k]
                _pick(r, within, first, out.rows[k, at : at + count], out.residuals[k, at:])
                out.counts[k] += count
