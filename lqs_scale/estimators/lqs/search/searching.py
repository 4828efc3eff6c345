"""The robust start and the polish, on the sample."""

import math
import time
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.concentration import concentrate
from lqs_scale.engine.rounding import rounding_level
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.sampling import on_an_edge, shifted
from lqs_scale.engine.starts import one_per_basin, starts
from lqs_scale.engine.trials import Trial, Trials, first_best
from lqs_scale.estimators.lqs.search.band import whole
from lqs_scale.estimators.lqs.search.polish import Refiner, anneal_seconds, polish, sweep, usual_seconds
from lqs_scale.estimators.lqs.search.ties import tied_fits
from lqs_scale.kernels.draws import Stream, substream
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.model.result import Agreement, Candidate
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.threads import Threads

_SAME = 1e-7
"""Starts whose objectives are this close, relatively, are one start."""
_HOPELESS = 2
"""The polish seldom halves an objective, so a start this many times worse than the best is dropped."""
_SHARE_FOR_STARTS = 1 / 4
"""Of the budget, for polishing rival starts. The rest goes to restarts from the best of them."""
_LANES, _AGREE, _AGREEING, _EXACT = 2, 3, 2e-3, 1e-13
"""Runs go two at a time, whatever the threads, until so many end within this share of the best."""
_ROWS_FOR_BANDS = 160
"""Per coefficient. From here on the last restarts have narrower bands to work on."""
_MANY_ROWS = 500
"""Per coefficient. With more, local optima differ in their fourth digit, and two runs are evidence enough."""
_RUN_SHARE, _LAST_SHARE, _PATIENCE, _LEAST_PATIENCE = 0.1, 0.3, 3, 1.5
"""In usual budgets: one run's restarts, the last ones from the best run, and all runs; and their least seconds."""
_FIRST_SHARE, _FIRST_RESTARTS, _GROWTH = 0.02, 1.5, 1.5
"""The first runs get at most this share of the usual budget and so many restarts a coefficient; later ones more."""
_FEW_TERMS = 5
"""With so few coefficients two runs will do too."""
_AGREEING_SHARE = 1 / 3
"""Of all runs. Where fewer agree the optima are many, and the one that is easiest to reach is seldom the best."""
_RUN_DESCENTS, _START_SECONDS, _RUN_EFFORT = 4, 0.008, 0.15
"""What a run costs besides its restarts, and the effort of its own starts."""
_LONG_DESCENT = 0.03
"""Seconds for one polish, from which there is a single run."""
_CHOICES, _MOST_RIVALS = 6, 6
"""The starts that a run may keep to, and the other optima that are handed to the portfolio."""
_LONG_RUN = 100
"""Restarts from which a run changes its basis halfway."""


def least_squares(rows: Rows) -> Trials:
    """The cold start of the paper's pipeline as printed: no trial, and a basis round least squares."""
    problem, gamma = rows.basis.problem(rows.sample), np.zeros((1, rows.design.p))
    concentrate(problem._replace(q=problem.total), gamma, 5)
    return Trials.around(rows, rows.basis, problem, gamma[0])


def glance(rows: Rows) -> Trials:
    """A few starts and one polish, for an exact search that will find the optimum by itself."""
    began, first = time.monotonic(), rows.basis.problem(rows.sample)
    found = starts(rows, first, _RUN_EFFORT, central=first.side.active)
    found += [_feasible(first, gamma) for gamma in tied_fits(rows, rows.basis, found)]
    trials = Trials.around(rows, rows.basis, first, best := min(found, key=first.objective))
    versions = [_feasible(trials.problem, np.zeros(first.p))]
    if not _is_exact(rows, first, best):
        versions.append(polish(trials.problem, versions[0]))
    return trials.plus(Trial(Candidate(source="search", seconds=time.monotonic() - began), tuple(versions)))


