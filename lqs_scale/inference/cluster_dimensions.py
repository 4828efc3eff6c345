"""The sums by cluster in each dimension, and the terms that single clusters decide."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqs_scale.inference.absorbed import AbsorbedEffects
from lqs_scale.inference.one_way import ClusterSumsJob, OneWay
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.single_clusters import SupportsJob, decided_by_one_cluster, suspects
from lqs_scale.inference.sums import EquationsJob
from lqs_scale.passes.clusters import ClusterKeys
from lqs_scale.passes.rows import RegressionRows


class ClusterDimensions(NamedTuple):
    """What one more pass over the rows finds."""

    one_ways: list[OneWay]
    """The covariance under each cluster column, and then under their pair."""
    hidden: list[list[int]]
    """For each cluster column, the places of the terms that its single clusters decide."""


class ClusterJobs:
    """The jobs behind the `ClusterDimensions`. Making this adds them to the next pass."""

    def __init__(
        self, rows: RegressionRows, clusters: Sequence[ClusterKeys], job: EquationsJob, effects: AbsorbedEffects | None
    ) -> None:
        design = rows.design
        self._job = job
        self._effects = effects
        self._jobs = [ClusterSumsJob(job, keys, design.intercept, effects is not None) for keys in clusters]
        self._waiting = [rows.later(one) for one in self._jobs]
        self._supports = [
            None if effects is not None or one.has_own_products else rows.later(SupportsJob(dimension, design.p))
            for dimension, one in enumerate(self._jobs[: len(design.clusters)])
        ]

    def dimensions(self, bread: Bread, jackknife: bool) -> ClusterDimensions:
        """What they find. Each dimension must have two clusters or more."""
        effects = self._effects
        one_ways = [
            OneWay.of(one, sums.result(), bread, jackknife) for one, sums in zip(self._jobs, self._waiting, strict=True)
        ]
        hidden = []
        for dimension, support in enumerate(self._supports):
            one_way = one_ways[dimension]
            left_out = {}
            if effects is not None:
                left_out = {slot: effects.without(one_way.job.clusters, slot) for slot in suspects(one_way)}
            if jackknife and one_way.job.has_own_products and effects is not None and effects.follow_by_least_squares:
                one_ways[dimension] = one_way.with_effects_refitted(left_out, bread)
            is_hidden = decided_by_one_cluster(one_way, self._job.equations.whitening, left_out.values())
            if support:
                is_hidden |= support.result().in_one_cluster()
            hidden.append(np.flatnonzero(is_hidden).tolist())
        return ClusterDimensions(one_ways, hidden)


def factor_for_effects(rows: RegressionRows, effects: AbsorbedEffects | None) -> float:
    """(n − N)/(n − K), for K effects of which N lie within clusters.

    Those N take nothing from a cluster's score. The others shrink the n − N dimensions that are left.
    """
    if effects is None:
        return 1.0
    nested = min(effects.within_clusters, effects.free)
    return (rows.observations - nested) / (rows.observations - effects.free)
