"""The M estimate of a panel under any loss, from a start and at a scale that outliers cannot drag."""

import math
import time
from dataclasses import replace

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import Estimate, History, Objective
from lqs_scale.estimators.mm.bisquare import Bisquare
from lqs_scale.estimators.mm.implosion import unimploded
from lqs_scale.estimators.mm.nearby_optima import nearby_optima
from lqs_scale.estimators.mm.panel_start import Start, Starts, robust_starts
from lqs_scale.estimators.mm.solving import MMInfluence
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.loss import Loss
from lqs_scale.inference.scales import Scales
from lqs_scale.panels.irls import PanelFit, PendingStep
from lqs_scale.panels.own_scales import OwnScales
from lqs_scale.panels.panel import FittedEffects
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows
from lqs_scale.panels.sample import for_a_start

_TOLERANCE = 1e-5
"""Reweighting ends when a step of β moves the fitted values by this many scales,"""
_MOST_TOLERANCE = 0.01
"""which must also be under this share of a standard error."""


def panel_mm_estimate(rows: PanelRows, efficiency: float) -> Estimate:
    """The M estimate under the bisquare. Its objective is the mean loss as a share of the loss's ceiling."""
    began = time.monotonic()
    starts = _starts(rows)
    loss = Bisquare.with_efficiency(efficiency)
    best = starts.best
    if not best.scale:
        return _exact(rows, best, began)
    fit = _descended(rows, loss, best)
    estimate = _estimate(rows, efficiency, fit, began).times(1 / loss.ceiling)
    assert estimate.influence is not None
    others = [_descended(rows, loss, other).step.parameters.beta for other in starts.others]
    influence = replace(estimate.influence, other_optima=(*others, *nearby_optima(rows, loss, best, fit)))
    return replace(estimate, influence=MMInfluence(**vars(influence), s_scale=best.scale, unguarded=None))


def panel_m_estimate(rows: PanelRows, loss: Loss, efficiency: float) -> Estimate:
    """The M estimate under a convex loss. That rejects no row, and so all levels share one scale."""
    began = time.monotonic()
    starts = _starts(rows)
    start = starts.best._replace(scale=unimploded(rows, loss, starts.pooled_scale), own_scales=OwnScales())
    if not start.scale:
        return _exact(rows, start, began)
    return _estimate(rows, efficiency, _descended(rows, loss, start), began)


def _starts(rows: PanelRows) -> Starts:
    sample = for_a_start(rows.sample)
    if len(sample) <= len(sample.keys):
        raise InputError(
            f"no level has two rows that differ, so there is no robust scale; use {option('estimator', 'ls')}"
        )
    return robust_starts(rows, sample)


def _estimate(rows: PanelRows, efficiency: float, fit: PanelFit, began: float) -> Estimate:
    """The fit minimises Σ w·ρ(r/(f·s·√(1 − 1/T))) over the slopes and all effects. The objective is the mean loss.

    T is the number of rows in the row's inner level, s the S scale of the differences within those levels (Bramati
    and Croux, 2007; Aquaro and Čížek, 2013), and f the factor of a level that has its own scale.
    """
    loss, scale, own_scales, _ = fit.step.scaled_loss
    inner, losses = zip(*rows.panel.sweep(_inner_effects_and_loss, fit.step, fit.inner), strict=True)
    beta, outer = fit.step.parameters
    objective = sum(losses) / rows.counts.weight
    whitening = rows.whitening(beta, scale)
    influence = Influence.of(whitening, beta, loss, scale, efficiency)
    return Estimate(
        beta,
        whitening,
        Objective(objective),
        History.of_one_search(objective, began),
        spread=Scales(scale, scale),
        influence=influence.having_converged(fit.converged, "fit of the panel"),
        effects=FittedEffects(outer, list(inner), fit.reduced.outer[:-1], own_scales, rows.slopes_of_least_squares()),
    )


def _descended(rows: PanelRows, loss: Loss, start: Start) -> PanelFit:
    tolerance = min(_TOLERANCE * math.sqrt(rows.counts.weight), _MOST_TOLERANCE)
    return start.descended(rows.panel, loss, tolerance)


def _exact(rows: PanelRows, start: Start, began: float) -> Estimate:
    """Over half the differences are 0, so the start is the fit."""
    beta, outer = start.parameters
    inner = list(rows.panel.sweep(Start.inner_effects, start))
    return Estimate(
        beta,
        rows.whitening(beta, 0.0),
        Objective(0.0),
        History.of_one_search(0.0, began),
        spread=Scales(0.0, 0.0),
        effects=FittedEffects(
            outer, inner, rows.structure.reduced.outer[:-1], least_squares=rows.slopes_of_least_squares()
        ),
    )


def _inner_effects_and_loss(step: PendingStep, partition: Partition, inner: Array) -> tuple[Array, float]:
    """The partition's effects after the last step, and its Σ w·ρ."""
    inner, residuals = step.followed(partition, inner)
    return inner, float(step.scaled_loss.losses(partition, residuals).sum())
