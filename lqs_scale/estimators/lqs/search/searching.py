"""The robust start and the polish, on the sample."""

import time
from dataclasses import replace

import numpy as np

from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.concentration import concentrate
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.sampling import on_an_edge, shifted
from lqs_scale.engine.starts import one_per_basin, starts
from lqs_scale.engine.trials import Trial, Trials, first_best
from lqs_scale.estimators.lqs.search.band import whole
from lqs_scale.estimators.lqs.search.polish import Refiner, anneal_seconds, polish, sweep, usual_seconds
from lqs_scale.kernels.draws import Stream
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.model.result import Candidate

_SAME = 1e-7
"""Starts whose objectives are this close, relatively, are one start."""
_HOPELESS = 2
"""The polish seldom halves an objective, so a start this many times worse than the best is dropped."""
_SHARE_FOR_STARTS = 1 / 4
"""Of the budget, for polishing rival starts. The rest goes to restarts from the best of them."""


def least_squares(rows: Rows) -> Trials:
    """The cold start of the paper's pipeline as printed: no trial, and a basis round least squares."""
    problem, gamma = rows.basis.problem(rows.sample), np.zeros((1, rows.design.p))
    concentrate(problem._replace(q=problem.total), gamma, 5)
    return Trials.around(rows, rows.basis, problem, gamma[0])


def search(rows: Rows, options: Options, effort: float = 1.0) -> Trials:
    """Trials in a basis whose origin is the first one's polished coefficients.

    If the sample cannot tell whether the best start covers q, there is one trial for each answer.
    """
    began, first = time.monotonic(), rows.basis.problem(rows.sample)
    found, low, high = starts(rows, first, effort), shifted(first, -1), shifted(first, 1)
    if rows.complete or not on_an_edge(first, min(found, key=low.objective)):
        return _polished(rows, options, first, found, effort, began)
    trials, began = _polished(rows.with_sample_q(low.q), options, low, found, effort, began), time.monotonic()
    other = _polished(rows.with_sample_q(high.q), options, high, found + starts(rows, high, effort), effort, began)
    versions = (_feasible(trials.problem, other.basis.convert(g, trials.basis)) for g in other.items[0].versions)
    return replace(trials.plus(Trial(other.items[0].candidate, tuple(versions))), rows=rows)


def _polished(rows: Rows, options: Options, first: Problem, found: list[Array], effort: float, began: float) -> Trials:
    values = np.array([first.objective(gamma) for gamma in found])
    order = np.argsort(values, kind="stable")
    order = order[np.diff(values[order], prepend=-1) > _SAME * values[order]]
    trials, versions = Trials.around(rows, rows.basis, first, found[order[0]]), [np.zeros(first.p)]
    if options.polish and not rows.control.should_stop():
        rows.control.on_stage("Polishing")
        problem, basis = trials.problem, trials.basis
        budget = effort * usual_seconds(problem.n, problem.p)
        affordable = max(1, int(budget * _SHARE_FOR_STARTS / anneal_seconds(problem.n, problem.p)))
        rivals = [rows.basis.convert(found[k], basis) for k in order if values[k] <= _HOPELESS * values.min()]
        rivals = one_per_basin(problem, rivals, affordable)
        polished = rows.threads.map(lambda gamma: polish(problem, _feasible(problem, gamma)), rivals, problem.n > 500)
        gamma = polished[first_best([problem.objective(gamma) for gamma in polished])]
        gamma = sweep(problem, gamma, rows.level_shifts(basis))
        # Narrow bands would fit a sample's noise; the band of all rows comes later.
        refiner = Refiner(rows.threads, rows.control, rows.seed(Stream.RESTARTS), narrowing=rows.complete)
        gamma = refiner.refine(whole(problem, gamma), gamma, budget)
        if problem.side.active or problem.objective(gamma) < problem.objective(versions[0]):
            trials = Trials.around(rows, rows.basis, first, basis.convert(gamma, rows.basis))
            versions = [basis.convert(versions[0], trials.basis), np.zeros(first.p)]
    candidate = Candidate(source="search", seconds=time.monotonic() - began)
    return trials.plus(Trial(candidate, tuple(_feasible(trials.problem, gamma) for gamma in versions)))


def _feasible(problem: Problem, gamma: Array) -> Array:
    """A change of basis can magnify what was within the tolerance of the constraints."""
    moved = nearest_feasible(problem.side, gamma)
    return gamma if moved is None else moved
