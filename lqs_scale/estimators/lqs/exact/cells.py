"""Clusters of rows with similar features, whatever their residual, each sorted by that residual."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, dense
from lqs_scale.kernels.jit import kernel, signed, unsigned

PADDING = 64
"""Columns of zeros after the last row, which kernels may read."""
_SQUASH = 4.0
"""Beyond this size coordinates count logarithmically, so that gross outliers do not claim all the cells."""
_NEAR = 4.0
"""Residuals up to this size count as equal, so that both edges of a fit run through the same cells."""
_HUGE = 1e15
"""Rows beyond this are set aside, since float32 products of them could overflow."""
_SURVEYED = 256
"""Rows looked at to choose a cell's widest coordinate."""


class Cells(NamedTuple):
    """Cell k holds columns starts[k] to starts[k + 1], as offsets from its anchor."""

    offsets: Array
    """float32, with one array row per coordinate of z."""
    extents: Array
    """The same for their half-extents, if the columns are clusters themselves. Otherwise it has no array rows."""
    w: Array
    cumulative: Array
    """The weight before each column."""
    starts: Array
    anchors: Array
    reach: Array
    """The largest offset plus extent, per coordinate and cell."""
    typical: Array
    """The median offset per coordinate, in size."""
    aside: float
    """The weight of rows too far out for float32, which always count as covered."""
    slides: bool
    """Whether coordinate 0 is an intercept's."""


def cells_of(w: Array, z: Array, extents: Array | None, count: int) -> Cells:
    """`z` has one column per row, and the residual last."""
    extents = np.zeros((0, len(w))) if extents is None else extents
    usable = (np.abs(z).max(axis=0) <= _HUGE) & (extents.max(axis=0, initial=0) <= _HUGE)
    order = np.argsort(z[-1])
    order = order[usable[order]]
    # Squashing keeps gross outliers from claiming all the splits.
    keys = np.arcsinh(z.take(order, axis=1).astype(np.float32) / np.float32(_SQUASH))
    keys[-1] *= np.abs(keys[-1]) > np.arcsinh(_NEAR / _SQUASH)
    grouped, starts, centres = _split(keys, w[order] * np.where(keys[-1] == 0, 1, 0.1), count)
    order, anchors = order[grouped], _SQUASH * np.sinh(centres)
    slides = bool(z[0, 0] < 0 and np.ptp(z[0]) <= 1e-9 * abs(z[0, 0]))
    if slides:
        anchors[0] = z[0, 0]
    offsets = (z.take(order, axis=1) - anchors.repeat(np.diff(starts), axis=1)).astype(np.float32)
    extents, sizes = extents.take(order, axis=1).astype(np.float32), np.abs(offsets)
    reach = np.maximum.reduceat(sizes + extents if len(extents) else sizes, starts[:-1], axis=1)
    typical = np.median(sizes[:, :: 1 + len(order) // 2000], axis=1)
    cumulative, aside = np.append(0, np.cumsum(w[order])), float(w[~usable].sum())
    offsets, extents = (np.pad(table, ((0, 0), (0, PADDING))) for table in (offsets, extents))
    return Cells(
        offsets, extents, w[order], cumulative, starts, dense(anchors), dense(reach), dense(typical), aside, slides
    )


@kernel
def _survey(keys: Array, w: Array, rows: Array, centre: Array) -> tuple[int, float]:
    """Set the centre of these rows. Returns their widest coordinate, and their weighted spread along it."""
    some, axis, widest = rows[:: 1 + len(rows) // _SURVEYED], 0, 0.0
    for j in range(len(keys)):
        weight = total = spread = 0.0
        for i in some:
            weight += w[i]
            total += w[i] * keys[j, i]
        centre[j] = total / weight
        for i in some:
            spread += w[i] * abs(keys[j, i] - centre[j])
        if spread > max(widest, 1e-6 * weight):
            axis, widest = j, spread
    return axis, widest * len(rows) / len(some)


@kernel
def _split(keys: Array, w: Array, count: int) -> tuple[Array, Array, Array]:
    """Cut the cell with the most spread at its mean, again and again. Rows keep their order within a cell."""
    m, n = keys.shape
    order, spare, centres = np.arange(n), np.empty(n, np.int64), np.empty((count, m))
    starts, stops, axes, spreads = (
        np.zeros(count, np.int64),
        np.full(count, n),
        np.zeros(count, np.int64),
        np.zeros(count),
    )
    axes[0], spreads[0] = _survey(keys, w, order, centres[0])
    made = 1
    while made < count and spreads.max() > 0:
        cell = signed(spreads.argmax())
        rows, along, cut = order[starts[cell] : stops[cell]], keys[axes[cell]], centres[cell, axes[cell]]
        low = high = unsigned(0)
        for k in range(len(rows)):
            i = rows[k]
            rows[low] = spare[high] = i
            low += unsigned(along[unsigned(i)] <= cut)
            high += unsigned(along[unsigned(i)] > cut)
        for k in range(high):
            rows[low + k] = spare[k]
        middle = starts[cell] + signed(low)
        starts[made], stops[made], stops[cell] = middle, stops[cell], middle
        for part in (cell, made):
            axes[part], spreads[part] = _survey(keys, w, order[starts[part] : stops[part]], centres[part])
        made += 1
    firsts, placed = np.full(made + 1, n), np.empty((m, made))
    for cell in range(made):
        k = (starts[:made] < starts[cell]).sum()
        firsts[k] = starts[cell]
        for j in range(m):
            placed[j, k] = centres[cell, j]
    return order, firsts, placed
