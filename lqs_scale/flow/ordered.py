"""Ordered estimators, solved exactly by an LP or a MIP."""

import math

import numpy as np

from lqs_scale import solvers
from lqs_scale.core.criteria import Criterion, criterion
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.flow.mips import BOX, as_trial, origin, record_bound, require_success, solve_all
from lqs_scale.flow.searching import centred_on, starts
from lqs_scale.flow.study import Study
from lqs_scale.flow.trials import Progress
from lqs_scale.formulations.ordered import MOST_ROWS, most_rows
from lqs_scale.formulations.regression import Instance
from lqs_scale.formulations.solving import MipJob
from lqs_scale.search.concentration import concentrate

_AUTO_NODES = 2000


def fit_ordered(study: Study) -> Progress:
    options, weights = study.options, _checked_criterion(study)
    solver = solvers.choose(options.solver)
    first = study.frame.problem(study.sample)
    rows = study.sample.repeated()

    def value(beta: Array) -> float:
        return weights.value(rows.residuals(beta))

    kept = first._replace(q=float(max(weights.kept, first.p + 1)))
    guesses = np.array(starts(study, kept, 1) if options.warm_start else [np.zeros(first.p)])
    concentrate(kept, guesses, 20 * options.warm_start)
    progress = centred_on(study, first, min(guesses, key=lambda gamma: value(study.frame.to_user(gamma))), "mip")

    scale, start = progress.frame.scale, origin(progress.problem)
    unit = float(max(np.abs(weights.linear).max() * scale, weights.square.max() * scale**2))
    scaled = Criterion(weights.linear * scale / unit, weights.square * scale**2 / unit)
    box = math.inf if weights.convex else options.box or BOX
    limited = options.method == "auto" and options.node_limit is None and options.time_limit is None
    instance = Instance(progress.problem.repeated(), start, box, criterion=scaled)
    job = MipJob("ordered", instance, solver, options.warm_start, _AUTO_NODES if limited else options.node_limit)
    outcomes = solve_all(study, study.runtimes.pick(), [job])
    trials = [as_trial(job, outcomes[0], unit, "mip", None)]
    require_success(progress, trials, mips_are_the_point=True)
    if trials[0].versions and options.estimator in ("lts", "ls"):
        # Tangents pin a minimum of squares only to the square root of their tolerance.
        exact = np.array(trials[0].versions)
        concentrate(progress.problem, exact, 20)
        trials[0].versions.append(exact[0])
    if np.cumsum(weights.linear[::-1]).min() < 0:
        progress.lower_bound = -1e300
    progress.sensitivity = float(np.abs(weights.linear).sum())
    record_bound(progress, trials, outcomes)
    progress.trials += trials
    progress.score(lambda betas: [value(beta) for beta in betas])
    return progress


def _checked_criterion(study: Study) -> Criterion:
    name = study.options.estimator
    if study.sample.weight_unit < 1:
        raise InputError(f"{name} weighs residuals by their rank, so it needs whole weights; round them")
    # Past every limit, a shorter λ of the same shape still tells which one applies.
    n = int(study.n) if name == "custom" or study.n <= MOST_ROWS else MOST_ROWS
    weights = criterion(study.options, n, math.ceil(study.q * n / study.n))
    limit = most_rows(weights)
    if study.n <= limit and study.complete:
        return weights
    raise InputError(
        f"{name} is solved exactly, which takes at most {limit} rows, not {study.n:.15g}; "
        f"fit a sample, or use lqs or lts with {option('method', 'auto')}, which take any size"
    )
