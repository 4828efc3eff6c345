"""Steps 2 and 5: the robust start and the polish, on the sample."""

import time
from dataclasses import replace

import numpy as np

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array, Problem
from lqs_scale.core.result import Candidate
from lqs_scale.flow.study import Study
from lqs_scale.flow.trials import Progress, Trial
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.search.band import whole
from lqs_scale.search.concentration import concentrate
from lqs_scale.search.frame import rounding_level
from lqs_scale.search.polish import Refiner, anneal_seconds, first_best, polish, sweep, usual_seconds
from lqs_scale.search.sampling import on_an_edge, shifted
from lqs_scale.search.start import one_per_basin, robust_starts


def starts(study: Study, problem: Problem, effort: float) -> list[Array]:
    study.control.on_stage("Finding a robust start")
    count = int(300 * effort * min(1, (60 / problem.p) ** 3))
    found = robust_starts(problem, study.frame, study.seed(1), count, study.threads)
    if not found:
        raise InputError("no coefficients were found that satisfy the constraints; relax or drop one")
    return found


def centred_on(study: Study, problem: Problem, gamma: Array, method: str) -> Progress:
    """A fit under way in a frame whose origin is γ, which is given in the study's own frame."""
    floor = 1000 * rounding_level(study.sample, study.frame.to_user(gamma))
    frame = study.frame.around(problem, gamma, floor)
    return Progress(study, frame, frame.problem(study.sample), method)


def least_squares(study: Study, method: str) -> Progress:
    """The cold start of the paper's pipeline as printed: no trial, and a frame round least squares."""
    problem, gamma = study.frame.problem(study.sample), np.zeros((1, study.design.p))
    concentrate(problem._replace(q=problem.total), gamma, 5)
    return centred_on(study, problem, gamma[0], method)


def search(study: Study, method: str, effort: float = 1.0) -> Progress:
    """A fit whose frame has the first trial's polished coefficients at the origin.

    If the sample cannot tell whether the best start covers q, there is one trial for each answer.
    """
    began, first = time.monotonic(), study.frame.problem(study.sample)
    found = starts(study, first, min(effort, 4))
    low = shifted(first, -3)
    if study.complete or not on_an_edge(first, min(found, key=low.objective)):
        return _polished(study, first, found, method, effort, began)
    progress = _polished(replace(study, sample=study.sample._replace(q=low.q)), low, found, method, effort, began)
    began, high = time.monotonic(), shifted(first, 3)
    found += starts(study, high, min(effort, 4))
    other = _polished(replace(study, sample=study.sample._replace(q=high.q)), high, found, method, effort, began)
    versions = [other.frame.convert(gamma, progress.frame) for gamma in other.trials[0].versions]
    progress.trials.append(Trial(other.trials[0].candidate, [_feasible(progress.problem, gamma) for gamma in versions]))
    return replace(progress, study=study)


def _polished(study: Study, first: Problem, found: list[Array], method: str, effort: float, began: float) -> Progress:
    options = study.options
    values = np.array([first.objective(gamma) for gamma in found])
    order = np.argsort(values, kind="stable")
    order = order[np.diff(values[order], prepend=-1) > 1e-7 * values[order]]
    progress = centred_on(study, first, found[order[0]], method)
    versions = [np.zeros(first.p)]
    if options.polish and not study.control.should_stop():
        study.control.on_stage("Polishing")
        problem, frame = progress.problem, progress.frame
        budget = effort * usual_seconds(problem.n, problem.p)
        affordable = max(1, int(budget / 4 / anneal_seconds(problem.n, problem.p)))
        rivals = [study.frame.convert(found[k], frame) for k in order if values[k] <= 2 * values.min()]
        rivals = one_per_basin(problem, rivals, affordable)
        polished = study.threads.map(lambda gamma: polish(problem, _feasible(problem, gamma)), rivals, problem.n > 500)
        gamma = polished[first_best([problem.objective(gamma) for gamma in polished])]
        gamma = sweep(problem, gamma, _level_shifts(progress))
        # Narrow bands would fit a sample's noise; the band of all rows comes later.
        refiner = Refiner(study.threads, study.control, study.seed(2), narrowing=study.complete)
        gamma = refiner.refine(whole(problem, gamma), gamma, budget)
        if problem.side.active or problem.objective(gamma) < problem.objective(versions[0]):
            progress = centred_on(study, first, frame.convert(gamma, study.frame), method)
            versions = [frame.convert(versions[0], progress.frame), np.zeros(first.p)]
    versions = [_feasible(progress.problem, gamma) for gamma in versions]
    progress.trials.append(Trial(Candidate(source="search", seconds=time.monotonic() - began), versions))
    return progress


def _feasible(problem: Problem, gamma: Array) -> Array:
    """A change of frame can magnify what was within the tolerance of the constraints."""
    moved = nearest_feasible(problem.side, gamma)
    return gamma if moved is None else moved


def _level_shifts(progress: Progress) -> list[Array]:
    """Directions that move the fit of one level, or of one value of a 0/1 feature, and nothing else."""
    design, indicators = progress.study.design, progress.study.indicators()
    units = np.eye(design.p)
    shifts = list(units[indicators])
    for feature in design.features if design.intercept and len(indicators) else ():
        terms = range(design.p)[design.span(feature)]
        if terms and terms[0] in indicators:
            shifts.append(units[0] - units[terms].sum(axis=0))
    return list(np.linalg.solve(progress.frame.matrix, np.array(shifts).T).T) if shifts else []
