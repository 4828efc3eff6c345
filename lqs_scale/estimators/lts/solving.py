"""Least trimmed squares by search at any n, or by a MIP on few rows."""

import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import Bound, Estimate
from lqs_scale.estimators.lts.trimming import best_trimmed, trimmed_newton_step
from lqs_scale.inference.scales import RankedResidual
from lqs_scale.kernels.draws import Stream
from lqs_scale.mip.criterion import Criterion
from lqs_scale.passes.moments import MomentsJob
from lqs_scale.passes.ranking import quantiles
from lqs_scale.passes.rows import Rows
from lqs_scale.search.concentration import concentrated
from lqs_scale.search.starts import starts
from lqs_scale.search.trials import Trial, Trials

_STARTS_EFFORT = 3
"""LTS has no polish to rescue a poor start, so it takes more starts than LQS."""
_NEWTON_STEPS = 3
"""From a sample's optimum, further steps on all rows no longer move the trimmed sum's leading digits."""


class _Measured(NamedTuple):
    """One fit on all rows."""

    trimmed_sum: float
    largest: float
    """The q-th absolute residual, or infinity if nothing is trimmed."""
    gram: Array
    """The cross-products of the rows in the sum, as in `Moments`."""


def by_search(rows: Rows) -> Estimate:
    """Concentration from many starts on the sample, and then Newton steps on all rows."""
    began = time.monotonic()
    problem = rows.whitening.problem(rows.sample)
    found = starts(rows, problem, _STARTS_EFFORT) if rows.trims else [np.zeros(problem.p)]
    rows.control.on_stage("Concentrating")
    start, best = best_trimmed(problem, found, rows.seed(Stream.TRIMMING), rows.threads, rows.control)
    trials = Trials.around(rows, rows.whitening, problem, best)
    versions = [rows.whitening.convert(start, trials.whitening), np.zeros(problem.p)]
    measured = _measure(trials, versions)

    # Untrimmed, the problem is convex, and one step solves it.
    steps_left = _NEWTON_STEPS if rows.trims else 1
    if rows.complete:
        steps_left = 0
    while steps_left and not rows.control.should_stop():
        versions.append(trimmed_newton_step(trials.problem, versions[-1], measured[-1].gram, rows.n))
        measured += _measure(trials, versions[-1:])
        steps_left -= 1

    trials = trials.plus(Trial.of_search(versions, began)).scored([one.trimmed_sum for one in measured])
    estimate = trials.estimate("search", sensitivity=0.0, is_least_if_exact=rows.trims)
    if rows.trims:
        winner = min(measured, key=lambda one: one.trimmed_sum)
        return replace(estimate, spread=RankedResidual(rows.q, winner.largest))
    return estimate if steps_left else replace(estimate, bound=Bound(trials.objective))


def _measure(trials: Trials, gammas: list[Array]) -> list[_Measured]:
    rows = trials.rows
    betas = [trials.user(gamma) for gamma in gammas]
    edges = quantiles(rows, betas, rows.q) if rows.trims else [np.inf] * len(betas)
    rounding = trials.rounding(gammas[-1]) / 4
    waiting = [
        rows.later(MomentsJob(trials.whitening, beta, edge * (1 + 1e-13) + rounding))
        for beta, edge in zip(betas, edges, strict=True)
    ]
    measured = []
    for edge, deferred in zip(edges, waiting, strict=True):
        moments = deferred.result()
        total = moments.gram[-1, -1] * trials.whitening.scale**2
        # Rows tied with the q-th count only up to q.
        if moments.kept != rows.q:
            total -= (moments.kept - rows.q) * edge**2
        measured.append(_Measured(max(float(total), 0.0), edge, moments.gram))
    return measured


def by_mip(rows: Rows, settings: Settings) -> Estimate:
    """As an ordered estimator whose first q squares weigh 1."""
    from lqs_scale.estimators.ordered.solving import CONCENTRATION_STEPS, solve_ordered  # Its imports are slow.

    def weighting(settings: Settings, n: int, q: int) -> Criterion:
        return Criterion(np.zeros(n), (np.arange(n) < q).astype(float))

    # Tangents pin a minimum of squares only to the square root of their tolerance.
    estimate = solve_ordered(rows, settings, weighting, refine=partial(concentrated, steps=CONCENTRATION_STEPS))
    return replace(estimate, objective=estimate.objective._replace(is_least_if_exact=rows.trims))
