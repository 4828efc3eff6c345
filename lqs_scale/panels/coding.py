"""A panel's columns as numbers and as levels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk
from lqs_scale.data.grouping.levels import stacked
from lqs_scale.data.labels import numbered
from lqs_scale.design.encoding import cluster_hashes, given_weights, level_keys
from lqs_scale.model.terms import Design
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.whitening import LARGEST_RESPONSE, capped
from lqs_scale.panels.partition import Observations, Partition
from lqs_scale.passes.decoding import block_of

Columns = tuple[str, ...]
"""The names of one factor's columns."""


def cluster_factors(design: Design) -> list[Columns]:
    """What the errors are clustered by: an absorbed factor, unless the user has said."""
    if design.clusters or design.clustering_factor is None:
        return design.cluster_factors
    return [design.absorbed[design.clustering_factor]]


def clusters_are_inner(design: Design, inner: Columns) -> list[bool]:
    """For each cluster dimension, whether the inner factor's keys serve as its own. Periods have other keys."""
    return [columns == inner and not design.is_serial for columns in cluster_factors(design)]


class Levels(NamedTuple):
    """Some levels of one factor."""

    keys: Array
    """Their hashes, rising."""
    values: Chunk

    @staticmethod
    def of(chunk: Chunk, columns: Columns, rows: Array, keys: Array) -> tuple["Levels", Array]:
        """The levels of these rows, whose keys are given; and each row's place among them."""
        distinct, places = numbered(keys)
        examples = np.empty(len(distinct), np.int64)
        # Of the rows that are assigned to one place, the last stays, which is the level's first.
        examples[places[::-1]] = rows[::-1]
        return Levels(distinct, chunk.take(examples, columns)), places

    @staticmethod
    def merged(several: Sequence["Levels"]) -> "Levels":
        """Each level once."""
        if len(several) == 1:
            return several[0]
        keys, firsts = np.unique(np.concatenate([one.keys for one in several]), return_index=True)
        return Levels(keys, stacked([one.values for one in several]).take(firsts))


class Coded(NamedTuple):
    """The complete rows of a chunk, but for those of weight 0."""

    design: Design
    chunk: Chunk
    rows: Array
    """Their places in the chunk."""
    xt: Array
    y: Array
    weights: Array
    keys: dict[Columns, Array]
    """The rows' hashes in each absorbed factor."""
    clusters: list[Array]
    """Their hashes in each cluster dimension."""
    dropped: int

    @staticmethod
    def of(chunk: Chunk, design: Design) -> "Coded":
        """Encode a chunk. The weights are not rounded as other fits' are, since no rank depends on their sums."""
        chunk = chunk.without(design.missing)
        block = block_of(chunk, replace(design, weights=Weights(), clusters=(), is_serial=False, missing={}), 0)
        given = given_weights(chunk, design)
        keys = {columns: level_keys(chunk, columns) for columns in design.absorbed}
        named = cluster_hashes(chunk, design)
        clusters = [keys[columns] for columns in cluster_factors(design)] if named is None else list(named)
        is_complete = np.zeros(len(chunk), bool)
        is_complete[block.position] = True
        is_complete &= np.isfinite(given)
        for hashes in (*keys.values(), *clusters):
            is_complete &= hashes != 0
        counts = is_complete & (given > 0)
        if not counts.all():
            block = block.take(np.flatnonzero(counts[block.position]))
            keys = {columns: hashes[block.position] for columns, hashes in keys.items()}
            clusters = [hashes[block.position] for hashes in clusters]
        weights = (
            given[None, block.position] / design.weights.unit if design.weights.column else np.empty((0, len(block.y)))
        )
        dropped = int((~is_complete & (given != 0)).sum())
        y = capped(block.y, LARGEST_RESPONSE)
        return Coded(design, chunk, block.position, capped(block.xt), y, weights, keys, clusters, dropped)

    def levels(self, columns: Columns) -> tuple[Levels, Array]:
        """The levels of one factor, and each row's place among them."""
        return Levels.of(self.chunk, columns, self.rows, self.keys[columns])

    def partition(
        self, inner: Columns, levels: Levels, places: Array, outer: Sequence[tuple[Levels, Array]]
    ) -> Partition:
        """The rows by inner level. Each outer factor comes with each row's place among its levels."""
        outer_places = np.empty((len(outer), len(self.y)), np.int32)
        first = 0
        for of_factor, (own_levels, own_places) in zip(outer_places, outer, strict=True):
            of_factor[:] = first + own_places
            first += len(own_levels.keys)
        are_inner = clusters_are_inner(self.design, inner)
        others = [hashes for hashes, is_inner in zip(self.clusters, are_inner, strict=True) if not is_inner]
        clusters = np.array(others, np.uint64).reshape(len(others), len(self.y))
        rows = Observations(self.xt, self.y, self.weights, outer_places, clusters)
        return Partition.of(rows, places, levels.keys, self.design.weights.kind)
