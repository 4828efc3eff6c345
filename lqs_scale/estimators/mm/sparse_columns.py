"""The columns of a panel that few pairs decide, and the scales of the levels in which they change.

A treatment changes in under half of the pairs, so an S estimate could reject all of those and lose little. Where its
effect differs between levels, their residuals also spread far more than those of the other levels.
"""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, spaced
from lqs_scale.estimators.mm.convex_start import FreeTerms
from lqs_scale.estimators.mm.pairs import Pairs
from lqs_scale.numerics.spread import NORMAL_MEDIAN_SIZE, two_values, weighted_median
from lqs_scale.panels.leverage_weights import ORDINARY_CHANGES, LeverageWeights
from lqs_scale.panels.own_scales import OwnScales
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition, SparseColumn

LEAST_EQUAL_SHARE = 0.3
"""A dose that every level gets from one date on is equal in at least a third of the pairs, given three periods."""
_LEAST_QUIET_SHARE = 0.15
_FEWEST_QUIET_PAIRS_PER_TERM = 10
_LEAST_EXCESS = 0.25
"""Levels get their own scale if it exceeds the others' by this share,"""
_ERRORS_OF_AN_EXCESS = 2.0
"""and by so many times 1/√levels, which is about the standard error of a median's size."""
_MOST_CHANGES_OF_A_PARTITION = 2000


class QuietPairs(NamedTuple):
    """How far apart the residuals of the quiet pairs lie."""

    median_size: float
    scale: float


class Changes(NamedTuple):
    """The residuals' differences in the pairs in which one column changes."""

    sizes: Array
    w: Array
    """Where a dose differs between levels, the larger ones decide its slope, and so weigh more."""
    levels: int
    """The number of levels that have such a pair."""

    @staticmethod
    def joined(parts: list["Changes"]) -> "Changes":
        """Those of several partitions as one."""
        sizes, w, levels = zip(*parts, strict=True)
        return Changes(np.concatenate(sizes), np.concatenate(w), sum(levels))

    def factor(self, quiet: QuietPairs) -> float:
        """The scale that their median implies, over the quiet pairs' scale; or 1, unless the median is clearly larger.

        Medians are compared with medians, since outliers widen both alike. The scale is taken one standard error high:
        one that is too wide costs little, and one that is too narrow rejects sound levels and shrinks the errors.
        """
        if not len(self.sizes):
            return 1.0
        median_size = weighted_median(self.sizes, self.w)
        relative_error = 1 / math.sqrt(self.levels)
        clear_excess = max(_LEAST_EXCESS, _ERRORS_OF_AN_EXCESS * relative_error)
        if median_size <= (1 + clear_excess) * quiet.median_size:
            return 1.0
        own_scale = median_size / NORMAL_MEDIAN_SIZE * (1 + relative_error)
        return max(own_scale / quiet.scale, 1.0)


