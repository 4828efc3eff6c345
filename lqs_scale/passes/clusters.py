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


class ClusterKeys(NamedTuple):
    """The clusters, and where the sums of each are kept."""

    keys: Array | None
    """The sorted hashes of all clusters, or None if there are more than `slots`."""
    slots: int
    total: int
    """How many clusters there are; an estimate if `keys` is None."""

    def slots_of(self, hashes: Array) -> Array:
        """Each row's slot. With too many clusters several share one, which is a valid, coarser clustering."""
        if self.keys is None:
            return (hashes % np.uint64(self.slots)).astype(np.intp)
        return np.searchsorted(self.keys, hashes)


def cluster_keys(design: Design, reader: Reader, held: Block | None) -> ClusterKeys:
    """Find the clusters. This takes a pass, unless all rows are held."""
    if held is not None and held.cluster is not None:
        keys = _distinct([held.cluster])
        return ClusterKeys(keys, len(keys), len(keys))
    most = _MOST_CELLS // design.p
    keys = np.zeros(0, np.uint64)
    for found in reader.map(_smallest_keys, (design, most + 1)):
        keys = _distinct([keys, found])[: most + 1]
    if len(keys) <= most:
        return ClusterKeys(keys, len(keys), len(keys))
    # Hashes are uniform on the upper half of 64 bits, so the share that the smallest ones span tells their number.
    spanned = int(keys[-1]) / 2**63 - 1
    return ClusterKeys(None, most, round(most / spanned))


def _smallest_keys(work: tuple[Design, int], shard: Shard) -> Array:
    design, most = work
    found: list[Array] = [np.zeros(0, np.uint64)]
    for block in blocks(shard, design):
        assert block.cluster is not None
        found.append(block.cluster)
        if sum(map(len, found)) >= 3 * most:
            found = [_distinct(found)[:most]]
    return _distinct(found)[:most]


def _distinct(parts: list[Array]) -> Array:
    """By sorting, which for 64-bit hashes is several times as fast as `np.unique`."""
    keys = np.sort(np.concatenate(parts))
    is_new = np.ones(len(keys), bool)
    is_new[1:] = keys[1:] != keys[:-1]
    return keys[is_new]
