"""Weighted representatives, and how much may be lost by fitting them instead of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lqs_scale.core import blocks
from lqs_scale.core.problem import Array, Constraints, Problem, dense
from lqs_scale.estimators.lqs.aggregation.assignment import ClusterJob, ClusterSizes, Space
from lqs_scale.estimators.lqs.aggregation.balancing import Clustering, cluster
from lqs_scale.model.record import Aggregation
from lqs_scale.numerics.whitening import Whitening


@dataclass(frozen=True)
class Representatives:
    """One weighted point for each cluster of one count."""

    problem: Problem
    """In the user's units. Its weights count all rows, and its q is that of all rows."""
    distance: float
    """The paper's D: the largest distance in (x, y) from a row to its representative."""
    labels: Array
    """The cluster of each sampled row."""

    def loss(self, beta: Array, intercept: bool, lower_bound: float, box: tuple[Array, Array]) -> Aggregation:
        """f(β) − f(β*) ≤ Δ(β) + Δ(β*) + f̂(β) − min f̂, where Δ(β) ≤ D·√(1 + ‖slopes‖²).

        `lower_bound` is at most min f̂ over the box, whose centre and half-widths bound the slopes of β*.
        """
        slopes = slice(int(intercept), None)
        steepest = (np.abs(box[0]) + box[1])[slopes]
        drift = sum(self.distance * np.hypot(1, np.linalg.norm(b)) for b in (beta[slopes], steepest))
        gap = max(self.problem.objective(beta) - lower_bound, 0)
        return Aggregation(
            clusters=self.problem.n,
            heaviest=float(self.problem.w.max()),
            total_weight=self.problem.total,
            D=self.distance,
            two_d=2 * self.distance,
            corrected_bound=float(min(drift + gap, np.finfo(float).max)),
        )


@dataclass(frozen=True)
class Clusters:
    """The sample's clusters at each count, and the job that weighs them on all rows.

    A representative is the centroid of its cluster's sampled rows. With no more rows than clusters,
    each row stands for itself.
    """

    clustering: Clustering
    job: ClusterJob
    constraints: Constraints

    @staticmethod
    def of(
        sample: Problem, whitening: Whitening, counts: Sequence[int], stretch: float, sampled: bool, seed: int
    ) -> "Clusters":
        """Cluster the sample, which is in the user's units. `sampled` says that it is not all the rows."""
        space = Space.of(whitening, stretch, not sampled and sample.xt.size <= blocks.MOST_VALUES_BY_NUMPY)
        clustering = cluster(sample, space, sorted({min(count, sample.n) for count in counts}), sampled, seed)
        centroids = _centroids(sample, clustering)
        job = ClusterJob(space, clustering.forest, dense(centroids.T), _near(sample, clustering, centroids))
        return Clusters(clustering, job, sample.constraints)

    def representatives(self, sizes: ClusterSizes, q: float) -> list[Representatives]:
        """The representatives at each cluster count. `sizes` is the result of `job` on all rows."""
        centroids = self.job.representatives.T
        found = []
        for (start, stop), members in zip(pairwise(self.clustering.starts), self.clustering.labels, strict=True):
            used = start + np.flatnonzero(sizes.weights[start:stop])
            problem = Problem.of(centroids[:-1, used], centroids[-1, used], q, sizes.weights[used], self.constraints)
            distance = min(float(np.sqrt(sizes.farthest.values[used].max())), 1e300)
            found.append(Representatives(problem, distance, members - start))
        return found


def _centroids(sample: Problem, clustering: Clustering) -> Array:
    """The weighted mean of (x, y) in every cluster of every count, one to a column."""
    counts = len(clustering.labels)
    labels = clustering.labels.ravel()
    clusters = clustering.starts[-1]
    w = np.tile(sample.w, counts)
    shares = w / np.bincount(labels, w, clusters)[labels]
    return np.array(
        [np.bincount(labels, shares * np.tile(values, counts), clusters) for values in (*sample.xt, sample.y)]
    )


def _near(sample: Problem, clustering: Clustering, centroids: Array) -> Array:
    """For each cluster, a squared distance below which a row cannot determine D.

    The sample gives a lower bound on D at each count, and the triangle inequality carries it to the finer counts.
    """
    z = np.vstack([sample.xt, sample.y])
    radii = np.zeros(clustering.starts[-1])
    for (start, stop), members in zip(pairwise(clustering.starts), clustering.labels, strict=True):
        radii[start:stop] = np.linalg.norm(z - centroids.take(members, axis=1), axis=0).max() * (1 - 1e-6)
        if start:
            parents = clustering.forest.parents[start:stop]
            apart = np.linalg.norm(centroids[:, start:stop] - centroids[:, parents], axis=0)
            radii[start:stop] = np.where(parents >= 0, np.minimum(radii[start:stop], radii[parents] - apart), 0.0)
    return np.nan_to_num(np.maximum(radii, 0) ** 2, posinf=0)
