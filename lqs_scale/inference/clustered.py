"""The covariance of a fit whose errors may be correlated within clusters (Liang and Zeger, 1986)."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.core.tally import Tally
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob
from lqs_scale.passes.clusters import ClusterKeys
from lqs_scale.passes.rows import Rows

_FEWEST_CLUSTERS = 20
"""With fewer, clustered intervals are known to be too narrow."""


@dataclass
class ClusterSums(Tally):
    """Each cluster's influence on the fit, one to a column."""

    influences: Array


@dataclass(frozen=True)
class ClusterSumsJob:
    """Adds up the rows' influences within each cluster."""

    rows: EquationsJob
    bread: Bread
    clusters: ClusterKeys

    def empty(self) -> ClusterSums:
        """Zeros."""
        return ClusterSums(np.zeros((len(self.bread.scale_influence), self.clusters.slots)))

    def add(self, block: Block, tally: ClusterSums) -> None:
        """Add each row's influence to its cluster's."""
        assert block.cluster is not None
        pulls = self.rows.equations.pulls(block)
        influences = self.bread.influences(pulls, self.rows.psi_for_variance(pulls, block.w)) * block.w
        slots = self.clusters.slots_of(block.cluster)
        for totals, values in zip(tally.influences, influences, strict=True):
            np.add.at(totals, slots, values)


def clustered_covariance(rows: Rows, clusters: ClusterKeys, job: EquationsJob, bread: Bread) -> Array:
    """G/(G − 1)·Σ z zᵀ over the influences z of the G clusters, in the basis. This takes a pass."""
    count = clusters.total
    if count < 2:
        raise InputError(f"column {rows.design.cluster!r} has one value; name another in {option('cluster_errors')}")
    if count < _FEWEST_CLUSTERS:
        rows.control.warn(f"with only {count} clusters the intervals tend to be too narrow; cluster more finely")
    z = rows.run(ClusterSumsJob(job, bread, clusters)).influences
    return count / (count - 1) * z @ z.T
