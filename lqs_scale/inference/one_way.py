"""The covariance under one cluster dimension, and the sums by cluster behind it (Liang and Zeger, 1986)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import OtherRows
from lqs_scale.inference.cluster_leverages import ClusterLeverages
from lqs_scale.inference.leverage import corrected_psi
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.clusters import ClusterKeys

_MOST_CLUSTERS_WITH_OWN_PRODUCTS = 1000
_MOST_PRODUCT_VALUES = 4_000_000
"""Up to so many clusters, and clusters times squared coefficients, each cluster's cross-products are kept."""
_MOST_WISHART_VALUES = 9_000_000
"""The largest array that the degrees of freedom of a joint test may take."""
LEAST_SHARE_ELSEWHERE = 1e-6
"""A direction is a cluster's own if the other rows hold less than this share of its squares."""


@dataclass
class ClusterSums(Accumulator):
    """Sums with a row for each cluster. k = w·ψ(u)/u is a row's robust weight."""

    scores: Array
    """Σ w·ψ(u)·x"""
    excess: Array
    """Σ w·(ρ(v) − level), of the scale's equation."""
    cross_products: Array
    """Σ k·xxᵀ, of each cluster if they are few, and else of all together."""
    features: Array
    """Σ k·x₀·x, unless each cluster has its own cross-products. x₀ is 1, or the root of the row's precision."""
    weights: Array
    """Σ k·x₀²"""
    squares: Array
    """Σ k·xⱼ² of each term, if that was asked for in place of each cluster's own cross-products."""


@dataclass(frozen=True)
class ClusterSumsJob:
    """Adds up the `ClusterSums` of one cluster dimension."""

    rows: EquationsJob
    clusters: ClusterKeys
    first_is_intercept: bool
    with_squares: bool = False

    @property
    def has_own_products(self) -> bool:
        """Whether the clusters are few enough to keep the cross-products of each."""
        count = self.clusters.total
        values = count * len(self.rows.equations.gamma) ** 2
        return (
            len(self.clusters.columns) == 1
            and count <= _MOST_CLUSTERS_WITH_OWN_PRODUCTS
            and values <= _MOST_PRODUCT_VALUES
        )

    def empty(self) -> ClusterSums:
        """Zeros."""
        p = len(self.rows.equations.gamma)
        slots = self.clusters.slots
        summarised = 0 if self.has_own_products else slots
        cross_products = np.zeros((slots if self.has_own_products else 1, p, p))
        squares = np.zeros((summarised if self.with_squares else 0, p))
        features = np.zeros((summarised, p))
        return ClusterSums(np.zeros((slots, p)), np.zeros(slots), cross_products, features, np.zeros(slots), squares)

    def add(self, block: Block, accumulator: ClusterSums) -> None:
        """Add each row to its cluster's sums."""
        equations = self.rows.equations
        scores = equations.scores(block)
        slots = self.clusters.slots_of(block.cluster)
        # A cluster with its own cross-products is corrected as a whole later, and any other row by row now.
        by_row = self.rows.corrected and not self.has_own_products
        psi = corrected_psi(scores, block.w, self.rows.weights) if by_row else scores.of_fit.psi
        _add_by_slot(accumulator.scores, slots, scores.xt * (block.w * psi))
        if scores.of_scale is not None and equations.scale_equation is not None:
            np.add.at(accumulator.excess, slots, block.w * (scores.of_scale.rho - equations.scale_equation.level))

        root_weight = np.sqrt(block.w * scores.of_fit.weight)
        weighted = scores.xt * root_weight
        first = root_weight * (block.xt[0] if self.first_is_intercept else 1.0) / scores.scale_factors
        np.add.at(accumulator.weights, slots, first**2)
        if self.has_own_products:
            ordered = weighted.T[np.argsort(slots, kind="stable")]
            ends = np.cumsum(np.bincount(slots))
            for slot, own in enumerate(np.split(ordered, ends[:-1])):
                accumulator.cross_products[slot] += own.T @ own
        else:
            accumulator.cross_products[0] += weighted @ weighted.T
            _add_by_slot(accumulator.features, slots, weighted * first)
            if self.with_squares:
                _add_by_slot(accumulator.squares, slots, weighted**2)


def _add_by_slot(totals: Array, slots: Array, columns: Array) -> None:
    for own_totals, values in zip(totals.T, columns, strict=True):
        np.add.at(own_totals, slots, values)


class OneWay(NamedTuple):
    """The covariance under one cluster dimension. It and all contrasts are in whitened coordinates."""

    influences: Array
    """A row for each cluster."""
    factor: float
    total: int
    """The number of clusters."""
    root: Array
    """Its transpose takes scores and contrasts to the coordinates of `leverages`."""
    leverages: ClusterLeverages
    job: ClusterSumsJob
    sums: ClusterSums

    @staticmethod
    def of(job: ClusterSumsJob, sums: ClusterSums, bread: Bread, small_sample: bool) -> "OneWay":
        """G/(G − 1)·Σ zzᵀ over the clusters' influences z.

        The correction for small samples is the jackknife (MacKinnon, Nielsen and Webb, 2023): z is then the change
        from leaving the cluster out, to one Newton step, and the factor is (G − 1)/G.
        """
        count = job.clusters.total
        cross_products = sums.cross_products.sum(axis=0)
        root = InverseRoot.of(cross_products).root
        if job.has_own_products:
            leverages = ClusterLeverages.of_parts(root.T @ sums.cross_products @ root)
        else:
            leverages = ClusterLeverages.of_means(sums.features @ root, sums.weights)
        scores = sums.scores
        factor = count / (count - 1)
        if job.has_own_products and small_sample:
            scores = leverages.unshrunk(scores @ root) @ (cross_products @ root).T
            factor = (count - 1) / count
        z = bread.influences(scores, sums.excess)
        return OneWay(z, factor, count, root, leverages, job, sums)

    @property
    def covariance(self) -> Array:
        """The factor times Σ zzᵀ."""
        return self.factor * self.influences.T @ self.influences

    def with_effects_refitted(self, left_out: dict[int, OtherRows], bread: Bread) -> "OneWay":
        """The jackknife in which the absorbed effects, too, are fitted again without each of these clusters.

        A large cluster sets the years' effects. While those stay put, leaving it out seems to change little.
        """
        equations = self.job.rows.equations
        whitening = equations.whitening
        to_unit = self.root.T @ whitening.whiten
        from_unit = self.sums.cross_products.sum(axis=0) @ self.root
        influences = self.influences.copy()
        for slot, others in left_out.items():
            inverse = pinvh(to_unit @ others.cross_products @ to_unit.T, atol=LEAST_SHARE_ELSEWHERE, rtol=0)
            unshrunk = -from_unit @ inverse @ to_unit @ others.score / (equations.scale * whitening.scale)
            influences[slot] = bread.influences(unshrunk[None], self.sums.excess[[slot]])[0]
        return self._replace(influences=influences)

    def df(self, contrasts: Array) -> float:
        """The degrees of freedom of the estimated covariance of these columns."""
        p, k = contrasts.shape
        if not self.job.has_own_products or k >= self.total:
            return self.total - 1
        whitened = self.root.T @ contrasts
        if (min(self.total, p) * k) ** 2 <= _MOST_WISHART_VALUES:
            return min(self.leverages.df(whitened), self.total - 1)
        return min(self.df(contrasts[:, [j]]) for j in range(k))
