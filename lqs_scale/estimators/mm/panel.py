"""The M estimate of a panel under any loss, from a start and at a scale that outliers cannot drag."""

import math
import time
from dataclasses import replace

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import Estimate, History, Objective
from lqs_scale.estimators.mm.bisquare import Bisquare
from lqs_scale.estimators.mm.panel_start import Start, robust_start
from lqs_scale.estimators.mm.solving import MMInfluence
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.loss import Loss
from lqs_scale.inference.scales import Scales
from lqs_scale.panels.irls import PendingStep, ScaledLoss, reweighted
from lqs_scale.panels.panel import FittedEffects
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows

_TOLERANCE = 1e-6
"""Reweighting ends when a step of β moves the fitted values by this many scales,"""
_MOST_TOLERANCE = 0.005
"""which must also be under this share of a standard error."""


def panel_mm_estimate(rows: PanelRows, efficiency: float) -> Estimate:
    """The M estimate under the bisquare. Its objective is the mean loss as a share of the loss's ceiling."""
    loss = Bisquare.with_efficiency(efficiency)
    estimate = panel_m_estimate(rows, loss, efficiency).times(1 / loss.ceiling)
    influence = estimate.influence
    return replace(
        estimate, influence=influence and MMInfluence(**vars(influence), s_scale=influence.scale, unguarded=None)
    )


def panel_m_estimate(rows: PanelRows, loss: Loss, efficiency: float) -> Estimate:
    """Minimise Σ w·ρ(r/(s·√(1 − 1/T))) over the slopes and all effects. The objective is the mean of that loss.

    T is the number of rows in the row's inner level, and s the S scale of the differences within those levels
    (Bramati and Croux, 2007; Aquaro and Čížek, 2013).
    """
    began = time.monotonic()
    if len(rows.sample) <= len(rows.sample.keys):
        raise InputError(
            f"no level has two rows that differ, so there is no robust scale; use {option('estimator', 'ls')}"
        )
    panel = rows.panel
    start = robust_start(rows)
    inner = list(panel.sweep(Start.inner_effects, start))
    if not start.scale:
        return _exact(rows, start, inner, began)

    tolerance = min(_TOLERANCE * math.sqrt(rows.counts.weight), _MOST_TOLERANCE)
    fit = reweighted(panel, ScaledLoss(loss, start.scale), start.parameters, inner, tolerance)
    final_inner, losses = zip(*panel.sweep(_inner_effects_and_loss, fit.step, fit.inner), strict=True)
    beta, outer = fit.step.parameters
    objective = sum(losses) / rows.counts.weight
    whitening = rows.whitening(beta, start.scale)
    influence = Influence.of(whitening, beta, loss, start.scale, efficiency)
    return Estimate(
        beta,
        whitening,
        Objective(objective),
        History.of_one_search(objective, began),
        spread=Scales(start.scale, start.scale),
        influence=influence.having_converged(fit.converged, "fit of the panel"),
        effects=FittedEffects(outer, list(final_inner), fit.reduced.outer[:-1]),
    )


def _exact(rows: PanelRows, start: Start, inner: list[Array], began: float) -> Estimate:
    """Over half the differences are 0, so the start is the fit."""
    beta, outer = start.parameters
    return Estimate(
        beta,
        rows.whitening(beta, 0.0),
        Objective(0.0),
        History.of_one_search(0.0, began),
        spread=Scales(0.0, 0.0),
        effects=FittedEffects(outer, inner, rows.structure.reduced.outer[:-1]),
    )


def _inner_effects_and_loss(step: PendingStep, partition: Partition, inner: Array) -> tuple[Array, float]:
    """The partition's effects after the last step, and its Σ w·ρ."""
    inner, residuals = step.followed(partition, inner)
    return inner, float(partition.w @ step.scaled_loss.at(partition, residuals).rho)
