"""The search for the LQS optimum of the sample: robust starts, independent runs, and last restarts from the best."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.lqs.search import random_bases
from lqs_scale.estimators.lqs.search.band import unlimited_band
from lqs_scale.estimators.lqs.search.polish import Refiner, polish, usual_seconds
from lqs_scale.estimators.lqs.search.runs import (
    EFFORT_OF_A_RUN,
    fits_exactly,
    independent_runs,
    ranked_distinct,
    runs_that_agree,
)
from lqs_scale.estimators.lqs.search.ties import tied_fits
from lqs_scale.kernels.draws import Stream
from lqs_scale.model.record import Agreement
from lqs_scale.passes.rows import RankedRows
from lqs_scale.passes.sampling import is_near_breakdown, shifted
from lqs_scale.search.concentration import concentrated
from lqs_scale.search.starts import starts
from lqs_scale.search.trials import Trial, Trials, made_feasible, origin

_LAST_RESTARTS_SHARE = 0.3
"""Of the usual budget, for the restarts from the best of several runs."""
_LAST_RESTARTS_SHARE_IF_AGREED = 0.02
"""That share where the runs agreed at once on few rows, so that next to nothing is left to find."""
_MOST_RUNS_IF_AGREED = 4
_FEW_ROWS_PER_TERM = 160
"""With more, the last restarts have narrower bands to work on, and are always worth their time."""
_MOST_LOCAL_OPTIMA = 6
"""The other local optima that are handed to the portfolio."""


class Searched(NamedTuple):
    """What the search found."""

    trials: Trials
    """In whitened coordinates whose origin is the first trial's polished fit."""
    agreement: Agreement | None = None
    local_optima: tuple[Array, ...] = ()
    """The other local optima that independent runs ended in, the best first."""


def cold_start(rows: RankedRows) -> Trials:
    """The start of the paper's method as printed: no trial, and whitened coordinates centred on least squares."""
    problem = rows.whitening.problem(rows.problem)
    least_squares = concentrated(problem._replace(q=problem.total), np.zeros(problem.p), 5)
    return Trials.around(rows, rows.whitening, problem, least_squares)


def rough_search(rows: RankedRows) -> Trials:
    """A few starts and one polish, for an exact search that will find the optimum by itself."""
    began = time.monotonic()
    problem = rows.whitening.problem(rows.problem)
    found = _with_tied_fits(rows, problem, starts(rows, problem, EFFORT_OF_A_RUN, central=problem.constraints.active))
    best = min(found, key=problem.objective)
    trials = Trials.around(rows, rows.whitening, problem, best)
    versions = [origin(trials.problem)]
    if not fits_exactly(rows, rows.whitening, problem, best):
        versions.append(polish(trials.problem, versions[0]))
    return trials.plus(Trial.of_search(versions, began))


def search(rows: RankedRows, polished: bool = True, effort: float = 1.0) -> Searched:
    """Search for the optimum of the sample, from robust starts.

    It gives one trial. If the sample cannot tell whether the best start covers q of all rows, it gives two: one for a
    slightly lower q, and one for a slightly higher.
    """
    began = time.monotonic()
    problem = rows.whitening.problem(rows.problem)
    found = starts(rows, problem, effort)
    lower = shifted(problem, -1)
    if rows.complete or not is_near_breakdown(problem, min(found, key=lower.objective)):
        return _search_from(rows, problem, found, polished, effort, began)

    trials = _search_from(rows.with_sample_q(lower.q), lower, found, polished, effort, began).trials
    began = time.monotonic()
    higher = shifted(problem, 1)
    found = found + starts(rows, higher, effort)
    other = _search_from(rows.with_sample_q(higher.q), higher, found, polished, effort, began).trials
    (second,) = other.items
    versions = tuple(trials.adopted(gamma, other.whitening) for gamma in second.versions)
    return Searched(replace(trials.plus(Trial(second.candidate, versions)), rows=rows))


def _with_tied_fits(rows: RankedRows, problem: Problem, found: list[Array]) -> list[Array]:
    return found + [made_feasible(problem, gamma) for gamma in tied_fits(rows, found)]


def _search_from(
    rows: RankedRows, problem: Problem, found: list[Array], polished: bool, effort: float, began: float
) -> Searched:
    """Polish the starts `found` into one trial. They and `problem` are in the coordinates of `rows.whitening`."""
    found = _with_tied_fits(rows, problem, found)
    versions = [min(found, key=problem.objective)]
    ends: list[Array] = []
    agreement = None
    if polished and not rows.control.should_stop():
        rows.control.on_stage("Polishing")
        ends = independent_runs(rows, problem, found, effort)
        best = _after_last_restarts(rows, problem, ends, effort)
        if effort >= 1 and _needs_random_bases(rows, problem, ends, best):
            seconds = effort * random_bases.usual_seconds(problem)
            best = random_bases.search_bases(
                problem, best, seconds, rows.seed(Stream.BASES), rows.threads, rows.control
            )
        # Under constraints the raw start may be a hair infeasible, and so score better than it should.
        if problem.constraints.active or problem.objective(best) < problem.objective(versions[0]):
            versions.append(best)
        agreement = Agreement(starts=len(ends), agreed=max(1, runs_that_agree(problem, ends, best)))

    trials = Trials.around(rows, rows.whitening, problem, versions[-1])
    earlier = [trials.adopted(gamma, rows.whitening) for gamma in versions[:-1]]
    local_optima = tuple(
        trials.adopted(gamma, rows.whitening) for gamma in ranked_distinct(problem, ends)[1 : 1 + _MOST_LOCAL_OPTIMA]
    )
    return Searched(trials.plus(Trial.of_search([*earlier, origin(trials.problem)], began)), agreement, local_optima)


def _needs_random_bases(rows: RankedRows, problem: Problem, ends: list[Array], best: Array) -> bool:
    runs_disagree = runs_that_agree(problem, ends, best) < max(2, len(ends) / 3)
    return random_bases.q_is_near_p(problem) and runs_disagree and not fits_exactly(rows, rows.whitening, problem, best)


def _after_last_restarts(rows: RankedRows, problem: Problem, ends: list[Array], effort: float) -> Array:
    if len(ends) == 1:
        share = 1.0
    elif len(ends) <= _MOST_RUNS_IF_AGREED and problem.n <= _FEW_ROWS_PER_TERM * problem.p:
        share = _LAST_RESTARTS_SHARE_IF_AGREED
    else:
        share = _LAST_RESTARTS_SHARE
    around = Trials.around(rows, rows.whitening, problem, min(ends, key=problem.objective))
    gamma = origin(around.problem)
    if not fits_exactly(rows, around.whitening, around.problem, gamma):
        # Narrow bands would fit a sample's noise; the band of all rows comes later.
        refiner = Refiner(rows.threads, rows.control, rows.seed(Stream.RESTARTS), narrowing=rows.complete)
        seconds = effort * usual_seconds(problem.n, problem.p) * share
        gamma = refiner.refine(unlimited_band(around.problem, gamma), gamma, seconds)
    return around.whitening.convert(gamma, rows.whitening)
