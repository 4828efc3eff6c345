"""The fit of a quantile with absorbed factors: the optimum of the same model with a dummy for every level.

The effects are seldom unique. The slopes and the outer effects are those at which the interior point method ends, which
lie in the middle of all optima. Each inner effect is then the quantile of its level's residuals, or the midpoint if a
whole interval is that quantile.
"""

import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import Bound, Estimate, History, Objective
from lqs_scale.estimators.quantile.loss import total_loss
from lqs_scale.estimators.quantile.panel_errors import Residuals, panel_influence
from lqs_scale.estimators.quantile.panel_path import path_end
from lqs_scale.estimators.quantile.working_panel import loss_weights, typical_size, working_panel
from lqs_scale.inference.scales import Scales
from lqs_scale.panels.centres import level_quantiles
from lqs_scale.panels.panel import FittedEffects, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows

_MOST_OUTER_LEVELS = 5000
"""Each step factorises a square of this size. Its weights differ too widely for conjugate gradients."""
_TOLERANCE = 1e-11
"""The share of the loss that the gap may be."""
_MOST_RESIDUALS = 100_000
"""About so many set the bandwidth."""


def solve_quantile_panel(rows: PanelRows, tau: float) -> Estimate:
    """The optimum, the dual's bound, and what the errors need."""
    began = time.monotonic()
    _require_few_outer_levels(rows)
    typical = typical_size(rows.sample)
    with working_panel(rows) as working:
        end = path_end(working.panel, tau, typical, _TOLERANCE)
    parameters = working.in_user_units(end.parameters)
    found = rows.panel.total(_measured, _Final(parameters, tau, 1 + rows.counts.rows // _MOST_RESIDUALS))
    inner = found.inner.arrays
    residuals = Residuals(found.residuals.joined(), found.w.joined(), typical)
    effects = FittedEffects(parameters.outer, inner, rows.structure.reduced.outer[:-1])
    influence, effects = panel_influence(rows, tau, parameters, effects, residuals)
    noise = influence.noise if influence else 0.0
    estimate = Estimate(
        parameters.beta,
        influence.equations.whitening if influence else rows.whitening(parameters.beta, 0.0),
        Objective(found.loss, sensitivity=rows.counts.weight, is_least_if_exact=True),
        replace(History.of_one_search(found.loss, began), method="exact"),
        Bound(end.bound.value),
        spread=Scales(noise, noise),
        influence=influence and influence.having_converged(end.converged, "fit of the panel"),
        effects=effects,
    )
    return estimate.times(rows.design.weights.unit)


def _require_few_outer_levels(rows: PanelRows) -> None:
    if rows.panel.outer_levels > _MOST_OUTER_LEVELS:
        raise InputError(
            f"under a quantile, the absorbed factors besides the largest may have {_MOST_OUTER_LEVELS} levels in all, "
            f"and these have {rows.panel.outer_levels}; absorb coarser ones, or use {option('estimator', 'huber')}"
        )


class _Final(NamedTuple):
    parameters: Parameters
    tau: float
    spacing: int


@dataclass
class _Measured(Accumulator):
    loss: float
    inner: ArrayBuffer
    """An array for each partition."""
    residuals: ArrayBuffer = field(default_factory=ArrayBuffer)
    w: ArrayBuffer = field(default_factory=ArrayBuffer)
    """The residuals and the weights of some rows."""


def _measured(final: _Final, partition: Partition, _: None) -> _Measured:
    weights = loss_weights(partition)
    residuals: Array = final.parameters.residuals(partition)
    inner = level_quantiles(residuals, weights, partition.starts, final.tau)
    residuals -= partition.to_rows(inner)
    some = np.random.default_rng(0).random(len(partition)) < 1 / final.spacing
    return _Measured(
        total_loss(residuals, weights, final.tau),
        ArrayBuffer([inner]),
        ArrayBuffer([(residuals * partition.root_precision)[some]]),
        ArrayBuffer([partition.w[some]]),
    )
