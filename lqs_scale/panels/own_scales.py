"""Wider scales for the levels in which a term changes whose effect differs from level to level.

A level of scale f·s is fitted as if its rows had the precision 1/f²: their loss is ρ(r/(f·s)). At that
scale a row with a wrong feature may not stand out, so in such a level the rows with far features count less.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.panels.leverage_weights import LeverageWeights
from lqs_scale.panels.partition import Partition

_STEEPNESS = 3
"""A leverage weight alone only bounds a far row's influence, and many such rows would still drag a slope."""


class OwnScales(NamedTuple):
    """For each of some columns of the partitions, the factor on the scale of the levels in which it changes."""

    columns: tuple[int, ...] = ()
    factors: tuple[float, ...] = ()
    """Each is at least 1."""
    leverage: LeverageWeights = LeverageWeights()

    @property
    def widens(self) -> bool:
        """Whether any level has a scale of its own."""
        return max(self.factors, default=1.0) > 1

    def of_levels(self, partition: Partition) -> Array:
        """Each level's factor: the largest among the columns that change in it, or else 1."""
        largest = np.ones(len(partition.keys))
        for column, factor in zip(self.columns, self.factors, strict=True):
            if factor > 1:
                largest = np.maximum(largest, factor * partition.changes(column))
        return largest

    def of_rows(self, partition: Partition) -> Array | float:
        """Each row's factor."""
        return partition.to_rows(self.of_levels(partition)) if self.widens else 1.0

    def weights(self, partition: Partition) -> Array:
        """Each row's weight in the loss."""
        is_widened = partition.to_rows(self.of_levels(partition) > 1)
        return np.where(is_widened, self.leverage.of_rows(partition) ** _STEEPNESS, 1.0)