class SparseColumns(NamedTuple):
    """A term is sparse if it takes two values, or is equal in many pairs. So is an outer factor that is."""

    columns: tuple[SparseColumn, ...]
    changing: tuple[Pairs, ...]
    """For each of them, the sample's pairs in which it changes."""
    quiet: Pairs | None
    """The pairs in which none of them changes, if there are enough."""
    typical_changes: Array
    """For every term, the median size of its changes."""
    is_two_valued: Array

    @staticmethod
    def of(sample: Partition, pairs: Pairs, tolerances: dict[int, float]) -> "SparseColumns":
        """Those of a sample. Some terms may have a tolerance, up to which a change counts as none."""
        xt = sample.rows.xt
        is_two_valued = np.array([two_values(x) is not None for x in xt])
        every = [SparseColumn(place, tolerances.get(place, 0.0)) for place in range(len(xt) + len(sample.rows.outer))]
        differ = [pairs.differ_in(sample, column) for column in every]
        is_sparse = np.array([pairs.w @ ~does > LEAST_EQUAL_SHARE * pairs.w.sum() for does in differ])
        is_sparse[: len(xt)] |= is_two_valued
        columns = np.flatnonzero(is_sparse).tolist()

        is_quiet = np.ones(pairs.size, bool)
        for column in columns:
            is_quiet &= ~differ[column]
        quiet = pairs.where(is_quiet)
        fewest = _FEWEST_QUIET_PAIRS_PER_TERM * (1 + np.count_nonzero(~is_sparse[: len(xt)]))
        has_enough = quiet.size >= fewest and quiet.w.sum() >= _LEAST_QUIET_SHARE * pairs.w.sum()
        return SparseColumns(
            columns=tuple(every[place] for place in columns),
            changing=tuple(pairs.where(differ[column]) for column in columns),
            quiet=quiet if has_enough else None,
            typical_changes=np.array(
                [_typical_change(x, pairs.where(does)) for x, does in zip(xt, differ, strict=False)]
            ),
            is_two_valued=is_two_valued,
        )

    @property
    def places(self) -> list[int]:
        """Their places among a partition's columns."""
        return [column.place for column in self.columns]

    @property
    def terms(self) -> list[int]:
        """The places of the sparse terms."""
        return [place for place in self.places if place < len(self.typical_changes)]

    @property
    def dense_terms(self) -> list[int]:
        """The places of the other terms."""
        return [term for term in self.all_terms if term not in self.places]

    @property
    def all_terms(self) -> list[int]:
        """The places of all terms."""
        return list(range(len(self.typical_changes)))

    def freeing(self, terms: list[int]) -> FreeTerms:
        """These terms, as a convex fit takes them."""
        return FreeTerms(terms, self.typical_changes[terms], self._leverage(terms), self.columns[: len(self.terms)])

    def _leverage(self, terms: list[int]) -> LeverageWeights:
        may_be_far = [term for term in terms if not self.is_two_valued[term]]
        return LeverageWeights(tuple(may_be_far), tuple(self.typical_changes[may_be_far].tolist()))

    def own_scales(self, sample: Partition, residuals: Array, quiet: QuietPairs) -> OwnScales:
        """The factors that the sample shows."""
        factors = [
            _changes(sample, pairs, column, residuals).factor(quiet)
            for column, pairs in zip(self.columns, self.changing, strict=True)
        ]
        return OwnScales(self.columns, tuple(factors), self._leverage(self.all_terms))


def factors_on_all_rows(
    panel: Panel, columns: list[SparseColumn], parameters: Parameters, quiet: QuietPairs
) -> list[float]:
    """The factors of columns that change too seldom for a sample to show them."""
    of_partitions = list(panel.sweep(_changes_of_a_partition, (columns, parameters)))
    return [Changes.joined(list(parts)).factor(quiet) for parts in zip(*of_partitions, strict=True)]


def _typical_change(feature: Array, changing: Pairs) -> float:
    """The median size of a feature's changes. If the sample shows none, the feature's own size stands in."""
    if not changing.size:
        return float(np.abs(feature).max()) or 1.0
    return weighted_median(changing.change_sizes(feature), changing.w)


def _changes(partition: Partition, changing: Pairs, column: SparseColumn, residuals: Array) -> Changes:
    w = changing.w
    if column.place < len(partition.rows.xt) and changing.size:
        feature = partition.rows.xt[column.place]
        relative = changing.change_sizes(feature) / _typical_change(feature, changing)
        # Two rows that count fully may lie on opposite sides of their level's median. Farther ones, such as a
        # mistyped dose, count little in the fit, and so must not set its scale.
        excess = np.maximum(relative / (2 * ORDINARY_CHANGES), 1)
        w = w * (relative / excess**2) ** 2
    return Changes(np.abs(changing.differences(residuals)), w, int(partition.changes(column).sum()))


def _changes_of_a_partition(
    work: tuple[list[SparseColumn], Parameters], partition: Partition, _: None
) -> list[Changes]:
    columns, parameters = work
    return [_some_changes(partition, column, parameters) for column in columns]


def _some_changes(partition: Partition, column: SparseColumn, parameters: Parameters) -> Changes:
    if not partition.changes(column).any():
        return Changes(np.zeros(0), np.zeros(0), 0)
    partition = partition.where(partition.to_rows(partition.changes(column))).in_order_of_values()
    pairs = Pairs.of(partition)
    changing = pairs.where(pairs.differ_in(partition, column))
    changes = _changes(partition, changing, column, parameters.residuals(partition))
    some = spaced(changing.size, _MOST_CHANGES_OF_A_PARTITION)
    return changes._replace(sizes=changes.sizes[some], w=changes.w[some])
