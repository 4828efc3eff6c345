"""Independent runs of the search. They go on until enough of them agree on the best fit, or the work is spent.

Budgets are in estimated seconds, and shares are of `usual_seconds`.
Fits are in the coordinates of `rows.whitening`.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from lqs_scale.core.problem import Array, Problem, spaced
from lqs_scale.estimators.lqs.search.band import unlimited_band
from lqs_scale.estimators.lqs.search.polish import Refiner, anneal_seconds, coordinate_search, polish, usual_seconds
from lqs_scale.kernels.draws import Stream, substream
from lqs_scale.numerics.rounding import is_exact
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.rows import RankedRows
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.threads import Threads
from lqs_scale.search.starts import distinct_order, starts
from lqs_scale.search.trials import Trials, best_of, made_feasible, origin

EFFORT_OF_A_RUN = 0.15
"""The effort that each run spends on its own starts."""
_RUNS_AT_ONCE = 2
"""Whatever the threads, so that the result does not depend on them."""
_SLOWEST_POLISH_SECONDS = 0.03
"""Where one polish takes longer, there is a single run."""

_AGREE_WITHIN = 2e-3
"""Runs agree if they end within this share of the best objective."""
_AGREE_WITHIN_IF_EXACT = 1e-13
"""In working units."""
_FEWEST_AGREEING_RUNS = 3
_LEAST_AGREEING_SHARE = 1 / 3
"""Of all runs. Where fewer agree the optima are many, and the one that is easiest to reach is seldom the best."""
_EASY_FROM_ROWS_PER_TERM = 500
_EASY_UP_TO_TERMS = 5
"""With so many rows or so few coefficients the local optima hardly differ, and one run fewer need agree."""

_ALL_RUNS_SHARE = 3
_LEAST_SECONDS_FOR_ALL_RUNS = 1.5
_FIRST_RUNS_SHARE = 0.02
_FIRST_RESTARTS_PER_TERM = 1.5
"""The first runs get the lesser of these two budgets, since most tables need no more."""
_RUN_GROWTH = 1.5
_LONGEST_RUN_SHARE = 0.1
"""While runs disagree they lengthen by that factor, up to this share."""
_POLISHES_PER_RUN = 4
_SECONDS_FOR_STARTS = 0.008
"""These two are what a run costs besides its restarts."""

_SAME_OPTIMUM_WITHIN = 1e-7
"""Fits whose objectives are this close, relatively, are one fit."""
_HOPELESS_RATIO = 2
"""The polish seldom halves an objective, so a start this many times worse than the best is dropped."""
_SHARE_FOR_POLISHING_STARTS = 1 / 4
"""Of a run's budget, for polishing several starts. The rest goes to restarts from the best of them."""
_MOST_SINGLE_STARTS = 6
"""Every second run keeps to one start, and those take turns among the best so many."""
_REWHITEN_FROM_RESTARTS = 100
"""A run with so many restarts whitens the covered rows again halfway."""


def independent_runs(rows: RankedRows, problem: Problem, found: list[Array], effort: float) -> list[Array]:
    """The end of each run. The first begins from the starts `found`, and the others from their own."""
    usual = usual_seconds(problem.n, problem.p)
    one_polish = anneal_seconds(problem.n, problem.p)
    if effort < 1:
        return [_run(rows, problem, found, 0.0, 0)]
    # A sample's optimum is only a start for the passes, and a second run on very large data would double the time.
    if not rows.complete or one_polish > _SLOWEST_POLISH_SECONDS:
        return [_run(rows, problem, found, usual * _LONGEST_RUN_SHARE, 0)]

    one_thread = replace(rows.runtimes, local=InProcess(Threads(1)))

    def run(number: int, seconds: float) -> Array:
        own = replace(rows, root_seed=substream(rows.root_seed, Stream.RUNS, number), runtimes=one_thread)
        own_starts = starts(own, problem, EFFORT_OF_A_RUN, central=False) if number else found
        return _run(own, problem, own_starts, seconds, number)

    ends: list[Array] = []
    seconds = effort * min(usual * _FIRST_RUNS_SHARE, _FIRST_RESTARTS_PER_TERM * problem.p * one_polish)
    seconds_left = effort * max(_ALL_RUNS_SHARE * usual, _LEAST_SECONDS_FOR_ALL_RUNS)
    while seconds_left > 0 and not (ends and rows.control.should_stop()):
        ends += rows.threads.map(partial(run, seconds=seconds), range(len(ends), len(ends) + _RUNS_AT_ONCE))
        best = min(ends, key=problem.objective)
        needed = max(_fewest_agreeing(problem, effort), _LEAST_AGREEING_SHARE * len(ends))
        if runs_that_agree(problem, ends, best) >= needed or fits_exactly(rows, rows.whitening, problem, best):
            break
        seconds_left -= _RUNS_AT_ONCE * (seconds + _POLISHES_PER_RUN * one_polish + _SECONDS_FOR_STARTS)
        seconds = min(seconds * _RUN_GROWTH, max(seconds, usual * _LONGEST_RUN_SHARE))
    return ends


