"""The differences between rows of one level of a panel, which are free of that level's effect."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.descent import ScaleProblem, lower_scale
from lqs_scale.kernels.draws import uniforms
from lqs_scale.numerics.spread import spreads
from lqs_scale.panels.centres import level_medians
from lqs_scale.panels.levels_kernel import order_by_level
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.sample import row_counters

_ENOUGH_PAIRS = 10_000
_MOST_PAIRS_PER_ROW = 4
"""In a small sample each row has several partners, so that the luck of the pairing matters less."""
_FAR_SCALES = 3.0
_POLISHING_ROUNDS = 3


class Pairs(NamedTuple):
    """Each row with the next of its level, in a random cyclic order."""

    first: Array
    second: Array
    w: Array
    spread: Array
    """The standard deviation of a clean difference over the noise's: √2 for equal rows."""

    @staticmethod
    def of(partition: Partition, seed: int) -> "Pairs":
        """A difference is symmetric about 0 whatever the noise."""
        shuffled = np.argsort(
            partition.to_rows(np.arange(len(partition.keys))) + uniforms(seed, row_counters(partition))
        )
        starts = partition.to_rows(partition.starts[:-1])
        sizes = partition.to_rows(partition.sizes)
        places = np.arange(len(partition)) - starts
        shifts = np.arange(1, 1 + np.clip(_ENOUGH_PAIRS // len(partition), 1, _MOST_PAIRS_PER_ROW))[:, None]
        # Every row gets as many partners as any other, if need be the same one again.
        partners = shuffled[starts + (places + 1 + (shifts - 1) % np.maximum(sizes - 1, 1)) % sizes]
        has_partner = np.broadcast_to(sizes > 1, partners.shape)
        first = np.broadcast_to(shuffled, partners.shape)[has_partner]
        second = partners[has_partner]
        variances = np.broadcast_to(1 / partition.root_precision**2, len(partition))
        return Pairs(
            first, second, (partition.w[first] + partition.w[second]) / 2, np.sqrt(variances[first] + variances[second])
        )

    def differences(self, columns: Array) -> Array:
        """Each pair's difference in these columns, in the units of one row's noise."""
        return (columns.take(self.first, axis=-1) - columns.take(self.second, axis=-1)) / self.spread

    def clean_scale(self, residuals: Array) -> float:
        """The M-scale of the differences, taken again without those that are far out and would widen it."""
        differences = self.differences(residuals)
        rough = _m_scale(differences, self.w)
        is_near = np.abs(differences) <= _FAR_SCALES * rough
        return (rough and _m_scale(differences[is_near], self.w[is_near])) or rough


def _m_scale(values: Array, w: Array) -> float:
    unit = spreads(values[None])[0]
    problem = ScaleProblem(Sample.of(np.zeros((1, len(values))), values / unit, w), w.sum() / 2)
    return float(unit * lower_scale(problem, [[0.0]], steps=0, tolerance=1e-9).values[0])


class MedianPolish:
    """Tukey's median polish: each factor's medians are taken off a column in turn (Tukey, 1977)."""

    def __init__(self, partition: Partition, outer_levels: int) -> None:
        self._partition = partition
        self._outer_levels = outer_levels
        self._orders = [order_by_level(places, outer_levels) for places in partition.rows.outer]

    def outer_effects(self, values: Array) -> Array:
        """The outer effects that the polish finds in these values."""
        partition = self._partition
        effects = np.zeros(self._outer_levels)
        for _ in range(_POLISHING_ROUNDS if self._orders else 0):
            values = values - partition.to_rows(level_medians(values, partition.w, partition.starts))
            for factor, places in enumerate(partition.rows.outer):
                found = self.medians(values, factor)
                effects += found
                values = values - found[places]
        return effects

    def medians(self, values: Array, factor: int) -> Array:
        """The median of each level of this outer factor, and 0 for the other factors' levels."""
        order, starts = self._orders[factor]
        return level_medians(values[order], self._partition.w[order], starts)

    def without_outer_effects(self, values: Array) -> Array:
        """The values less their outer effects. The inner effects are still in them."""
        return values - self.outer_effects(values)[self._partition.rows.outer].sum(axis=0)
