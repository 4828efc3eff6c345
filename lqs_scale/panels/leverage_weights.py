"""Weights that fall with a row's distance from the other rows of its level (Mallows, 1975)."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.panels.centres import level_medians
from lqs_scale.panels.partition import Partition

ORDINARY_CHANGES = 2.5
"""A row counts fully if each feature lies within so many of its typical changes of its level's median."""


def about_level_medians(partition: Partition, values: Array) -> Array:
    """Each row's value less its level's median."""
    return values - partition.to_rows(level_medians(values, partition.w, partition.starts))


class LeverageWeights(NamedTuple):
    """min(1, 1/d²), where d is the largest of some features' distances from their medians, in ordinary distances."""

    terms: tuple[int, ...] = ()
    typical_changes: tuple[float, ...] = ()
    """For each term, the median size of its changes within levels."""

    def of_rows(self, partition: Partition) -> Array:
        """Each row's weight."""
        return partition.remembered(self, lambda: self._weights(partition))

    def _weights(self, partition: Partition) -> Array:
        farthest = np.ones(len(partition))
        for term, change in zip(self.terms, self.typical_changes, strict=True):
            distances = np.abs(about_level_medians(partition, partition.rows.xt[term]))
            farthest = np.maximum(farthest, distances / (ORDINARY_CHANGES * change))
        return farthest**-2.0
