"""The covariance of a fit whose errors may be correlated within clusters (Liang and Zeger, 1986)."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Found, Job
from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.inference.leverage import corrected_psi
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.shapes import ClusterShapes
from lqs_scale.inference.sums import EquationsJob
from lqs_scale.model.terms import Design
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.clusters import ClusterKeys
from lqs_scale.passes.sharing import Deferred

_FEWEST_PLAIN_CLUSTERS = 20
"""With fewer, intervals without the correction for small samples are known to be too narrow."""
_MOST_SHAPED_CLUSTERS = 1000
_MOST_SHAPE_VALUES = 4_000_000
"""Up to so many clusters, and clusters times squared coefficients, each cluster's cross-products are kept."""
_MOST_WISHART_VALUES = 9_000_000
"""The largest array that the degrees of freedom of a joint test may take."""


@dataclass
class ClusterSums(Accumulator):
    """A line for each cluster. k = w·ψ(u)/u is a row's robust weight."""

    scores: Array
    """Σ w·ψ(u)·x"""
    excess: Array
    """Σ w·(ρ(v) − level), of the scale's equation."""
    cross_products: Array
    """Σ k·xxᵀ, of each cluster if it is shaped, and else of all together."""
    features: Array
    """Σ k·x₀·x, unless it is shaped. x₀ is 1, or the root of the row's precision."""
    weights: Array
    """Σ k·x₀², likewise."""


@dataclass(frozen=True)
class ClusterSumsJob:
    """Takes the `ClusterSums`."""

    rows: EquationsJob
    clusters: ClusterKeys
    first_is_intercept: bool

    @property
    def is_shaped(self) -> bool:
        """Whether the clusters are few enough to keep the cross-products of each."""
        count = self.clusters.total
        cells = count * len(self.rows.equations.gamma) ** 2
        return len(self.clusters.columns) == 1 and count <= _MOST_SHAPED_CLUSTERS and cells <= _MOST_SHAPE_VALUES

    def empty(self) -> ClusterSums:
        """Zeros."""
        p = len(self.rows.equations.gamma)
        slots = self.clusters.slots
        unshaped = 0 if self.is_shaped else slots
        cross_products = np.zeros((slots if self.is_shaped else 1, p, p))
        return ClusterSums(
            np.zeros((slots, p)), np.zeros(slots), cross_products, np.zeros((unshaped, p)), np.zeros(unshaped)
        )

    def add(self, block: Block, accumulator: ClusterSums) -> None:
        """Add each row to its cluster's sums."""
        equations = self.rows.equations
        scores = equations.scores(block)
        slots = self.clusters.slots_of(block)
        # A shaped cluster is corrected as a whole later, and any other row by row now.
        by_row = self.rows.corrected and not self.is_shaped
        psi = corrected_psi(scores, block.w, self.rows.weights) if by_row else scores.of_fit.psi
        _add_by_slot(accumulator.scores, slots, scores.xt * (block.w * psi))
        if scores.of_scale is not None and equations.scale_equation is not None:
            np.add.at(accumulator.excess, slots, block.w * (scores.of_scale.rho - equations.scale_equation.level))

        root_weight = np.sqrt(block.w * scores.of_fit.weight)
        weighted = scores.xt * root_weight
        if self.is_shaped:
            ordered = weighted.T[np.argsort(slots, kind="stable")]
            ends = np.cumsum(np.bincount(slots))
            for slot, own in enumerate(np.split(ordered, ends[:-1])):
                accumulator.cross_products[slot] += own.T @ own
        else:
            first = root_weight * block.xt[0] if self.first_is_intercept else root_weight
            accumulator.cross_products[0] += weighted @ weighted.T
            _add_by_slot(accumulator.features, slots, weighted * first)
            np.add.at(accumulator.weights, slots, first**2)


def _add_by_slot(totals: Array, slots: Array, lines: Array) -> None:
    for own_totals, values in zip(totals.T, lines, strict=True):
        np.add.at(own_totals, slots, values)


class OneWay(NamedTuple):
    """The covariance under one cluster dimension. It and all contrasts are in whitened coordinates."""

    covariance: Array
    total: int
    """The number of clusters."""
    root: Array
    """Its transpose takes scores and contrasts to the coordinates of `shapes`."""
    shapes: ClusterShapes
    is_shaped: bool

    @staticmethod
    def of(job: ClusterSumsJob, sums: ClusterSums, bread: Bread, small_sample: bool) -> "OneWay":
        """G/(G − 1)·Σ zzᵀ over the clusters' influences z.

        The correction for small samples is the jackknife (MacKinnon, Nielsen and Webb, 2023): z is then the change
        from leaving the cluster out, to one Newton step, and the factor is (G − 1)/G.
        """
        count = job.clusters.total
        cross_products = sums.cross_products.sum(axis=0)
        root = InverseRoot.of(cross_products).root
        if job.is_shaped:
            shapes = ClusterShapes.of_parts(root.T @ sums.cross_products @ root)
        else:
            shapes = ClusterShapes.of_means(sums.features @ root, sums.weights)
        scores = sums.scores
        factor = count / (count - 1)
        if job.is_shaped and small_sample:
            scores = shapes.unshrunk(scores @ root) @ (cross_products @ root).T
            factor = (count - 1) / count
        z = bread.influences(scores, sums.excess)
        return OneWay(factor * z.T @ z, count, root, shapes, job.is_shaped)

    def hidden_shares(self, contrasts: Array) -> Array:
        """For each column, the share of its variance that no cluster's score can show."""
        return self.shapes.hidden_shares(self.root.T @ contrasts)

    def df(self, contrasts: Array) -> float:
        """The degrees of freedom of the estimated covariance of these columns."""
        p, k = contrasts.shape
        if not self.is_shaped or k >= self.total:
            return self.total - 1
        whitened = self.root.T @ contrasts
        if (min(self.total, p) * k) ** 2 <= _MOST_WISHART_VALUES:
            return min(self.shapes.df(whitened), self.total - 1)
        return min(self.df(contrasts[:, [j]]) for j in range(k))


class Clustered(Protocol):
    """What clustered errors need of the rows."""

    @property
    def design(self) -> Design:
        """It names the cluster columns."""

    @property
    def clusters(self) -> list[ClusterKeys]:
        """Those of each cluster dimension."""

    @property
    def control(self) -> Control:
        """It takes the warnings."""

    def later(self, job: Job[Found]) -> Deferred[Found]:
        """Have the job ride on the next pass."""


def clustered_covariances(rows: Clustered, job: EquationsJob, bread: Bread, small_sample: bool) -> list[OneWay]:
    """One for each of `rows.clusters`. This takes a pass."""
    for name, clusters in zip(rows.design.clusters, rows.clusters, strict=False):
        if clusters.total < 2:
            raise InputError(
                f"the errors cannot be clustered by {name!r}, which has one value in the rows that are fitted; "
                f"name another column in {option('cluster_errors')}"
            )
    fewest = min(clusters.total for clusters in rows.clusters)
    jobs = [ClusterSumsJob(job, clusters, rows.design.intercept) for clusters in rows.clusters]
    if fewest < _FEWEST_PLAIN_CLUSTERS and not (small_sample and any(one.is_shaped for one in jobs)):
        rows.control.warn(f"with only {fewest} clusters the intervals tend to be too narrow; cluster more finely")
    waiting = [rows.later(one) for one in jobs]
    return [OneWay.of(one, sums.result(), bread, small_sample) for one, sums in zip(jobs, waiting, strict=True)]
