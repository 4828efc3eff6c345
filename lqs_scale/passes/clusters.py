"""Counting the clusters of clustered errors, in bounded memory."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.data.source import Shard
from lqs_scale.design.encoding import blocks
from lqs_scale.model.terms import Design
from lqs_scale.passes.reader import Reader

_MOST_CELLS = 6_000_000
"""Clusters times coefficients whose sums one task may hold: 48 MB."""


_WAYS: dict[int, list[tuple[int, ...]]] = {1: [(0,)], 2: [(0,), (1,), (0, 1)]}
"""For so many cluster columns, the ways in which the rows are clustered."""
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""Keeps the pair (a, b) apart from (b, a)."""


class ClusterKeys(NamedTuple):
    """The clusters, and where the sums of each are kept."""

    columns: tuple[int, ...]
    """The places of the cluster columns whose values together make a cluster."""
    keys: Array | None
    """The sorted hashes of all clusters, or None if there are more than `slots`."""
    slots: int
    total: int
    """How many clusters there are; an estimate if `keys` is None."""

    def slots_of(self, block: Block) -> Array:
        """Each row's slot. With too many clusters several share one, which is a valid, coarser clustering."""
        hashes = _hashes(block, self.columns)
        if self.keys is None:
            return (hashes % np.uint64(self.slots)).astype(np.intp)
        return np.searchsorted(self.keys, hashes)


def cluster_keys(design: Design, reader: Reader, held: Block | None) -> list[ClusterKeys]:
    """The clusters of each cluster column, and then those of a pair. This takes a pass, unless all rows are held."""
    if not design.clusters:
        return []
    ways = _WAYS[len(design.clusters)]
    if held is not None:
        found = [_distinct([_hashes(held, columns)]) for columns in ways]
        return [ClusterKeys(columns, keys, len(keys), len(keys)) for columns, keys in zip(ways, found, strict=True)]
    most = _MOST_CELLS // design.p
    found = [np.zeros(0, np.uint64) for _ in ways]
    for of_shard in reader.map(_smallest_keys, (design, most + 1)):
        found = [_distinct(list(both))[: most + 1] for both in zip(found, of_shard, strict=True)]
    return [_counted(columns, keys, most) for columns, keys in zip(ways, found, strict=True)]


def _counted(columns: tuple[int, ...], smallest: Array, most: int) -> ClusterKeys:
    if len(smallest) <= most:
        return ClusterKeys(columns, smallest, len(smallest), len(smallest))
    # Hashes are uniform on the upper half of 64 bits, so the share that the smallest ones span tells their number.
    spanned = int(smallest[-1]) / 2**63 - 1
    return ClusterKeys(columns, None, most, round(most / spanned))


def _hashes(block: Block, columns: tuple[int, ...]) -> Array:
    assert block.cluster is not None
    if len(columns) == 1:
        return block.cluster[columns[0]]
    return (block.cluster[0] * _ODD_MULTIPLIER + block.cluster[1]) | np.uint64(1 << 63)


def _smallest_keys(work: tuple[Design, int], shard: Shard) -> list[Array]:
    design, most = work
    found = {columns: [np.zeros(0, np.uint64)] for columns in _WAYS[len(design.clusters)]}
    for block in blocks(shard, design):
        for columns, pieces in found.items():
            pieces.append(_hashes(block, columns))
            if sum(map(len, pieces)) >= 3 * most:
                pieces[:] = [_distinct(pieces)[:most]]
    return [_distinct(pieces)[:most] for pieces in found.values()]


def _distinct(parts: list[Array]) -> Array:
    """By sorting, which for 64-bit hashes is several times as fast as `np.unique`."""
    keys = np.sort(np.concatenate(parts))
    is_new = np.ones(len(keys), bool)
    is_new[1:] = keys[1:] != keys[:-1]
    return keys[is_new]
