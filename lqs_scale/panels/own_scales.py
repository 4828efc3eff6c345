"""Wider scales for the levels in which a term changes whose effect differs from level to level.

An outer level, such as a year of crisis, gets one too if its rows are far noisier than the rest.

A level of scale f·s is fitted as if its rows had the precision 1/f²: their loss is ρ(r/(f·s)). At that
scale a row with a wrong feature may not stand out, so in such a level the rows with far features count less.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.panels.leverage_weights import LeverageWeights
from lqs_scale.panels.partition import Partition, SparseColumn

_STEEPNESS = 3
"""A leverage weight alone only bounds a far row's influence, and many such rows would still drag a slope."""


class OwnScales(NamedTuple):
    """For each of some columns of the partitions, the factor on the scale of the levels in which it changes."""

    columns: tuple[SparseColumn, ...] = ()
    factors: tuple[float, ...] = ()
    """Each is at least 1."""
    leverage: LeverageWeights = LeverageWeights()
    outer: tuple[float, ...] = ()
    """The factor of every outer level, if any has a scale of its own."""

    @property
    def widens(self) -> bool:
        """Whether any level has a scale of its own."""
        return max(self.factors, default=1.0) > 1 or bool(self.outer)

    def of_levels(self, partition: Partition) -> Array:
        """Each level's factor: the largest among the columns that change in it, or else 1."""
        largest = np.ones(len(partition.keys))
        for column, factor in zip(self.columns, self.factors, strict=True):
            if factor > 1:
                largest = np.maximum(largest, factor * partition.changes(column))
        return largest

    def of_rows(self, partition: Partition) -> Array | float:
        """Each row's factor: the largest of those of its levels."""
        if not self.widens:
            return 1.0
        factors = partition.to_rows(self.of_levels(partition))
        return np.maximum(factors, np.array(self.outer)[partition.rows.outer].max(axis=0)) if self.outer else factors

    def weights(self, partition: Partition) -> Array:
        """Each row's weight in the loss."""
        is_widened = partition.to_rows(self.of_levels(partition) > 1)
        return np.where(is_widened, self.leverage.of_rows(partition) ** _STEEPNESS, 1.0)