def _fewest_agreeing(problem: Problem, effort: float) -> int:
    is_easy = problem.n > _EASY_FROM_ROWS_PER_TERM * problem.p or problem.p <= _EASY_UP_TO_TERMS
    runs = _FEWEST_AGREEING_RUNS - 1 if is_easy else _FEWEST_AGREEING_RUNS
    return math.ceil(runs * math.sqrt(effort))


def runs_that_agree(problem: Problem, ends: list[Array], best: Array) -> int:
    """How many of the runs ended about as well as the best fit."""
    limit = problem.objective(best) * (1 + _AGREE_WITHIN) + _AGREE_WITHIN_IF_EXACT
    return sum(problem.objective(end) <= limit for end in ends)


def fits_exactly(rows: RankedRows, whitening: Whitening, problem: Problem, gamma: Array) -> bool:
    """Whether γ's objective is 0 but for rounding. γ and the problem are in the coordinates of `whitening`."""
    return is_exact(rows.problem, whitening.to_user(gamma), problem.objective(gamma) * whitening.scale)


def ranked_distinct(problem: Problem, gammas: list[Array]) -> list[Array]:
    """One fit for each distinct objective, the best first."""
    values = np.array([problem.objective(gamma) for gamma in gammas])
    return [gammas[k] for k in distinct_order(values, _SAME_OPTIMUM_WITHIN)]


def _run(rows: RankedRows, problem: Problem, found: list[Array], seconds: float, number: int) -> Array:
    """Polish the most promising starts, and restart from the best of them."""
    ranked = ranked_distinct(problem, found) or found
    if fits_exactly(rows, rows.whitening, problem, ranked[0]):
        return ranked[0]
    # A start's objective says little about where it will end, so some runs keep to a start that is not their best.
    if number % 2:
        ranked = [ranked[number // 2 % min(len(ranked), _MOST_SINGLE_STARTS)]]
    hopeless = _HOPELESS_RATIO * problem.objective(ranked[0])
    around = Trials.around(rows, rows.whitening, problem, ranked[0])
    hopeful = [
        rows.whitening.convert(gamma, around.whitening) for gamma in ranked if problem.objective(gamma) <= hopeless
    ]
    gamma = _best_polished(around, hopeful, seconds * _SHARE_FOR_POLISHING_STARTS)
    gamma = coordinate_search(around.problem, gamma, rows.level_shifts(around.whitening))

    stages = 2 if seconds > _REWHITEN_FROM_RESTARTS * anneal_seconds(problem.n, problem.p) else 1
    for stage in range(stages):
        if stage:
            # The covered rows have changed, and with them the directions in which the fit is free to move.
            around = Trials.around(rows, around.whitening, around.problem, gamma)
            gamma = origin(around.problem)
        refiner = Refiner(rows.threads, rows.control, rows.seed(Stream.RESTARTS) + stage, narrowing=False)
        gamma = refiner.refine(unlimited_band(around.problem, gamma), gamma, seconds / stages)
    return around.whitening.convert(gamma, rows.whitening)


def _best_polished(around: Trials, ranked: list[Array], seconds: float) -> Array:
    problem = around.problem
    affordable = max(1, int(seconds / anneal_seconds(problem.n, problem.p)))
    chosen = [made_feasible(problem, gamma) for gamma in _one_per_basin(problem, ranked, affordable)]
    return best_of(problem, around.rows.threads.map(partial(polish, problem), chosen, problem.n > 500))


def _one_per_basin(problem: Problem, ranked: list[Array], at_least: int) -> list[Array]:
    """The first of each group of similar fits, topped up with the next best.

    No basin may be crowded out by many copies of another. A fit is in a new basin if, against each earlier one, over
    a tenth of the rows that it covers have residuals that differ by half the objective.
    """
    some = problem.take(np.arange(problem.n)[spaced(problem.n, 2000)])
    residuals = [some.residuals(gamma) for gamma in ranked]
    objective = problem.objective(ranked[0])
    firsts: list[int] = []
    for k, own in enumerate(residuals):
        covered = np.abs(own) <= objective
        differing = [(np.abs(own - residuals[j])[covered] > 0.5 * objective).sum() for j in firsts]
        if all(count > 0.1 * covered.sum() for count in differing):
            firsts.append(k)
    others = [k for k in range(len(ranked)) if k not in firsts]
    return [ranked[k] for k in sorted(firsts + others[: max(0, at_least - len(firsts))])]
