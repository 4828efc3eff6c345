"""A partition of a panel: all the rows of some inner levels, sorted by level."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.model.weights import WeightKind
from lqs_scale.panels.levels_kernel import add_by_level, order_by_level


class Observations(NamedTuple):
    """Some rows. Each array has them along its last axis."""

    xt: Array
    y: Array
    weights: Array
    """One array row of working weights or of precisions; or none, if every row counts alike."""
    outer: Array
    """An array row for each outer factor, with each row's place among the levels of all of those."""
    clusters: Array
    """An array row of hashes for each cluster dimension that is not the inner factor."""

    def take(self, rows: Array) -> "Observations":
        """A copy of the rows at these places."""
        return Observations(*(values.take(rows, axis=-1) for values in self))


@dataclass(frozen=True)
class SparseColumn:
    """A column that seldom changes within a level."""

    place: int
    """Among a partition's columns."""
    tolerance: float = 0.0
    """Values that lie no farther apart count as equal, as those of a rate that was computed from rounded sums."""

    def differs(self, values: Array, others: Array) -> Array:
        """Whether each of its values differs from the other one."""
        return np.abs(values - others) > self.tolerance


@dataclass(frozen=True)
class Partition:
    """Level f has the hash keys[f], and the rows from starts[f] up to starts[f + 1]. The keys rise."""

    rows: Observations
    starts: Array
    keys: Array
    weight_kind: WeightKind | None

    @staticmethod
    def of(rows: Observations, places: Array, keys: Array, weight_kind: WeightKind | None) -> "Partition":
        """From rows in any order, with each one's place among the keys. A level's rows keep their order."""
        order, starts = order_by_level(places, len(keys))
        return Partition(rows.take(order), starts, keys, weight_kind)

    @staticmethod
    def joined(partitions: Sequence["Partition"]) -> "Partition":
        """Several as one."""
        rows = _concatenated(partitions)
        keys, places = np.unique(np.concatenate([partition.keys for partition in partitions]), return_inverse=True)
        sizes = np.concatenate([partition.sizes for partition in partitions])
        return Partition.of(rows, places.astype(np.int32).repeat(sizes), keys, partitions[0].weight_kind)

    @staticmethod
    def side_by_side(partitions: Sequence["Partition"]) -> "Partition":
        """Several as one, with the rows in the order that they have. The keys then do not rise."""
        keys = np.concatenate([partition.keys for partition in partitions])
        starts = np.append(0, np.cumsum(np.concatenate([partition.sizes for partition in partitions])))
        return Partition(_concatenated(partitions), starts, keys, partitions[0].weight_kind)

    def __len__(self) -> int:
        return len(self.rows.y)

    @cached_property
    def sizes(self) -> Array:
        """Each level's number of rows."""
        return np.diff(self.starts)

    def to_rows(self, of_levels: Array) -> Array:
        """For each row, its level's value."""
        return of_levels.repeat(self.sizes)

    def level_sums(self, values: Array) -> Array:
        """For each level, the sum of its rows' values."""
        return np.add.reduceat(values, self.starts[:-1], dtype=float)

    def outer_sums(self, values: Array, levels: int) -> Array:
        """For each of so many outer levels, the sum of its rows' values."""
        totals = np.zeros(levels)
        add_by_level(values, self.rows.outer, totals)
        return totals

    @cached_property
    def mass(self) -> Array:
        """Each row's weight in least squares."""
        return self.rows.weights[0] if self.weight_kind else np.ones(len(self))

    @property
    def w(self) -> Array:
        """Each row's working weight, which a precision is not."""
        return np.ones(len(self)) if self.weight_kind == "precision" else self.mass

    @property
    def observations(self) -> Array:
        """How many observations each row is."""
        return self.mass if self.weight_kind == "frequency" else np.ones(len(self))

    @property
    def root_precision(self) -> Array | float:
        """What a residual is multiplied by to have the model's noise."""
        return np.sqrt(self.mass) if self.weight_kind == "precision" else 1.0

    @cached_property
    def residual_spread(self) -> Array:
        """A clean residual's standard deviation over the noise's: √(1 − 1/T) in a level of T equal rows."""
        if self.weight_kind == "precision":
            leverage = self.mass / self.to_rows(self.level_sums(self.mass))
            return np.sqrt(np.maximum(1 - leverage, 1e-12) / self.mass)
        counts = np.maximum(self.level_sums(self.mass), 2) if self.weight_kind == "frequency" else self.sizes
        return self.to_rows(np.sqrt(1 - 1 / counts))

    @cached_property
    def is_even_pair(self) -> Array:
        """For each level, whether it is just two rows, each of which was observed as often as the other."""
        observations = self.observations
        total = self.level_sums(observations)
        is_first = self._are_copies_of(self.starts[:-1])
        is_even = 2 * self.level_sums(observations * is_first) == total
        if is_even.any():
            others = np.maximum.reduceat(np.where(is_first, 0, np.arange(len(self))), self.starts[:-1])
            is_even &= 2 * self.level_sums(observations * self._are_copies_of(others)) == total
        return is_even | (total == 2)

    def _are_copies_of(self, places: Array) -> Array:
        """For each row, whether it equals the row whose place is given for its level."""
        is_copy = self.rows.y == self.to_rows(self.rows.y[places])
        if np.count_nonzero(is_copy) > len(places):
            for values in (*self.rows.xt, *self.rows.outer):
                is_copy &= values == self.to_rows(values[places])
        return is_copy

    def column(self, place: int) -> Array:
        """The columns are the features, and after those each outer factor's places."""
        features = len(self.rows.xt)
        return self.rows.xt[place] if place < features else self.rows.outer[place - features]

    def changes(self, sparse: SparseColumn) -> Array:
        """For each level, whether this column changes in it."""

        def compute() -> Array:
            values = self.column(sparse.place)
            return self.level_sums(sparse.differs(values, self.to_rows(values[self.starts[:-1]]))) > 0

        return self.remembered(sparse, compute)

    def remembered(self, key: Hashable, compute: Callable[[], Array]) -> Array:
        """What `compute` gave when it was first called for this key. Many steps need the same facts of the rows."""
        if key not in self._facts:
            self._facts[key] = compute()
        return self._facts[key]

    @cached_property
    def _facts(self) -> dict[Hashable, Array]:
        return {}

    def in_order_of_values(self) -> "Partition":
        """The same rows, sorted within each level by their outer levels, features, response and weight."""
        rows = self.rows
        keys = [self.to_rows(np.arange(len(self.keys))), *rows.outer, *rows.xt, rows.y, *rows.weights]
        return replace(self, rows=rows.take(np.lexsort(keys[::-1])))

    def cluster_hashes(self, by_inner: Sequence[bool]) -> Array:
        """The rows' clusters as a `Block` holds them, given for each dimension whether it is the inner factor."""
        others = iter(self.rows.clusters)
        return np.array([self.to_rows(self.keys) if is_inner else next(others) for is_inner in by_inner])

    def where(self, is_kept: Array) -> "Partition":
        """Only these rows, and only the levels that have any."""
        if is_kept.all():
            return self
        sizes = self.level_sums(is_kept).astype(np.int64)
        starts = np.append(0, np.cumsum(sizes[sizes > 0]))
        return Partition(self.rows.take(np.flatnonzero(is_kept)), starts, self.keys[sizes > 0], self.weight_kind)

    def with_terms(self, terms: Sequence[int]) -> "Partition":
        """The same rows, with only the features at these places."""
        if len(terms) == len(self.rows.xt):
            return self
        return replace(self, rows=self.rows._replace(xt=self.rows.xt[list(terms)]))

    def cut(self, count: int) -> list["Partition"]:
        """At most so many partitions of about equal size."""
        ends = np.unique(np.searchsorted(self.starts, np.linspace(0, len(self), count + 1))).tolist()
        partitions = []
        for first, end in pairwise(ends):
            own = slice(self.starts[first], self.starts[end])
            rows = Observations(*(np.ascontiguousarray(values[..., own]) for values in self.rows))
            partitions.append(
                Partition(rows, self.starts[first : end + 1] - own.start, self.keys[first:end], self.weight_kind)
            )
        return partitions


def _concatenated(partitions: Sequence[Partition]) -> Observations:
    return Observations(
        *(np.concatenate(same, axis=-1) for same in zip(*(one.rows for one in partitions), strict=True))
    )
