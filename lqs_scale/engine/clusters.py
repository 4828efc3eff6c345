"""Counting the clusters of clustered errors, in bounded memory."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.data.source import Shard
from lqs_scale.design.encoding import blocks
from lqs_scale.engine.passes import Passes
from lqs_scale.model.terms import Design

_MOST_CELLS = 6_000_000
"""Clusters times coefficients whose sums one task may hold: 48 MB."""


class ClusterKeys(NamedTuple):
    keys: Array | None
    """The sorted hashes of all clusters, or None if there are more than `slots`."""
    slots: int
    total: int
    """How many clusters there are; an estimate if `keys` is None."""


def cluster_keys(design: Design, passes: Passes, held: Block | None) -> ClusterKeys:
    """Takes a pass, unless all rows are held."""
    if held is not None and held.cluster is not None:
        return ClusterKeys(keys := _distinct([held.cluster]), len(keys), len(keys))
    most, keys = _MOST_CELLS // design.p, np.zeros(0, np.uint64)
    for found in passes.map(_smallest_keys, (design, most + 1)):
        keys = _distinct([keys, found])[: most + 1]
    if len(keys) <= most:
        return ClusterKeys(keys, len(keys), len(keys))
    # Hashes are uniform on the upper half of 64 bits, so the share that the smallest ones span tells their number.
    return ClusterKeys(None, most, round(most / (int(keys[-1]) / 2**63 - 1)))


def _smallest_keys(work: tuple[Design, int], shard: Shard) -> Array:
    (design, most), found = work, [np.zeros(0, np.uint64)]
    for block in blocks(shard, design):
        found.append(block.cluster)  # type: ignore[arg-type]
        found = found if sum(map(len, found)) < 3 * most else [_distinct(found)[:most]]
    return _distinct(found)[:most]


def _distinct(parts: list[Array]) -> Array:
    keys = np.sort(np.concatenate(parts))
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]
