"""The M estimate of a panel at a fixed scale, by iteratively reweighted least squares on the features and all effects.

This loop is not that of `search.irls`, because its rows may lie on other machines and its unknowns number millions.
Each step is one sweep, in which every partition eliminates its own effects and only sums travel.
"""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.loss import Loss, LossValues
from lqs_scale.panels.levels_kernel import level_means
from lqs_scale.panels.normal_equations import STEP_TOLERANCE, Products, Reduced, Shape
from lqs_scale.panels.own_scales import OwnScales
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition

_MOST_STEPS = 300
_CONVERGED_BELOW = 0.02
"""A fit whose last step was under this share of a standard error counts as converged."""


class ScaledLoss(NamedTuple):
    """A loss at a scale, which is wider by some factor f in some levels."""

    loss: Loss
    scale: float
    own_scales: OwnScales = OwnScales()
    is_smooth: bool = True
    """False for a quantile's loss, whose effects pass through a row each, and do not shrink the others' residuals."""

    def spread(self, partition: Partition) -> Array:
        """f·√(1 − 1/T) for each row, since the effect of a level of T rows shrinks their residuals so much."""
        if not self.is_smooth:
            return np.ones(len(partition)) / partition.root_precision
        if self.own_scales.widens:
            return partition.residual_spread * self.own_scales.of_rows(partition)
        return partition.residual_spread

    def mass(self, partition: Partition) -> Array:
        """Each row's weight where its residual is 0."""
        own = self.own_scales
        if not own.widens:
            return partition.mass
        return partition.remembered(own, lambda: partition.mass * own.weights(partition) / own.of_rows(partition) ** 2)

    def at(self, partition: Partition, residuals: Array) -> LossValues:
        """The loss at each residual, over the scale and the row's spread."""
        return self.loss.at(residuals / (self.scale * self.spread(partition)))

    def losses(self, partition: Partition, residuals: Array) -> Array:
        """Each row's w·ρ."""
        w = partition.w * self.own_scales.weights(partition) if self.own_scales.widens else partition.w
        return w * self.at(partition, residuals).rho

    def weights(self, partition: Partition, residuals: Array) -> Array:
        """Each row's weight in the next step."""
        return self.mass(partition) * self.at(partition, residuals).weight


class PendingStep(NamedTuple):
    """A step that the inner effects have yet to follow. Each partition takes it when it is next visited."""

    scaled_loss: ScaledLoss
    before: Parameters
    parameters: Parameters

    def followed(self, partition: Partition, inner: Array) -> tuple[Array, Array]:
        """The partition's inner effects under `parameters`, given those under `before`; and its residuals."""
        residuals = self.parameters.residuals(partition)
        if self.before is not self.parameters:
            old_effects = partition.to_rows(inner)
            old = self.before.residuals(partition) - old_effects
            weights = self.scaled_loss.weights(partition, old)
            # Of two rows neither is the outlier, and a level whose rows are all rejected must still move along.
            is_plain = partition.is_even_pair | (partition.level_sums(weights) == 0)
            if is_plain.any():
                weights = np.where(partition.to_rows(is_plain), partition.mass, weights)
            inner = inner + level_means(residuals - old_effects, weights, partition.starts)
        return inner, residuals - partition.to_rows(inner)


class PanelFit(NamedTuple):
    """Where the reweighting ended."""

    step: PendingStep
    inner: list[Array]
    """Each partition's effects, before the last step."""
    reduced: Reduced
    """The equations of the last step."""
    converged: bool
    steps: int


def reweighted(
    panel: Panel, scaled_loss: ScaledLoss, parameters: Parameters, inner: list[Array], tolerance: float
) -> PanelFit:
    """Take steps until two in a row move β by less than `tolerance` standard errors."""
    step = PendingStep(scaled_loss, parameters, parameters)
    shape = Shape.of(panel)
    guess = None
    lengths = [math.inf]
    while True:
        panel.control.on_stage(f"Reweighting, step {len(lengths)}")
        products, inner = _sweep(panel, step, shape, inner)
        reduced = Reduced.of(products, STEP_TOLERANCE, guess)
        guess = reduced.outer[:-1]
        of_beta, of_outer = reduced.step()
        step = PendingStep(scaled_loss, step.parameters, step.parameters.moved(of_beta, of_outer))
        lengths.append(math.sqrt(abs(of_beta @ reduced.left[:-1, :-1] @ of_beta)) / scaled_loss.scale)
        is_over = max(lengths[-2:]) < tolerance or len(lengths) > _MOST_STEPS
        if is_over or panel.control.should_stop():
            converged = reduced.solved and lengths[-1] < _CONVERGED_BELOW
            return PanelFit(step, inner, reduced, converged, len(lengths) - 1)


def _sweep(panel: Panel, step: PendingStep, shape: Shape, inner: list[Array]) -> tuple[Products, list[Array]]:
    """The partitions' products are added up as they come, since each may be large."""
    found = panel.sweep(_products, (step, shape), inner)
    total, first = next(found)
    followed = [first]
    for products, effects in found:
        total += products
        followed.append(effects)
    return total, followed


def _products(work: tuple[PendingStep, Shape], partition: Partition, inner: Array) -> tuple[Products, Array]:
    step, shape = work
    inner, residuals = step.followed(partition, inner)
    return Products.of(partition, residuals, step.scaled_loss.weights(partition, residuals), shape), inner
