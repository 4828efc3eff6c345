"""Least squares with absorbed factors: the within estimator (Frisch and Waugh, 1933; Lovell, 1963)."""

import math
import time

from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import NO_BOUND, Bound, Estimate, History, Objective
from lqs_scale.estimators.ls.loss import SquaredLoss
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.scales import Scales
from lqs_scale.panels.levels_kernel import level_means
from lqs_scale.panels.panel import FittedEffects, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows


def within_estimate(rows: PanelRows) -> Estimate:
    """The objective is the sum of squares."""
    began = time.monotonic()
    rows.control.on_stage("Solving least squares")
    panel = rows.panel
    parameters, reduced = rows.least_squares()
    inner, sums = zip(*panel.sweep(_inner_effects_and_squares, parameters), strict=True)

    squares = sum(sums)
    noise = math.sqrt(squares / rows.degrees_of_freedom)
    scale = noise if noise > rows.rounding(parameters) else 0.0
    whitening = rows.whitening(parameters.beta, scale)
    influence = None
    if scale:
        influence = Influence.of(whitening, parameters.beta, SquaredLoss(), scale, efficiency=1.0)
        influence = influence.having_converged(reduced.solved, "fit of the panel")
    objective = squares * rows.design.weights.unit
    return Estimate(
        parameters.beta,
        whitening,
        Objective(objective),
        History.of_one_search(objective, began),
        Bound(objective) if reduced.solved else NO_BOUND,
        spread=Scales(scale, scale),
        influence=influence,
        effects=FittedEffects(parameters.outer, list(inner), reduced.outer[:-1]),
    )


def _inner_effects_and_squares(parameters: Parameters, partition: Partition, _: None) -> tuple[Array, float]:
    """Each inner level's mean residual, and Σ w·r² about those."""
    residuals = parameters.residuals(partition)
    inner = level_means(residuals, partition.mass, partition.starts)
    return inner, float(partition.mass @ (residuals - partition.to_rows(inner)) ** 2)
