"""A panel's clustered errors. They are those of a plain regression on what the factors leave of the features."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Found, Job, Largest, accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.inference.covariance import Covariance, clustered_covariance, in_one_cluster
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.standard_errors import errors_from
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.model.absorbed import factor_name
from lqs_scale.model.inference import Errors
from lqs_scale.model.terms import Design
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.panels.coding import Columns, cluster_factors
from lqs_scale.panels.levels_kernel import demean, take_off_effects
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.reweighting import Weighing
from lqs_scale.passes.clusters import ClusterKeys, KeysJob, cluster_keys
from lqs_scale.passes.sharing import Deferred, JobQueue

_LEAST_HESSIAN_SHARE = 0.3
"""A level whose ψ′ sum to less than this share of its robust weights is demeaned with those instead."""
_MOST_CLUSTERS_ELSEWHERE = 50_000
"""Where the partitions are not in memory, more clusters are pooled into so many, which moves an error by about 0.3%."""
_MOST_SHARE_OF_ONE_CLUSTER = 0.9


class Demeaning(NamedTuple):
    """How a partition becomes the rows of a regression without effects."""

    weighing: Weighing
    parameters: Parameters
    outer: Array
    """The outer effects of each feature."""
    by_inner: list[bool]
    """For each cluster dimension, whether it is by the inner factor."""

    def block(self, partition: Partition, inner: Array) -> Block:
        """Each row is divided by its residual's spread, and its weight makes up for that in the sums."""
        residuals = self.parameters.residuals(partition) - partition.to_rows(inner)
        xt = partition.rows.xt.copy()
        for line, effects in zip(xt, self.outer, strict=True):
            take_off_effects(line, effects, partition.rows.outer)
        demean(xt, self._hessian_weights(partition, residuals), partition.starts)
        spread = partition.residual_spread
        xt /= spread
        others = iter(partition.rows.clusters)
        clusters = np.array(
            [partition.to_rows(partition.keys) if is_inner else next(others) for is_inner in self.by_inner]
        )
        y = self.parameters.beta @ xt + residuals / spread
        return Block(xt, y, partition.mass * spread**2, np.arange(len(partition)), 0, clusters)

    def _hessian_weights(self, partition: Partition, residuals: Array) -> Array:
        if self.weighing.is_squares:
            return partition.mass
        values = self.weighing.at(partition, residuals)
        hessian_weights = partition.mass * values.psi_prime
        weights = partition.mass * values.weight
        is_flat = partition.level_sums(hessian_weights) <= _LEAST_HESSIAN_SHARE * partition.level_sums(weights)
        return np.where(partition.to_rows(is_flat), weights, hessian_weights)


@dataclass
class _Accumulators(Accumulator):
    of_jobs: list[Any]


def _accumulators(work: tuple[Demeaning, list[Job[Any]]], partition: Partition, inner: Array) -> _Accumulators:
    demeaning, jobs = work
    block = demeaning.block(partition, inner)
    return _Accumulators([accumulated(job, block) for job in jobs])


@dataclass
class _Squares(Accumulator):
    """Of each feature, under the robust weights."""

    total: Array
    of_one_cluster: Largest


@dataclass(frozen=True)
class _SquaresJob:
    """Finds a feature that varies in one cluster only, as the treatment of a single firm does."""

    weighing: Weighing
    beta: Array

    def empty(self) -> _Squares:
        return _Squares(np.zeros(len(self.beta)), Largest(np.zeros(len(self.beta))))

    def add(self, block: Block, accumulator: _Squares) -> None:
        assert block.cluster is not None
        weights = block.w * self.weighing.loss.at((block.y - self.beta @ block.xt) / self.weighing.scale).weight
        firsts = np.append(0, 1 + np.flatnonzero(np.diff(block.cluster[0])))
        sums = np.add.reduceat(block.xt**2 * weights, firsts, axis=1)
        accumulator.total += sums.sum(axis=1)
        accumulator.of_one_cluster += Largest(sums.max(axis=1))


@dataclass(frozen=True)
class _Demeaned:
    """The demeaned rows, as clustered errors need them."""

    design: Design
    clusters: list[ClusterKeys]
    control: Control
    queue: JobQueue

    def later(self, job: Job[Found]) -> Deferred[Found]:
        return self.queue.add(job)


class Fitted(NamedTuple):
    """A panel's fit, with all that its errors need."""

    panel: Panel
    design: Design
    inner_factor: Columns
    weighing: Weighing
    parameters: Parameters
    inner: list[Array]
    outer_of_features: Array
    feature_sizes: Array
    """The root mean square of what the factors leave of each."""


def panel_errors(fitted: Fitted, efficiency: float, inflation: float, small_sample: bool) -> Errors | None:
    """The covariance is multiplied by `inflation`. This takes two sweeps."""
    panel = fitted.panel
    factors = cluster_factors(fitted.design)
    design = replace(fitted.design, clusters=tuple(map(factor_name, factors)))
    by_inner = [columns == fitted.inner_factor for columns in factors]
    demeaning = Demeaning(fitted.weighing, fitted.parameters, fitted.outer_of_features, by_inner)
    queue = JobQueue(lambda jobs: panel.total(_accumulators, (demeaning, jobs), fitted.inner).of_jobs, None)

    beta = fitted.parameters.beta
    loss, scale = fitted.weighing
    whitening = Whitening(np.zeros(len(beta)), 0.0, np.diag(1 / fitted.feature_sizes), beta, scale)
    influence = Influence.of(whitening, beta, loss, scale, efficiency)
    influence = replace(influence, sums=queue.add(EquationsJob(influence.equations, Weights())))
    squares = queue.add(_SquaresJob(fitted.weighing, beta))
    keys_job = KeysJob.of(design) if panel.in_memory else KeysJob(len(factors), _MOST_CLUSTERS_ELSEWHERE)
    clusters = cluster_keys(design, None, queue.add(keys_job).result())
    if True in by_inner:
        dimension = by_inner.index(True)
        clusters[dimension] = clusters[dimension]._replace(total=sum(map(len, fitted.inner)))
    rows = _Demeaned(design, clusters, panel.control, queue)
    return errors_from(rows, influence, partial(_covariance, rows, squares.result(), inflation, small_sample))


def _covariance(
    rows: _Demeaned, squares: _Squares, inflation: float, small_sample: bool, job: EquationsJob, sums: EquationSums
) -> Covariance:
    found = clustered_covariance(rows, job, sums, small_sample)
    in_one = np.flatnonzero(squares.of_one_cluster.values > _MOST_SHARE_OF_ONE_CLUSTER * squares.total)
    withheld = dict.fromkeys(in_one.tolist(), in_one_cluster(rows.design.clusters[0])) | found.withheld
    return found._replace(matrix=found.matrix * inflation, withheld=withheld)
