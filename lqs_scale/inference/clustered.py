"""The covariance of a fit whose errors may be correlated within the clusters of one or two dimensions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import AbsorbedEffects, OtherRows
from lqs_scale.inference.covariance import Covariance
from lqs_scale.inference.one_way import ClusterSumsJob, OneWay
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.single_clusters import SupportsJob, decided_by_one_cluster, suspects
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.rows import RegressionRows

_FEWEST_PLAIN_CLUSTERS = 20
"""With fewer, intervals without the correction for small samples are known to be too narrow."""


@dataclass(frozen=True)
class Clustered:
    """V = Σ zzᵀ over the clusters' influences z, with one degree of freedom less than there are clusters.

    With two dimensions a and b it is V(a) + V(b) − V(a∩b) (Cameron, Gelbach and Miller, 2011).
    """

    rows: RegressionRows
    small_sample: bool
    effects: AbsorbedEffects | None = None

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance, from one more pass over the rows for the sums by cluster."""
        names = self.rows.design.clusters
        whitening = job.equations.whitening
        to_user = whitening.matrix
        one_ways, is_in_one_cluster = self._one_ways(job, bread)
        withheld: dict[int, str] = {}
        for dimension, (name, is_in_one) in enumerate(zip(names, is_in_one_cluster, strict=True)):
            one_way = one_ways[dimension]
            left_out = self._left_out(one_way)
            if self.small_sample and one_way.job.has_own_products:
                one_ways[dimension] = one_way.with_effects_refitted(left_out, bread)
            is_hidden = is_in_one | decided_by_one_cluster(one_way, whitening, left_out.values())
            reason = f"it rests on single clusters of {name!r}, and one cluster cannot show how clusters vary"
            withheld |= dict.fromkeys(np.flatnonzero(is_hidden).tolist(), reason)
        withheld |= undetermined
        dimensions = one_ways[: len(names)]

        def effective_df(places: Sequence[int]) -> float:
            return min(one_way.df(to_user[list(places)].T) for one_way in dimensions)

        terms = range(len(to_user))
        known = [j for j in terms if j not in withheld]
        is_jackknife = self.small_sample and any(one_way.job.has_own_products for one_way in one_ways)
        return Covariance(
            kind="clustered",
            whitened=_combined(one_ways, to_user[known]) * self._factor_for_effects(),
            withheld=withheld,
            df=min(one_way.total for one_way in dimensions) - 1,
            effective_df=effective_df,
            term_dfs=np.array([1.0 if j in withheld else effective_df([j]) for j in terms]),
            corrected=job.corrected or is_jackknife,
            cluster_counts={name: one_way.total for name, one_way in zip(names, dimensions, strict=True)},
        )

    def _one_ways(self, job: EquationsJob, bread: Bread) -> tuple[list[OneWay], list[Array]]:
        """The covariance under each of `rows.clusters`; and for each dimension, the terms that lie in one cluster."""
        rows = self.rows
        design = rows.design
        has_effects = self.effects is not None
        jobs = [ClusterSumsJob(job, clusters, design.intercept, has_effects) for clusters in rows.clusters]
        self._check_counts(jobs)
        waiting = [rows.later(one) for one in jobs]
        supports = [
            None if has_effects or one.has_own_products else rows.later(SupportsJob(dimension, design.p))
            for dimension, one in enumerate(jobs[: len(design.clusters)])
        ]
        one_ways = [
            OneWay.of(one, sums.result(), bread, self.small_sample) for one, sums in zip(jobs, waiting, strict=True)
        ]
        return one_ways, [found.result().in_one_cluster() if found else np.zeros(design.p, bool) for found in supports]

    def _left_out(self, one_way: OneWay) -> dict[int, OtherRows]:
        """With absorbed effects, the sums without each cluster that decides much, by its slot."""
        if self.effects is None:
            return {}
        return {slot: self.effects.without(one_way.job.clusters, slot) for slot in suspects(one_way)}

    def _check_counts(self, jobs: list[ClusterSumsJob]) -> None:
        for name, job in zip(self.rows.design.clusters, jobs, strict=False):
            if job.clusters.total < 2:
                raise InputError(
                    f"the errors cannot be clustered by {name!r}, which has one value in the rows that are fitted; "
                    f"name another column in {option('cluster_errors')}"
                )
        fewest = min(job.clusters.total for job in jobs)
        if fewest < _FEWEST_PLAIN_CLUSTERS and not (self.small_sample and any(job.has_own_products for job in jobs)):
            self.rows.control.warn(
                f"with only {fewest} clusters the intervals tend to be too narrow; cluster more finely"
            )

    def _factor_for_effects(self) -> float:
        """(n − N)/(n − K), for K effects of which N lie within clusters.

        Those N take nothing from a cluster's score. The others shrink the n − N dimensions that are left.
        """
        if self.effects is None or not self.small_sample:
            return 1.0
        nested = min(self.effects.within_clusters, self.effects.free)
        return (self.rows.observations - nested) / (self.rows.observations - self.effects.free)


def _combined(one_ways: list[OneWay], contrasts: Array) -> Array:
    """The whitened covariance, under which no combination of these contrasts has a negative variance."""
    if len(one_ways) == 1:
        return one_ways[0].covariance
    first, second, both = (one_way.covariance for one_way in one_ways)
    difference = first + second - both
    if not (len(contrasts) and np.isfinite(difference).all()):
        return difference
    axes, _ = np.linalg.qr(contrasts.T)
    return (
        difference - axes @ _negative_part(axes.T @ difference @ axes, axes.T @ (first + second + both) @ axes) @ axes.T
    )


def _negative_part(matrix: Array, metric: Array) -> Array:
    """The part of the matrix along its negative eigenvalues.

    They are taken relative to another covariance, so that neither the units nor the origins of the features matter.
    """
    size = metric.trace() or 1.0
    root = InverseRoot.of(metric / size).root / np.sqrt(size)
    values, vectors = np.linalg.eigh(root.T @ matrix @ root)
    directions = metric @ root @ vectors
    return (directions * np.minimum(values, 0)) @ directions.T