class Found(NamedTuple):
    trials: Trials
    """In a basis whose origin is the first one's polished coefficients."""
    agreement: Agreement | None = None
    rivals: tuple[Array, ...] = ()
    """The other local optima that independent starts ended in, the best first."""


def search(rows: Rows, options: Options, effort: float = 1.0) -> Found:
    """If the sample cannot tell whether the best start covers q, there is one trial for each answer."""
    began, first = time.monotonic(), rows.basis.problem(rows.sample)
    found, low, high = starts(rows, first, effort), shifted(first, -1), shifted(first, 1)
    if rows.complete or not on_an_edge(first, min(found, key=low.objective)):
        return _searched(rows, options, first, found, effort, began)
    trials, began = _searched(rows.with_sample_q(low.q), options, low, found, effort, began).trials, time.monotonic()
    other = _searched(
        rows.with_sample_q(high.q), options, high, found + starts(rows, high, effort), effort, began
    ).trials
    versions = (_feasible(trials.problem, other.basis.convert(g, trials.basis)) for g in other.items[0].versions)
    return Found(replace(trials.plus(Trial(other.items[0].candidate, tuple(versions))), rows=rows))


def _searched(rows: Rows, options: Options, first: Problem, found: list[Array], effort: float, began: float) -> Found:
    found = found + [_feasible(first, gamma) for gamma in tied_fits(rows, rows.basis, found)]
    versions, ends, agreement = [min(found, key=first.objective)], [], None
    if options.polish and not rows.control.should_stop():
        rows.control.on_stage("Polishing")
        ends = _independent_runs(rows, first, found, effort)
        # Narrow bands would fit a sample's noise; the band of all rows comes later.
        refiner = Refiner(rows.threads, rows.control, rows.seed(Stream.RESTARTS), narrowing=rows.complete)
        best, budget = min(ends, key=first.objective), effort * usual_seconds(first.n, first.p)
        # Where runs agreed at once on few rows, there is next to nothing left to find.
        share = (
            1
            if len(ends) == 1
            else _LAST_SHARE
            if len(ends) > 2 * _LANES or first.n > _ROWS_FOR_BANDS * first.p
            else _FIRST_SHARE
        )
        around = Trials.around(rows, rows.basis, first, best)
        gamma = _feasible(around.problem, np.zeros(first.p))
        if around.problem.objective(gamma) * around.basis.scale > around.rounding(gamma):
            gamma = refiner.refine(whole(around.problem, gamma), gamma, budget * share)
        best = around.basis.convert(gamma, rows.basis)
        versions += [best] * (first.side.active or first.objective(best) < first.objective(versions[0]))
        agreement = Agreement(starts=len(ends), agreed=max(1, _agreeing(first, ends, first.objective(best))))
    trials = Trials.around(rows, rows.basis, first, versions[-1])

    def moved(gammas: list[Array]) -> list[Array]:
        return [_feasible(trials.problem, rows.basis.convert(gamma, trials.basis)) for gamma in gammas]

    ends.sort(key=first.objective)
    distinct = [b for a, b in pairwise(ends) if first.objective(b) > first.objective(a) * (1 + _SAME)]
    trial = Trial(
        Candidate(source="search", seconds=time.monotonic() - began),
        (*moved(versions[:-1]), _feasible(trials.problem, np.zeros(first.p))),
    )
    return Found(trials.plus(trial), agreement, tuple(moved(distinct[:_MOST_RIVALS])))


