"""The M estimate of a panel at a fixed scale, by reweighted least squares on the features and all effects."""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.loss import Loss, LossValues
from lqs_scale.panels.levels_kernel import level_means
from lqs_scale.panels.normal_equations import Products, Reduced, Shape
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition

_MOST_STEPS = 300
_CONVERGED_BELOW = 0.02
"""A fit whose last step was under this share of a standard error counts as converged."""


class Weighing(NamedTuple):
    """A loss at a scale."""

    loss: Loss
    scale: float

    @property
    def is_squares(self) -> bool:
        """Whether the weights do not depend on the residuals."""
        return self.loss.c == math.inf

    def at(self, partition: Partition, residuals: Array) -> LossValues:
        """A level's effect shrinks its residuals, the more the fewer they are, and they are judged accordingly."""
        return self.loss.at(residuals / (self.scale * partition.residual_spread))

    def weights(self, partition: Partition, residuals: Array) -> Array:
        """Each row's weight in the next step."""
        return partition.mass if self.is_squares else partition.mass * self.at(partition, residuals).weight


class Moving(NamedTuple):
    """A step that the inner effects have yet to follow. Each partition takes it when it is next visited."""

    weighing: Weighing
    before: Parameters
    parameters: Parameters

    def followed(self, partition: Partition, inner: Array) -> tuple[Array, Array]:
        """The partition's inner effects under `parameters`, given those under `before`; and its residuals."""
        residuals = self.parameters.residuals(partition)
        if self.weighing.is_squares:
            inner = level_means(residuals, partition.mass, partition.starts)
        elif self.before is not self.parameters:
            old_effects = partition.to_rows(inner)
            old = self.before.residuals(partition) - old_effects
            weights = self.weighing.weights(partition, old)
            # Of two rows neither is the outlier, and a level whose rows are all rejected must still move along.
            is_plain = (partition.sizes == 2) | (partition.level_sums(weights) == 0)
            if is_plain.any():
                weights = np.where(partition.to_rows(is_plain), partition.mass, weights)
            inner = inner + level_means(residuals - old_effects, weights, partition.starts)
        return inner, residuals - partition.to_rows(inner)


class PanelFit(NamedTuple):
    """Where the reweighting ended."""

    moving: Moving
    inner: list[Array]
    """Each partition's effects, before the last step."""
    reduced: Reduced
    """The equations of the last step."""
    converged: bool
    steps: int


def reweighted(
    panel: Panel, weighing: Weighing, parameters: Parameters, inner: list[Array], at_rest: float
) -> PanelFit:
    """Take steps until two in a row move β by less than `at_rest` standard errors. Least squares takes one."""
    moving = Moving(weighing, parameters, parameters)
    shape = Shape.of(panel)
    tolerance = 1e-10 if weighing.is_squares else 1e-6
    guess = None
    lengths = [math.inf]
    while True:
        panel.control.on_stage(f"Reweighting, step {len(lengths)}")
        products, inner = _sweep(panel, moving, shape, inner)
        reduced = Reduced.of(products, tolerance, guess)
        guess = reduced.outer[:-1]
        of_beta, of_outer = reduced.step()
        moving = Moving(
            weighing,
            moving.parameters,
            Parameters(moving.parameters.beta + of_beta, moving.parameters.outer + of_outer),
        )
        lengths.append(math.sqrt(abs(of_beta @ reduced.left[:-1, :-1] @ of_beta)) / weighing.scale)
        is_over = weighing.is_squares or max(lengths[-2:]) < at_rest or len(lengths) > _MOST_STEPS
        if is_over or panel.control.should_stop():
            converged = reduced.solved and (weighing.is_squares or lengths[-1] < _CONVERGED_BELOW)
            return PanelFit(moving, inner, reduced, converged, len(lengths) - 1)


def _sweep(panel: Panel, moving: Moving, shape: Shape, inner: list[Array]) -> tuple[Products, list[Array]]:
    """The partitions' products are added up as they come, since each may be large."""
    found = panel.sweep(_products, (moving, shape), inner)
    total, first = next(found)
    followed = [first]
    for products, effects in found:
        total += products
        followed.append(effects)
    return total, followed


def _products(work: tuple[Moving, Shape], partition: Partition, inner: Array) -> tuple[Products, Array]:
    moving, shape = work
    inner, residuals = moving.followed(partition, inner)
    return Products.of(partition, residuals, moving.weighing.weights(partition, residuals), shape), inner
