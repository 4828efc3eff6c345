"""The fit of a quantile, from `Rows` to an `Estimate`."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimation.estimate import Bound, Estimate, History, Objective
from lqs_scale.estimators.quantile.density import Density, density_at
from lqs_scale.estimators.quantile.far_rows import (
    far_places,
    rounding_of_rows,
    warn_of_far_rows,
    whitening_with_far_rows,
)
from lqs_scale.estimators.quantile.few_rows import PartsAhead, with_limits_of_few_rows
from lqs_scale.estimators.quantile.loss import total_loss
from lqs_scale.estimators.quantile.preprocessing import Optimum, Preprocessing, band_room, optimum_in_memory
from lqs_scale.estimators.quantile.simplex import Goal
from lqs_scale.inference.influence import Influence
from lqs_scale.kernels.draws import Stream
from lqs_scale.passes.rows import Rows

_NEGLIGIBLE = 1e-13
"""A coefficient that moves no sampled row by more, in spreads of the response, is 0 but for rounding."""
_MOST_WHITENINGS = 3
"""Rows that lie far beyond even the far ones take another."""


def solve_quantile(rows: Rows, tau: float) -> Estimate:
    """The optimum, the dual's bound, and what the errors need."""
    began = time.monotonic()
    rows.control.on_stage("Fitting the quantile")
    rows, found, influence = _with_far_rows_in_range(rows, tau)
    if rows.sample.stop[0]:
        # The kernels and the passes have read only the flag. This records why it was set.
        rows.control.should_stop()
    history = replace(History.of_one_search(found.loss, began), method="exact")
    objective = Objective(found.loss, sensitivity=rows.n, is_least_if_exact=False)
    estimate = Estimate(found.beta, rows.whitening, objective, history, Bound(found.bound.value), influence=influence)
    return estimate.times(rows.design.weights.unit)


def _with_far_rows_in_range(rows: Rows, tau: float) -> tuple[Rows, Optimum, Influence | None]:
    """The rows under a whitening that suits them all, their optimum, and its influence."""
    far_xt = rows.sample.xt[:, far_places(rows.whitening.rows(rows.sample.xt, rows.sample.y)[0])]
    given = rows
    for _ in range(_MOST_WHITENINGS):
        whitening = whitening_with_far_rows(given.whitening, rows.sample) if far_xt.size else rows.whitening
        rows = replace(rows, whitening=whitening or given.whitening)
        errors = _ErrorsAhead(rows, tau)
        found = optimum_of(rows, tau, errors.expect)
        if found.far_rows is None or whitening is None:
            break
        far_xt = found.far_rows.xt
        rows = replace(rows, sample=_joined(rows.sample, found.far_rows), wide=_joined(rows.wide, found.far_rows))
    if far_xt.size:
        warn_of_far_rows(given, far_xt)
    return rows, found, errors.influence(found.beta)


def _joined(sample: Sample, more: Block) -> Sample:
    xt = np.hstack([sample.xt, more.xt])
    return Sample.of(xt, np.append(sample.y, more.y), np.append(sample.w, more.w), sample.stop)


def optimum_of(rows: Rows, tau: float, on_candidate: Callable[[Array], None] = lambda beta: None) -> Optimum:
    """The exact optimum of all rows. The rows in memory are solved first, and if they are a sample, give the start."""
    p = rows.design.p
    goal = Goal.of(tau, p, rounding_of_rows(rows.whitening))
    seed = rows.seed(Stream.QUANTILE)
    vertex = optimum_in_memory(rows.whitening.sample(rows.sample), goal, seed)
    beta = _without_noise(rows, rows.whitening.to_user(vertex.gamma))
    if rows.complete:
        loss = total_loss(rows.sample.residuals(beta), rows.sample.w, tau)
        return Optimum(beta, loss, vertex.bound.times(rows.whitening.scale))
    w = rows.wide.w
    precision = w.sum() ** 2 / (w @ w)
    preprocessing = Preprocessing(
        rows.run, rows.whitening, rows.wide, precision, rows.count, band_room(p), goal, seed, on_candidate
    )
    return preprocessing.optimum(beta)


def _without_noise(rows: Rows, beta: Array) -> Array:
    """Tied responses often make a coefficient exactly 0, and it should read so."""
    largest = np.maximum(rows.sample.xt.max(axis=1), -rows.sample.xt.min(axis=1))
    return np.where(np.abs(beta) * largest <= _NEGLIGIBLE * rows.whitening.scale, 0.0, beta)


class _ErrorsAhead:
    """Lets the sums for the errors share the pass that checks a fit."""

    def __init__(self, rows: Rows, tau: float) -> None:
        self._rows = rows
        self._tau = tau
        self._parts = PartsAhead(rows)
        self._expected: Density | None = None

    def expect(self, beta: Array) -> None:
        found = density_at(self._rows, beta, self._tau)
        self._expected = found and found._replace(influence=found.influence.awaiting_sums(self._rows, False))

    def influence(self, beta: Array) -> Influence | None:
        found = self._expected
        if found is None or not np.array_equal(found.influence.beta, beta):
            found = density_at(self._rows, beta, self._tau)
        if found is None or found.influence.withheld:
            return found and found.influence
        return with_limits_of_few_rows(self._rows, found.influence, self._parts.result(), self._tau, found.in_bandwidth)
