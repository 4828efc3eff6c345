"""Nested clusters with bounding boxes, built over rows or over the cells of a grid."""

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.exact.box_kernel import Items
from lqs_scale.kernels.jit import kernel

_SPLITS_PER_LEVEL = 4
"""Each cluster opens into 2⁴ smaller ones, enough to fill a vector loop."""
_FEWEST_CLUSTERS = 128
"""A coarser level has clusters too wide to decide anything."""
_RESIDUAL_STRETCH = 2.0
"""The hyperplanes that are hard to rule out lie near the incumbent, where the residual matters most."""


def nest(w: Array, z: Array, extents: Array | None, clusters: bool = True) -> Items:
    """Items for the box search. `z` and `extents` have one column per item; rows have no extents."""
    m, n = z.shape
    halvings = int(np.log2(n)) - _SPLITS_PER_LEVEL + 1 if clusters else 0
    depths = [d for d in range(halvings, 0, -_SPLITS_PER_LEVEL) if 2**d >= _FEWEST_CLUSTERS][::-1]
    if depths:
        # Squashing keeps gross outliers from claiming all the splits.
        keys = np.arcsinh(z / 4).astype(np.float32)
        keys[-1] *= _RESIDUAL_STRETCH
        order = _median_order(keys, depths[-1])
        w = w[order]
        z = z.take(order, axis=1)
        if extents is not None:
            extents = extents.take(order, axis=1)
    low, high = (z, z) if extents is None else (z - extents, z + extents)
    tables = [_table(w, low, high)]
    below = n
    children: list[Array] = []
    for depth in depths[::-1]:
        firsts = np.arange(2**depth) * below // 2**depth
        w = np.add.reduceat(w, firsts)
        low = np.minimum.reduceat(low, firsts, axis=1)
        high = np.maximum.reduceat(high, firsts, axis=1)
        tables.insert(0, _table(w, low, high))
        children.insert(0, firsts)
        below = 2**depth
    levels = np.cumsum([0, *(table.shape[1] for table in tables)])
    links = np.concatenate([*(firsts + levels[k + 1] for k, firsts in enumerate(children)), levels[-1:]])
    table = np.concatenate(tables, axis=1) if depths or extents is not None else tables[0][: m + 1]
    return Items(np.ascontiguousarray(table), levels, links, extents is None)


def _table(w: Array, low: Array, high: Array) -> Array:
    """Weights are rounded up. The kernel allows for the rounding of the rest."""
    m = len(low)
    table = np.empty((2 * m + 1, len(w)), np.float32)
    with np.errstate(over="ignore"):
        table[0] = w
        table[1 : m + 1] = (low + high) / 2
        table[m + 1 :] = (high - low) / 2
    table[0] = np.where(table[0] < w, np.nextafter(table[0], np.inf), table[0])
    return table


@kernel
def _median_order(keys: Array, depth: int) -> Array:
    """The order of a k-d tree: each of 2^depth equal runs is compact. Permutes `keys` along the way."""
    m, n = keys.shape
    order = np.arange(n)
    for level in range(depth):
        for part in range(2**level):
            start = part * n >> level
            stop = (part + 1) * n >> level
            axis = 0
            widest = -1.0
            for j in range(m):
                low = np.inf
                high = -np.inf
                for i in range(start, stop, 1 + (stop - start) // 64):
                    low = min(low, keys[j, i])
                    high = max(high, keys[j, i])
                if high - low > widest:
                    axis = j
                    widest = high - low
            # Hoare's quickselect puts the median along that axis in the middle.
            middle = (2 * part + 1) * n >> (level + 1)
            left = start
            right = stop - 1
            while left < right:
                pivot = keys[axis, middle]
                i = left
                k = right
                while i <= k:
                    while keys[axis, i] < pivot:
                        i += 1
                    while keys[axis, k] > pivot:
                        k -= 1
                    if i <= k:
                        order[i], order[k] = order[k], order[i]
                        for j in range(m):
                            keys[j, i], keys[j, k] = keys[j, k], keys[j, i]
                        i = i + 1
                        k = k - 1
                if k < middle:
                    left = i
                if middle < i:
                    right = k
    return order
