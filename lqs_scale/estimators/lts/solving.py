"""Least trimmed squares by search, at any number of rows."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimators.lts.trimming import best_trimmed, trimmed_newton_step
from lqs_scale.inference.scales import RankedResidual
from lqs_scale.kernels.draws import Stream
from lqs_scale.passes.moments import MomentsJob
from lqs_scale.passes.ranking import quantiles
from lqs_scale.passes.rows import RankedRows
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
    """The q-th absolute residual."""
    gram: Array
    """The cross-products of the rows in the sum, as in `Moments`."""


def by_search(rows: RankedRows) -> Estimate:
    """Concentration from many starts on the sample (Rousseeuw and Van Driessen, 2006), then Newton steps on all rows.

    These steps are not those of `search.newton`, which solve smooth estimating equations and stop by a standard error.
    A trimmed sum has neither: each step needs the exact q-th residual first, and the best of all steps is returned.
    """
    began = time.monotonic()
    problem = rows.whitening.problem(rows.problem)
    found = starts(rows, problem, _STARTS_EFFORT)
    rows.control.on_stage("Concentrating")
    start, best = best_trimmed(problem, found, rows.seed(Stream.TRIMMING), rows.threads, rows.control)
    trials = Trials.around(rows, rows.whitening, problem, best)
    versions = [rows.whitening.convert(start, trials.whitening), np.zeros(problem.p)]
    measured = _measure(trials, versions)

    for _ in range(0 if rows.complete else _NEWTON_STEPS):
        if rows.control.should_stop():
            break
        versions.append(trimmed_newton_step(trials.problem, versions[-1], measured[-1].gram, rows.n))
        measured += _measure(trials, versions[-1:])

    trials = trials.plus(Trial.of_search(versions, began)).scored([one.trimmed_sum for one in measured])
    winner = min(measured, key=lambda one: one.trimmed_sum)
    return replace(trials.estimate("search", sensitivity=0.0), spread=RankedResidual(rows.q, winner.largest))


def _measure(trials: Trials, gammas: list[Array]) -> list[_Measured]:
    """Each fit's trimmed sum Σ r²₍ᵢ₎ over i ≤ q on all rows, with its q-th residual and cross-products."""
    rows = trials.rows
    betas = [trials.user(gamma) for gamma in gammas]
    cutoffs = quantiles(rows, betas, rows.q)
    rounding = trials.rounding(gammas[-1]) / 4
    waiting = [
        rows.later(MomentsJob(trials.whitening, beta, cutoff * (1 + 1e-13) + rounding))
        for beta, cutoff in zip(betas, cutoffs, strict=True)
    ]
    measured = []
    for cutoff, deferred in zip(cutoffs, waiting, strict=True):
        moments = deferred.result()
        total = moments.gram[-1, -1] * trials.whitening.scale**2
        # Rows tied with the q-th count only up to q.
        if moments.kept != rows.q:
            total -= (moments.kept - rows.q) * cutoff**2
        measured.append(_Measured(max(float(total), 0.0), cutoff, moments.gram))
    return measured
