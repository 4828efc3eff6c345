"""Least trimmed squares by search at any n, or by a MIP on few rows."""

import time
from dataclasses import replace

import numpy as np

from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.concentration import concentrate
from lqs_scale.engine.mip.criterion import Criterion
from lqs_scale.engine.ranking import quantiles
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.solution import Bound, Solution
from lqs_scale.engine.starts import starts
from lqs_scale.engine.trials import Trial, Trials
from lqs_scale.estimators.lts.trimming import best_trimmed, newton_step
from lqs_scale.inference.sums import MomentsJob
from lqs_scale.kernels.draws import Stream
from lqs_scale.model.result import Candidate

_EFFORT = 3
"""LTS has no polish to rescue a poor start, so it takes more starts than LQS."""
_NEWTON_STEPS = 3
"""From a sample's optimum, further steps on all rows no longer move the trimmed sum's leading digits."""


def by_search(rows: Rows) -> Solution:
    began, first, trims = time.monotonic(), rows.basis.problem(rows.sample), rows.q < rows.n
    found = starts(rows, first, _EFFORT) if trims else [np.zeros(first.p)]
    rows.control.on_stage("Concentrating")
    start, best = best_trimmed(first, found, rows.seed(Stream.TRIMMING), rows.threads, rows.control)
    trials = Trials.around(rows, rows.basis, first, best)
    versions = [rows.basis.convert(start, trials.basis), np.zeros(first.p)]
    measured = _measure(trials, versions)
    steps = 0 if rows.complete else _NEWTON_STEPS if trims else 1
    while steps and not rows.control.should_stop():
        versions.append(newton_step(trials.problem, versions[-1], measured[-1][2], rows.n))
        measured, steps = measured + _measure(trials, versions[-1:]), steps - 1
    sums, edges, _ = zip(*measured, strict=True)
    trial = Trial(Candidate(source="search", seconds=time.monotonic() - began), tuple(versions))
    trials = trials.plus(trial).scored(sums)
    if not trims and not steps:
        # Untrimmed, the problem is convex, and the last step solved it.
        trials = replace(trials, bound=Bound(trials.objective))
    return trials.solution(
        "search", sensitivity=0.0, quantile=edges[np.argmin(sums)], exact_is_optimal=trims, is_weighted_sum=True
    )


def _measure(trials: Trials, gammas: list[Array]) -> list[tuple[float, float, Array]]:
    """Of each fit on all rows: the trimmed sum, the q-th residual, and the cross-products of the rows in the sum."""
    rows, betas, measured = trials.rows, [trials.user(gamma) for gamma in gammas], []
    edges = quantiles(rows, betas, rows.q) if rows.q < rows.n else [np.inf] * len(betas)
    reach = np.multiply(edges, 1 + 1e-13) + trials.rounding(gammas[-1]) / 4
    tallies = rows.run(*(MomentsJob(trials.basis, *fit, np.zeros(0, int)) for fit in zip(betas, reach, strict=True)))
    for edge, tally in zip(edges, tallies, strict=True):
        # Rows tied with the q-th count only up to q.
        extra, gram = tally.sums["counts"][0, -1] - rows.q, tally.sums["gram"]
        total = gram[-1, -1] * trials.basis.scale**2 - (extra * edge**2 if extra else 0)
        measured.append((max(float(total), 0.0), edge, gram))
    return measured


def by_mip(rows: Rows, options: Options) -> Solution:
    from lqs_scale.estimators.ordered.solving import STEPS, solve_ordered  # It imports scipy, which is slow.

    def refine(problem: Problem, gamma: Array) -> Array:
        # Tangents pin a minimum of squares only to the square root of their tolerance.
        concentrate(problem, exact := np.array([gamma]), STEPS)
        return exact[0]

    solution = solve_ordered(rows, options, lambda _, n, q: Criterion(np.zeros(n), 1.0 * (np.arange(n) < q)), refine)
    return replace(solution, exact_is_optimal=rows.q < rows.n, is_weighted_sum=True)
