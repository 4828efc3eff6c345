"""Which absorbed factors are nested in the clusters, so that each of their levels lies in one cluster.

This goes by the rows' values, so a factor counts alike however it is spelt.
"""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Largest
from lqs_scale.core.problem import Array
from lqs_scale.panels.partition import Partition


@dataclass
class Nesting(Accumulator):
    """How the levels lie among the clusters. Each array has a row for each cluster dimension."""

    strays: Array
    """For the inner factor and then each outer one, the rows that lie in another cluster than one of their level."""
    highest: Largest
    inverted_lowest: Largest
    """These two hold the range of the clusters that the partitions found for each outer level."""

    @staticmethod
    def of(partition: Partition, clusters: Array, outer_levels: int) -> "Nesting":
        """The nesting within one partition, whose rows have these hashes of clusters."""
        strays = np.zeros((len(clusters), 1 + len(partition.rows.outer)), int)
        of_levels = np.zeros((len(clusters), outer_levels), np.uint64)
        for hashes, own_strays, cluster_of in zip(clusters, strays, of_levels, strict=True):
            own_strays[0] = np.count_nonzero(hashes != partition.to_rows(hashes[partition.starts[:-1]]))
            for factor, places in enumerate(partition.rows.outer, 1):
                cluster_of[places] = hashes
                own_strays[factor] = np.count_nonzero(hashes != cluster_of[places])
        return Nesting(strays, Largest(of_levels), Largest(np.where(of_levels == 0, of_levels, ~of_levels)))

    def is_nested(self, outer_spans: list[slice]) -> list[bool]:
        """For the inner factor and then each outer one, whether it is nested in any dimension."""
        spans_clusters = self.highest.values > ~self.inverted_lowest.values
        crosses = self.strays > 0
        for factor, span in enumerate(outer_spans, 1):
            crosses[:, factor] |= spans_clusters[:, span].any(axis=1)
        return [not column.all() for column in crosses.T]
