"""The fits of one quantile or several, from `Rows` to an `Estimate` of each. They share all passes."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Job
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimation.estimate import Bound, Estimate, History, Objective
from lqs_scale.estimators.quantile.errors_ahead import ErrorsAhead
from lqs_scale.estimators.quantile.far_rows import (
    far_places,
    rounding_of_rows,
    warn_of_far_rows,
    whitening_with_far_rows,
)
from lqs_scale.estimators.quantile.lockstep import in_lockstep
from lqs_scale.estimators.quantile.loss import total_loss
from lqs_scale.estimators.quantile.preprocessing import Optimum, Placing, Preprocessing, band_room, optima_in_memory
from lqs_scale.estimators.quantile.simplex import Goal
from lqs_scale.kernels.draws import Stream
from lqs_scale.passes.rows import Rows

_NEGLIGIBLE = 1e-13
"""A coefficient that moves no sampled row by more, in spreads of the response, is 0 but for rounding."""
_MOST_WHITENINGS = 3
"""Rows that lie far beyond even the far ones take another."""
_FEWEST_VALUES_FOR_THREADS = 20_000
_MOST_FULL_BANDS = 10
"""More bands share the room of so many."""


class Quantiles(NamedTuple):
    """The fits of the same rows, in rising order of τ."""

    estimates: list[Estimate]
    meat: Array | None = None
    """Σ w₂·(ψ ⊗ z)(ψ ⊗ z)ᵀ over the rows, with ψ the scores of all fits that have errors, if it was summed."""


def solve_quantiles(rows: Rows, taus: Sequence[float]) -> Quantiles:
    """Each optimum, its dual's bound, and what its errors need."""
    began = time.monotonic()
    rows.control.on_stage("Fitting the quantile" if len(taus) == 1 else f"Fitting {len(taus)} quantiles")
    rows, optima, errors = _with_far_rows_in_range(rows, taus)
    influences, meat = errors.at([found.beta for found in optima])
    if rows.sample.stop[0]:
        # The kernels and the passes have read only the flag. This records why it was set.
        rows.control.should_stop()
    estimates = []
    for found, influence in zip(optima, influences, strict=True):
        history = replace(History.of_one_search(found.loss, began), method="exact")
        objective = Objective(found.loss, sensitivity=rows.n, is_least_if_exact=False)
        bound = Bound(found.bound.value)
        estimate = Estimate(found.beta, rows.whitening, objective, history, bound, influence=influence)
        estimates.append(estimate.times(rows.design.weights.unit))
    return Quantiles(estimates, meat)


def _with_far_rows_in_range(rows: Rows, taus: Sequence[float]) -> tuple[Rows, list[Optimum], ErrorsAhead]:
    """The rows under a whitening that suits them all, their optima, and what has been summed for the errors."""
    far_xt = rows.sample.xt[:, far_places(rows.whitening.features(rows.sample.xt))]
    given = rows
    for _ in range(_MOST_WHITENINGS):
        whitening = whitening_with_far_rows(given.whitening, rows.sample) if far_xt.size else rows.whitening
        rows = replace(rows, whitening=whitening or given.whitening)
        errors = ErrorsAhead(rows, taus)
        optima = optima_of(rows, taus, errors.expect)
        far_rows = next((found.far_rows for found in optima if found.far_rows), None)
        if far_rows is None or whitening is None:
            break
        far_xt = far_rows.xt
        rows = replace(rows, sample=_joined(rows.sample, far_rows), wide=_joined(rows.wide, far_rows))
    if far_xt.size:
        warn_of_far_rows(given, far_xt)
    return rows, optima, errors


def _joined(sample: Sample, more: Block) -> Sample:
    xt = np.hstack([sample.xt, more.xt])
    return Sample.of(xt, np.append(sample.y, more.y), np.append(sample.w, more.w), sample.stop)


def optima_of(
    rows: Rows, taus: Sequence[float], before_checks: Callable[[list[Array]], None] = lambda betas: None
) -> list[Optimum]:
    """The exact optima of all rows. The rows in memory are solved first, and if they are a sample, give the starts."""
    sample = rows.sample
    whitening = rows.whitening
    rounding = rounding_of_rows(whitening)
    goals = [Goal.of(tau, sample.p, rounding) for tau in taus]
    seed = rows.seed(Stream.QUANTILE)
    each = partial(rows.threads.map, worthwhile=len(taus) > 1 and sample.xt.size >= _FEWEST_VALUES_FOR_THREADS)
    vertices = optima_in_memory(whitening.sample(sample), goals, seed, each)
    betas = _without_noise(rows, np.array([whitening.to_user(vertex.gamma) for vertex in vertices]))
    if rows.complete:
        return [
            Optimum(beta, total_loss(sample.residuals(beta), sample.w, tau), vertex.bound.times(whitening.scale))
            for beta, tau, vertex in zip(betas, taus, vertices, strict=True)
        ]
    w = rows.wide.w
    precision = w.sum() ** 2 / (w @ w)
    placing = Placing.of(whitening, rows.wide)
    room = band_room(sample.p) * min(_MOST_FULL_BANDS / len(taus), 1)
    all_rounds = [
        Preprocessing(whitening, placing, precision, rows.count, room, goal, seed).rounds(beta)
        for goal, beta in zip(goals, betas, strict=True)
    ]

    def run(jobs: list[Job[Any]]) -> list[Any]:
        waiting = list(map(rows.later, jobs))
        return [one.result() for one in waiting]

    return in_lockstep(all_rounds, run, each, before_checks)


def _without_noise(rows: Rows, betas: Array) -> Array:
    """Tied responses often make a coefficient exactly 0, and it should read so."""
    largest = np.maximum(rows.sample.xt.max(axis=1), -rows.sample.xt.min(axis=1))
    return np.where(np.abs(betas) * largest <= _NEGLIGIBLE * rows.whitening.scale, 0.0, betas)
