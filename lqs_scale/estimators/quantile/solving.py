"""The fit of a quantile, from `Rows` to an `Estimate`."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import Bound, Estimate, History, Objective
from lqs_scale.estimators.quantile.density import influence_at
from lqs_scale.estimators.quantile.loss import total_loss
from lqs_scale.estimators.quantile.preprocessing import Optimum, Preprocessing, band_room, optimum_in_memory
from lqs_scale.estimators.quantile.simplex import Goal
from lqs_scale.inference.influence import Influence
from lqs_scale.kernels.draws import Stream
from lqs_scale.passes.rows import Rows

_NEGLIGIBLE = 1e-13
"""A coefficient that moves no sampled row by more, in spreads of the response, is 0 but for rounding."""


def solve_quantile(rows: Rows, tau: float) -> Estimate:
    """The optimum, the dual's bound, and what the errors need."""
    began = time.monotonic()
    rows.control.on_stage("Fitting the quantile")
    errors = _ErrorsAhead(rows, tau)
    found = optimum_of(rows, tau, errors.expect)
    history = replace(History.of_one_search(found.loss, began), method="exact")
    objective = Objective(found.loss, sensitivity=rows.n, is_least_if_exact=False)
    influence = errors.influence(found.beta)
    estimate = Estimate(found.beta, rows.whitening, objective, history, Bound(found.bound), influence=influence)
    return estimate.times(rows.design.weights.unit)


def optimum_of(rows: Rows, tau: float, on_candidate: Callable[[Array], None] = lambda beta: None) -> Optimum:
    """The exact optimum of all rows. The rows in memory are solved first, and if they are a sample, give the start."""
    p = rows.design.p
    # The factors have no rational ratio, so they tell apart any two optima of rounded data.
    # They weigh the whitened coefficients, so the choice does not depend on the features' units and origins.
    goal = Goal(tau, 2 ** -(np.arange(p) / p))
    seed = rows.seed(Stream.QUANTILE)
    vertex = optimum_in_memory(rows.whitening.sample(rows.sample), goal, seed)
    beta = _without_noise(rows, rows.whitening.to_user(vertex.gamma))
    if rows.complete:
        loss = total_loss(rows.sample.residuals(beta), rows.sample.w, tau)
        return Optimum(beta, loss, vertex.bound * rows.whitening.scale)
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
        self._expected: Influence | None = None

    def expect(self, beta: Array) -> None:
        found = influence_at(self._rows, beta, self._tau)
        self._expected = found and found.awaiting_sums(self._rows, small_sample=False)

    def influence(self, beta: Array) -> Influence | None:
        if self._expected is not None and np.array_equal(self._expected.beta, beta):
            return self._expected
        return influence_at(self._rows, beta, self._tau)
