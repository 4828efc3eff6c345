"""The covariance of a fit whose errors may be correlated within the clusters of one or two dimensions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import AbsorbedEffects
from lqs_scale.inference.cluster_dimensions import ClusterJobs, factor_for_effects
from lqs_scale.inference.covariance import Covariance, Root
from lqs_scale.inference.one_way import OneWay
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.rows import RegressionRows

_FEWEST_PLAIN_CLUSTERS = 20
"""With fewer, intervals without the correction for small samples are known to be too narrow."""


@dataclass
class Clustered:
    """V = Σ zzᵀ over the clusters' influences z, with one degree of freedom less than there are clusters.

    With two dimensions a and b it is V(a) + V(b) − V(a∩b) (Cameron, Gelbach and Miller, 2011).
    """

    rows: RegressionRows
    small_sample: bool
    effects: AbsorbedEffects | None = None
    _jobs: ClusterJobs | None = None

    def expect(self, job: EquationsJob, bread: Bread) -> None:
        """Add the sums by cluster to the next pass."""
        self._check_counts()
        self._jobs = self._jobs or ClusterJobs(self.rows, self.rows.clusters, job, self.effects)

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance, from one more pass over the rows for the sums by cluster."""
        names = self.rows.design.clusters
        to_user = job.equations.whitening.matrix
        self.expect(job, bread)
        assert self._jobs is not None
        one_ways, hidden = self._jobs.dimensions(bread, self.small_sample)
        withheld: dict[int, str] = {}
        for name, places in zip(names, hidden, strict=True):
            reason = f"it rests on single clusters of {name!r}, and one cluster cannot show how clusters vary"
            withheld |= dict.fromkeys(places, reason)
        withheld |= undetermined
        dimensions = one_ways[: len(names)]

        def effective_df(places: Sequence[int]) -> float:
            return min(one_way.df(to_user[list(places)].T) for one_way in dimensions)

        terms = range(len(to_user))
        known = [j for j in terms if j not in withheld]
        is_jackknife = self.small_sample and any(one_way.job.has_own_products for one_way in one_ways)
        fewest = min(one_way.total for one_way in dimensions)
        if fewest < _FEWEST_PLAIN_CLUSTERS and not is_jackknife:
            self.rows.control.warn(
                f"with only {fewest} clusters the intervals tend to be too narrow; cluster more finely"
            )
        factor = factor_for_effects(self.rows, self.effects) if self.small_sample else 1.0
        return Covariance(
            kind="clustered",
            whitened=_combined(one_ways, to_user[known]) * factor,
            withheld=withheld,
            df=fewest - 1,
            effective_df=effective_df,
            term_dfs=np.array([1.0 if j in withheld else effective_df([j]) for j in terms]),
            corrected=job.corrected or is_jackknife,
            cluster_counts={name: one_way.total for name, one_way in zip(names, dimensions, strict=True)},
            roots=[
                Root(sign * factor * one_way.factor, one_way.influences)
                for sign, one_way in zip((1, 1, -1), one_ways, strict=False)
            ],
        )

    def _check_counts(self) -> None:
        for name, clusters in zip(self.rows.design.clusters, self.rows.clusters, strict=False):
            if clusters.total < 2:
                raise InputError(
                    f"the errors cannot be clustered by {name!r}, which has one value in the rows that are fitted; "
                    f"name another column in {option('cluster_errors')}"
                )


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
