"""The differences between rows of one level of a panel, which are free of that level's effect.

A difference is symmetric about 0 whatever the noise (Aquaro and Čížek, 2013).
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.descent import ScaleProblem, lower_scale
from lqs_scale.kernels.draws import uniforms
from lqs_scale.numerics.spread import NORMAL_MEDIAN_SIZE, spreads, weighted_median
from lqs_scale.panels.partition import Partition, SparseColumn
from lqs_scale.panels.sample import FIXED_SEED, row_counters

_ENOUGH_PAIRS = 50_000
_MOST_OFFSETS = 15
"""Levels of up to twice so many rows give all their pairs, unless that makes more than enough."""
_FAR_SCALES = 3.0


class Pairs(NamedTuple):
    """The places of two rows of one level, for each of some pairs."""

    first: Array
    second: Array
    w: Array
    spread: Array
    """The standard deviation of a clean difference over the noise's: √2 for equal rows."""

    @staticmethod
    def of(partition: Partition) -> "Pairs":
        """Each row with the next few of its level, in a cyclic order.

        A level's weight is shared among its pairs in proportion to the products of their rows' weights.
        """
        levels = partition.to_rows(np.arange(len(partition.keys)))
        shuffled = np.argsort(levels + uniforms(FIXED_SEED, row_counters(partition)))
        starts = partition.to_rows(partition.starts[:-1])
        sizes = partition.to_rows(partition.sizes)
        places = np.arange(len(partition)) - starts
        offsets = np.arange(1, 1 + np.clip(_ENOUGH_PAIRS // len(partition), 1, _MOST_OFFSETS))[:, None]
        # Halfway round a cycle, each pair would come twice.
        is_new = (2 * offsets < sizes) | ((2 * offsets == sizes) & (places < offsets))
        first = np.broadcast_to(shuffled, is_new.shape)[is_new]
        second = shuffled[(starts + (places + offsets) % sizes)[is_new]]

        products = partition.w[first] * partition.w[second]
        level = levels[first]
        w = products / np.bincount(level, products)[level] * partition.level_sums(partition.w)[level]
        variances = np.broadcast_to(1 / partition.root_precision**2, len(partition))
        return Pairs(first, second, w * (len(w) / (w.sum() or 1.0)), np.sqrt(variances[first] + variances[second]))

    @property
    def size(self) -> int:
        """The number of pairs."""
        return len(self.w)

    def where(self, is_kept: Array) -> "Pairs":
        """Only these pairs."""
        return Pairs(*(values[is_kept] for values in self))

    def differ_in(self, partition: Partition, column: SparseColumn) -> Array:
        """For each pair, whether its rows have different values."""
        values = partition.column(column.place)
        return column.differs(values[self.first], values[self.second])

    def change_sizes(self, feature: Array) -> Array:
        """For each pair, the absolute difference in a feature."""
        return np.abs(feature[self.first] - feature[self.second])

    def differences(self, columns: Array) -> Array:
        """Each pair's difference in these columns, in the units of one row's noise."""
        return (columns.take(self.first, axis=-1) - columns.take(self.second, axis=-1)) / self.spread

    def median_size(self, residuals: Array) -> float:
        """The median absolute difference."""
        return weighted_median(np.abs(self.differences(residuals)), self.w)

    def clean_scale(self, residuals: Array) -> float:
        """The M-scale of the differences, taken again without those that are far out and would widen it.

        A heap of ties would shrink it without end, so it is at least half the scale that the median size implies.
        """
        differences = self.differences(residuals)
        rough = _m_scale(differences, self.w)
        is_near = np.abs(differences) <= _FAR_SCALES * rough
        clean = (rough and _m_scale(differences[is_near], self.w[is_near])) or rough
        return max(clean, self.median_size(residuals) / NORMAL_MEDIAN_SIZE / 2)


def _m_scale(values: Array, w: Array) -> float:
    unit = spreads(values[None])[0]
    problem = ScaleProblem(Sample.of(np.zeros((1, len(values))), values / unit, w), w.sum() / 2)
    return float(unit * lower_scale(problem, [[0.0]], steps=0, tolerance=1e-9).values[0])
