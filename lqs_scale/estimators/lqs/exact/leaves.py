"""The leaves of a k-d tree that groups rows by their features. Each leaf's rows are sorted by residual."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, dense, spaced
from lqs_scale.kernels.jit import kernel, signed, unsigned

PADDING = 64
"""Columns of zeros after the last row, which kernels may read."""
_SQUASH_BEYOND = 4.0
"""Beyond this size coordinates count logarithmically, so that gross outliers do not claim all the leaves."""
_EQUAL_RESIDUALS_UP_TO = 4.0
"""Residuals up to this size count as equal, so that both faces of a fit's slab run through the same leaves."""
_LARGEST_COORDINATE = 1e15
"""Rows beyond this are set aside, since float32 products of them could overflow."""
_SURVEYED_ROWS = 256
"""Rows looked at to choose a leaf's widest coordinate."""


class Leaves(NamedTuple):
    """Leaf k holds columns starts[k] to starts[k + 1], as offsets from its anchor."""

    offsets: Array
    """float32, with one array row per coordinate of z."""
    extents: Array
    """The half-extents, laid out like `offsets`, if the columns are cells of a grid. Otherwise it has no array rows."""
    w: Array
    cumulative: Array
    """The weight before each column."""
    starts: Array
    anchors: Array
    half_widths: Array
    """The largest offset plus extent, per coordinate and leaf."""
    typical: Array
    """The median offset per coordinate, in size."""
    aside: float
    """The weight of rows too far out for float32, which always count as covered."""
    slides: bool
    """Whether coordinate 0 is an intercept's."""


def leaves_of(w: Array, z: Array, extents: Array | None, count: int) -> Leaves:
    """At most so many leaves of these rows or clusters. `z` has one column per row, and the residual last."""
    extents = np.zeros((0, len(w))) if extents is None else extents
    usable = (np.abs(z).max(axis=0) <= _LARGEST_COORDINATE) & (extents.max(axis=0, initial=0) <= _LARGEST_COORDINATE)
    order = np.argsort(z[-1])
    order = order[usable[order]]
    # Squashing keeps gross outliers from claiming all the splits.
    keys = np.arcsinh(z.take(order, axis=1).astype(np.float32) / np.float32(_SQUASH_BEYOND))
    keys[-1] *= np.abs(keys[-1]) > np.arcsinh(_EQUAL_RESIDUALS_UP_TO / _SQUASH_BEYOND)
    grouped, starts, centres = _split(keys, w[order] * np.where(keys[-1] == 0, 1, 0.1), count)
    order = order[grouped]
    anchors = _SQUASH_BEYOND * np.sinh(centres)
    slides = bool(z[0, 0] < 0 and np.ptp(z[0]) <= 1e-9 * abs(z[0, 0]))
    if slides:
        anchors[0] = z[0, 0]
    offsets = (z.take(order, axis=1) - anchors.repeat(np.diff(starts), axis=1)).astype(np.float32)
    extents = extents.take(order, axis=1).astype(np.float32)
    sizes = np.abs(offsets)
    half_widths = np.maximum.reduceat(sizes + extents if len(extents) else sizes, starts[:-1], axis=1)
    typical = np.median(sizes[:, spaced(len(order), 2000)], axis=1)
    cumulative = np.append(0, np.cumsum(w[order]))
    aside = float(w[~usable].sum())
    offsets, extents = (np.pad(table, ((0, 0), (0, PADDING))) for table in (offsets, extents))
    return Leaves(
        offsets,
        extents,
        w[order],
        cumulative,
        starts,
        dense(anchors),
        dense(half_widths),
        dense(typical),
        aside,
        slides,
    )


@kernel
def _survey(keys: Array, w: Array, rows: Array, centre: Array) -> tuple[int, float]:
    """Set the centre of these rows. Returns their widest coordinate, and their weighted spread along it."""
    some = rows[:: 1 + len(rows) // _SURVEYED_ROWS]
    axis = 0
    widest = 0.0
    for j in range(len(keys)):
        weight = total = spread = 0.0
        for i in some:
            weight += w[i]
            total += w[i] * keys[j, i]
        centre[j] = total / weight
        for i in some:
            spread += w[i] * abs(keys[j, i] - centre[j])
        if spread > max(widest, 1e-6 * weight):
            axis = j
            widest = spread
    return axis, widest * len(rows) / len(some)


@kernel
def _split(keys: Array, w: Array, count: int) -> tuple[Array, Array, Array]:
    """Cut the leaf with the most spread at its mean, again and again. Rows keep their order within a leaf."""
    m, n = keys.shape
    order = np.arange(n)
    spare = np.empty(n, np.int64)
    centres = np.empty((count, m))
    starts = np.zeros(count, np.int64)
    stops = np.full(count, n)
    axes = np.zeros(count, np.int64)
    spreads = np.zeros(count)
    axes[0], spreads[0] = _survey(keys, w, order, centres[0])
    made = 1
    while made < count and spreads.max() > 0:
        leaf = signed(spreads.argmax())
        rows = order[starts[leaf] : stops[leaf]]
        along = keys[axes[leaf]]
        cut = centres[leaf, axes[leaf]]
        low = high = unsigned(0)
        for k in range(len(rows)):
            i = rows[k]
            rows[low] = spare[high] = i
            low += unsigned(along[unsigned(i)] <= cut)
            high += unsigned(along[unsigned(i)] > cut)
        for k in range(high):
            rows[low + k] = spare[k]
        middle = starts[leaf] + signed(low)
        starts[made] = middle
        stops[made] = stops[leaf]
        stops[leaf] = middle
        for part in (leaf, made):
            axes[part], spreads[part] = _survey(keys, w, order[starts[part] : stops[part]], centres[part])
        made += 1
    firsts = np.full(made + 1, n)
    placed = np.empty((m, made))
    for leaf in range(made):
        k = (starts[:made] < starts[leaf]).sum()
        firsts[k] = starts[leaf]
        for j in range(m):
            placed[j, k] = centres[leaf, j]
    return order, firsts, placed