def _independent_runs(rows: Rows, first: Problem, found: list[Array], effort: float) -> list[Array]:
    """The end of each run. They go on until enough of them agree on the best, or the work is spent."""
    usual, descent = usual_seconds(first.n, first.p), anneal_seconds(first.n, first.p)
    # A sample's optimum is only a start for the passes, and a second run on very large data would double the time.
    if not rows.complete or descent > _LONG_DESCENT or effort < 1:
        return [_run(rows, first, found, 0.0 if effort < 1 else usual * _RUN_SHARE, 0)]
    alone, ends = replace(rows.runtimes, local=InProcess(Threads(1))), list[Array]()
    plain = first.n > _MANY_ROWS * first.p or first.p <= _FEW_TERMS
    needed = math.ceil((_AGREE - plain) * math.sqrt(effort))

    def run(number: int, seconds: float) -> Array:
        own = replace(rows, root_seed=substream(rows.root_seed, Stream.RUNS, number), runtimes=alone)
        return _run(own, first, starts(own, first, _RUN_EFFORT, central=False) if number else found, seconds, number)

    # Runs begin short, since most tables need no more, and lengthen for as long as they disagree.
    seconds = effort * min(usual * _FIRST_SHARE, _FIRST_RESTARTS * first.p * descent)
    left = effort * max(_PATIENCE * usual, _LEAST_PATIENCE)
    while left > 0 and not (ends and rows.control.should_stop()):
        ends += rows.threads.map(partial(run, seconds=seconds), range(len(ends), len(ends) + _LANES))
        best = min(ends, key=first.objective)
        agreed = _agreeing(first, ends, first.objective(best))
        if agreed >= max(needed, _AGREEING_SHARE * len(ends)) or _is_exact(rows, first, best):
            break
        left -= _LANES * (seconds + _RUN_DESCENTS * descent + _START_SECONDS)
        seconds = min(seconds * _GROWTH, max(seconds, usual * _RUN_SHARE))
    return ends


def _is_exact(rows: Rows, first: Problem, gamma: Array) -> bool:
    return first.objective(gamma) * rows.basis.scale <= rounding_level(rows.sample, rows.basis.to_user(gamma))


def _agreeing(first: Problem, ends: list[Array], best: float) -> int:
    return sum(first.objective(end) <= best * (1 + _AGREEING) + _EXACT for end in ends)


def _run(rows: Rows, first: Problem, found: list[Array], seconds: float, number: int) -> Array:
    """Polish the most promising starts, and restart from the best. Starts and result are in the rows' basis."""
    values = np.array([first.objective(gamma) for gamma in found])
    order = np.argsort(values, kind="stable")
    order = order[np.diff(values[order], prepend=-1) > _SAME * values[order]]
    if _is_exact(rows, first, found[order[0]]):
        return found[order[0]]
    # A start's objective says little about where it will end, so some runs keep to a start that is not their best.
    order = order[number // 2 % min(len(order), _CHOICES) :][:1] if number % 2 else order
    around = Trials.around(rows, rows.basis, first, found[order[0]])
    problem, basis = around.problem, around.basis
    rivals = [rows.basis.convert(found[k], basis) for k in order if values[k] <= _HOPELESS * values[order[0]]]
    rivals = one_per_basin(
        problem, rivals, max(1, int(seconds * _SHARE_FOR_STARTS / anneal_seconds(problem.n, problem.p)))
    )
    polished = rows.threads.map(lambda gamma: polish(problem, _feasible(problem, gamma)), rivals, problem.n > 500)
    gamma = polished[first_best([problem.objective(gamma) for gamma in polished])]
    gamma = sweep(problem, gamma, rows.level_shifts(basis))
    # The covered rows have changed, and with them the directions in which the fit is free to move.
    for stage in range(stages := 1 + (seconds > _LONG_RUN * anneal_seconds(problem.n, problem.p))):
        if stage:
            around = Trials.around(rows, basis, problem, gamma)
            problem, basis, gamma = around.problem, around.basis, _feasible(around.problem, np.zeros(first.p))
        refiner = Refiner(rows.threads, rows.control, rows.seed(Stream.RESTARTS) + stage, narrowing=False)
        gamma = refiner.refine(whole(problem, gamma), gamma, seconds / stages)
    return basis.convert(gamma, rows.basis)


def _feasible(problem: Problem, gamma: Array) -> Array:
    """A change of basis can magnify what was within the tolerance of the constraints."""
    moved = nearest_feasible(problem.side, gamma)
    return gamma if moved is None else moved
