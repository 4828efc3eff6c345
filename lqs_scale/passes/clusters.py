"""Counting the clusters of clustered errors, in bounded memory."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.model.absorbed import joint_keys
from lqs_scale.model.terms import Design

_MOST_VALUES = 6_000_000
"""Clusters times coefficients whose sums one task may hold: 48 MB."""
_FEWEST_WORTH_SORTING = 100_000
_MOST_SAMPLED = 200_000
_DIMENSIONS: dict[int, list[tuple[int, ...]]] = {0: [], 1: [(0,)], 2: [(0,), (1,), (0, 1)]}
"""For so many cluster columns, the cluster dimensions: each column, and then their pair."""


class ClusterKeys(NamedTuple):
    """The clusters, and where the sums of each are kept."""

    columns: tuple[int, ...]
    """The places of the cluster columns whose values together make a cluster."""
    keys: Array | None
    """The sorted hashes of all clusters, or None if there are more than `slots`."""
    slots: int
    total: int
    """How many clusters there are; an estimate if `keys` is None."""
    sampled: Array
    """The smallest of the hashes, which are a random sample of the clusters."""

    def slots_of(self, cluster: Array | None) -> Array:
        """Each row's slot, given the rows' hashes as a `Block` holds them.

        With too many clusters several share one, which is a valid, coarser clustering.
        """
        hashes = _hashes(cluster, self.columns)
        if self.keys is None:
            return (hashes % np.uint64(self.slots)).astype(np.intp)
        return np.searchsorted(self.keys, hashes)


@dataclass
class SmallestKeys(Accumulator):
    """For each cluster dimension, hashes of its clusters. The `most` smallest are among them."""

    most: int
    keys: list[ArrayBuffer]

    def __add__(self, later: Self) -> Self:
        both = [ArrayBuffer([*own.arrays, *other.arrays]) for own, other in zip(self.keys, later.keys, strict=True)]
        return replace(self, keys=[self.thinned(buffer) for buffer in both])

    def thinned(self, buffer: ArrayBuffer) -> ArrayBuffer:
        """Without repeats and the larger hashes, once there are enough to repay the sorting."""
        if len(buffer) < 2 * len(buffer.arrays[0]) + _FEWEST_WORTH_SORTING:
            return buffer
        return ArrayBuffer([_distinct(buffer.arrays)[: self.most]])


@dataclass(frozen=True)
class KeysJob:
    """Finds the clusters, or one more of them than there is room for."""

    columns: int
    room: int

    @staticmethod
    def of(columns: int, p: int) -> "KeysJob":
        """The job for so many cluster columns, with as much room as the sums of p terms leave."""
        return KeysJob(columns, _MOST_VALUES // p)

    def empty(self) -> SmallestKeys:
        """No clusters."""
        return SmallestKeys(self.room + 1, [ArrayBuffer([np.zeros(0, np.uint64)]) for _ in _DIMENSIONS[self.columns]])

    def add(self, block: Block, accumulator: SmallestKeys) -> None:
        """Add these rows' clusters."""
        self.add_hashes(block.cluster, accumulator)

    def add_hashes(self, cluster: Array | None, accumulator: SmallestKeys) -> None:
        """Add the clusters of rows whose hashes are given as a `Block` holds them."""
        for dimension, columns in enumerate(_DIMENSIONS[self.columns]):
            accumulator.keys[dimension].append(_distinct([_hashes(cluster, columns)]))
            accumulator.keys[dimension] = accumulator.thinned(accumulator.keys[dimension])


def cluster_keys(design: Design, held: Block | None, found: SmallestKeys | None) -> list[ClusterKeys]:
    """The clusters of each cluster column, and then those of a pair: of the rows that are held, or as a pass found."""
    if not design.clusters:
        return []
    dimensions = _DIMENSIONS[len(design.clusters)]
    if held is not None:
        all_keys = [_distinct([_hashes(held.cluster, columns)]) for columns in dimensions]
        return [_counted(columns, keys, len(keys)) for columns, keys in zip(dimensions, all_keys, strict=True)]
    assert found is not None
    smallest = [_distinct(buffer.arrays)[: found.most] for buffer in found.keys]
    return [_counted(columns, keys, found.most - 1) for columns, keys in zip(dimensions, smallest, strict=True)]


def _counted(columns: tuple[int, ...], smallest: Array, most: int) -> ClusterKeys:
    if len(smallest) <= most:
        return ClusterKeys(columns, smallest, len(smallest), len(smallest), smallest[:_MOST_SAMPLED])
    # Hashes are uniform on the upper half of 64 bits, so the share that the smallest ones span tells their number.
    spanned = int(smallest[-1]) / 2**63 - 1
    return ClusterKeys(columns, None, most, round(most / spanned), smallest[:_MOST_SAMPLED].copy())


def _hashes(cluster: Array | None, columns: tuple[int, ...]) -> Array:
    assert cluster is not None
    return joint_keys([cluster[column] for column in columns])


def _distinct(parts: list[Array]) -> Array:
    """The distinct hashes, found by sorting, which for 64-bit hashes is several times as fast as `np.unique`."""
    keys = np.sort(np.concatenate(parts))
    is_new = np.ones(len(keys), bool)
    is_new[1:] = keys[1:] != keys[:-1]
    return keys[is_new]
