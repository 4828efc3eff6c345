"""A fitted panel as a plain regression, on what the factors leave of the features (Frisch and Waugh, 1933).

That regression has the panel's slopes, residuals and scores, so the inference can treat it as it does any other.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Job, accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import OtherRows
from lqs_scale.inference.equations import Equations
from lqs_scale.panels.centres import level_medians
from lqs_scale.panels.irls import ScaledLoss, reweighted
from lqs_scale.panels.levels_kernel import demean, take_off_effects
from lqs_scale.panels.normal_equations import FINE_TOLERANCE, Products, Reduced, Shape
from lqs_scale.panels.panel import Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows
from lqs_scale.passes.clusters import ClusterKeys

_LEAST_HESSIAN_SHARE = 0.3
"""A level whose ψ′ sum to less than this share of its robust weights is demeaned with those instead."""
_TOLERANCE_OF_A_REFIT = 0.05
"""In standard errors."""


class Demeaning(NamedTuple):
    """How a partition becomes the rows of a regression without effects."""

    scaled_loss: ScaledLoss
    parameters: Parameters
    outer_of_features: Array
    by_inner: list[bool]
    """For each cluster dimension, whether it is the inner factor."""

    def residuals(self, partition: Partition, inner: Array) -> Array:
        """The residuals of the fit, given the partition's inner effects."""
        return self.parameters.residuals(partition) - partition.to_rows(inner)

    def block(self, partition: Partition, inner: Array) -> Block:
        """The demeaned rows. Each is divided by its residual's spread, and its weight makes up for that in the sums."""
        residuals = self.residuals(partition, inner)
        xt = partition.rows.xt.copy()
        for feature, effects in zip(xt, self.outer_of_features, strict=True):
            take_off_effects(feature, effects, partition.rows.outer)
        demean(xt, self._hessian_weights(partition, residuals), partition.starts)
        spread = self.scaled_loss.spread(partition)
        xt /= spread
        y = self.parameters.beta @ xt + residuals / spread
        w = self.scaled_loss.mass(partition) * spread**2
        clusters = partition.cluster_hashes(self.by_inner) if self.by_inner else None
        return Block(xt, y, w, np.arange(len(partition)), cluster=clusters, observations=partition.observations)

    def _hessian_weights(self, partition: Partition, residuals: Array) -> Array:
        """w·ψ′(u). Demeaning with these eliminates the inner effects from the Hessian."""
        values = self.scaled_loss.at(partition, residuals)
        mass = self.scaled_loss.mass(partition)
        hessian_weights = mass * values.psi_prime
        weights = mass * values.weight
        least_share = _LEAST_HESSIAN_SHARE if self.scaled_loss.is_smooth else 0.0
        is_flat = partition.level_sums(hessian_weights) <= least_share * partition.level_sums(weights)
        return np.where(partition.to_rows(is_flat), weights, hessian_weights) if is_flat.any() else hessian_weights


@dataclass(frozen=True)
class Within:
    """Runs jobs on the demeaned rows, and answers the inference's questions about the `AbsorbedEffects`."""

    rows: PanelRows
    demeaning: Demeaning
    inner: list[Array]
    """The effects of each partition's inner levels."""
    within_clusters: int
    """The degrees of freedom of the factors that are nested in a cluster dimension."""

    @property
    def free(self) -> int:
        """The degrees of freedom that the effects take."""
        return self.rows.free_effects

    @property
    def follow_by_least_squares(self) -> bool:
        """Whether the loss is smooth."""
        return self.demeaning.scaled_loss.is_smooth

    def run(self, jobs: list[Job[Any]]) -> list[Any]:
        """Each job's result on the demeaned rows, from one sweep."""
        return self.rows.panel.total(_run_jobs, (self.demeaning, jobs), self.inner).of_jobs

    def without(self, clusters: ClusterKeys, slot: int) -> OtherRows:
        """The sums outside one cluster, in the user's units."""
        panel = self.rows.panel
        products = panel.total(_products_without, (self.demeaning, Shape.of(panel), clusters, slot), self.inner)
        left = Reduced.of(products, FINE_TOLERANCE).left
        return OtherRows(left[:-1, :-1], left[:-1, -1])

    def refitted(self, places: Array, equations: Equations) -> tuple[Block, Equations]:
        """Fit the sampled rows at these places again. Returns them demeaned, and the equations at their fit."""
        is_chosen = np.zeros(len(self.rows.sample), bool)
        is_chosen[places] = True
        sample = self.rows.sample.where(is_chosen)
        has_others = sample.level_sums(sample.observations) > 1
        sample = sample.where(sample.to_rows(has_others)) if has_others.any() else sample

        whitening = equations.whitening
        scaled_loss = self.demeaning.scaled_loss._replace(loss=equations.loss, scale=equations.scale * whitening.scale)
        start = self.demeaning.parameters._replace(beta=whitening.to_user(equations.gamma))
        inner = level_medians(start.residuals(sample), sample.w, sample.starts)
        small = self.rows.panel.of_a_sample(sample, self.rows.local)
        fit = reweighted(small, scaled_loss, start, [inner], _TOLERANCE_OF_A_REFIT)
        inner, _ = fit.step.followed(sample, fit.inner[0])
        parameters = fit.step.parameters
        demeaning = Demeaning(scaled_loss, parameters, fit.reduced.outer[:-1], self.demeaning.by_inner)
        return demeaning.block(sample, inner), replace(equations, gamma=whitening.from_user(parameters.beta))


@dataclass
class _Results(Accumulator):
    of_jobs: list[Any]


def _run_jobs(work: tuple[Demeaning, list[Job[Any]]], partition: Partition, inner: Array) -> _Results:
    demeaning, jobs = work
    block = demeaning.block(partition, inner)
    return _Results([accumulated(job, block) for job in jobs])


def _products_without(work: tuple[Demeaning, Shape, ClusterKeys, int], partition: Partition, inner: Array) -> Products:
    demeaning, shape, clusters, slot = work
    residuals = demeaning.residuals(partition, inner)
    weights = demeaning.scaled_loss.weights(partition, residuals)
    is_elsewhere = clusters.slots_of(partition.cluster_hashes(demeaning.by_inner)) != slot
    return Products.of(partition, residuals, weights * is_elsewhere, shape)
