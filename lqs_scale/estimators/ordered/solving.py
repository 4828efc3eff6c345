"""Ordered estimators, solved exactly by an LP or a MIP."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimation.estimate import Bound, Estimate
from lqs_scale.estimators.ordered.formulation import MOST_ROWS, build, most_rows
from lqs_scale.estimators.ordered.weights import Weighting
from lqs_scale.mip.criterion import Criterion
from lqs_scale.mip.regression import Instance
from lqs_scale.mip.running import admitted, as_trial, best_bound, run_mips
from lqs_scale.mip.solving import DEFAULT_BOX, NO_FLOOR, MipJob
from lqs_scale.passes.rows import RankedRows
from lqs_scale.search.concentration import concentrate
from lqs_scale.search.starts import starts
from lqs_scale.search.trials import Trials, origin
from lqs_scale.solvers.backends import choose_solver

_DEFAULT_NODE_LIMIT = 2000
"""With no limit given, the automatic method stops after some seconds' worth of nodes."""
CONCENTRATION_STEPS = 20
"""A fit near its optimum needs only a few."""


def solve_ordered(
    rows: RankedRows, settings: Settings, weighting: Weighting, refine: Callable[[Problem, Array], Array] | None = None
) -> Estimate:
    """Minimise the criterion that `weighting` gives. `refine` makes a better version of the solver's answer."""
    criterion = _checked_criterion(rows, settings, weighting)
    problem = rows.whitening.problem(rows.problem)
    trimmed = problem._replace(q=float(max(criterion.kept, problem.p + 1)))
    repeated = rows.problem.repeated()

    def value(beta: Array) -> float:
        return criterion.value(repeated.residuals(beta))

    def searched() -> Array:
        gammas = np.array(starts(rows, trimmed, 1))
        concentrate(trimmed, gammas, CONCENTRATION_STEPS)
        return min(gammas, key=lambda gamma: value(rows.whitening.to_user(gamma)))

    start = searched() if settings.warm_start else origin(problem)
    trials = Trials.around(rows, rows.whitening, problem, start)
    job, unit = _job(trials, criterion, settings)
    outcomes = run_mips(rows, rows.runtimes.pick(), [job])
    trial = as_trial(job, outcomes[0], unit, "mip", None)
    if refine:
        trial = trial.then(*(refine(trials.problem, gamma) for gamma in trial.versions))

    may_be_negative = np.cumsum(criterion.linear[::-1]).min() < 0
    trials = admitted(trials, [trial], mips_are_the_point=True)
    trials = replace(trials, bound=Bound(NO_FLOOR if may_be_negative else 0.0))
    trials = trials.scored([value(beta) for beta in trials.unscored()])
    own = trials.objective
    bound = best_bound(trials, [trial], outcomes, lambda: min(own, value(rows.whitening.to_user(searched()))))
    sensitivity = float(np.abs(criterion.linear).sum())
    return replace(trials, bound=bound).estimate("mip", sensitivity, is_least_if_exact=False)


def _job(trials: Trials, criterion: Criterion, settings: Settings) -> tuple[MipJob, float]:
    """The model in working units, with a largest weight of 1; and one unit of its objective in the user's units."""
    scale = trials.whitening.scale
    unit = float(max(np.abs(criterion.linear).max() * scale, criterion.square.max() * scale**2))
    scaled = Criterion(
        criterion.linear * scale / unit, criterion.square * scale**2 / unit, criterion.tilt * scale / unit
    )
    box = math.inf if criterion.convex else settings.mip.box or DEFAULT_BOX
    instance = Instance(trials.problem.repeated(), origin(trials.problem), box, criterion=scaled)
    node_limit = settings.mip.node_limit
    if settings.method == "auto" and node_limit is None and not trials.rows.has_time_limit:
        node_limit = _DEFAULT_NODE_LIMIT
    solver = choose_solver(settings.mip.solver)
    return MipJob(
        "ordered", build, instance, solver, settings.warm_start, node_limit, settings.mip.solver == "auto"
    ), unit


def _checked_criterion(rows: RankedRows, settings: Settings, weighting: Weighting) -> Criterion:
    if rows.problem.weight_unit < 1:
        raise InputError(f"{settings.estimator} weighs residuals by their rank, so it needs whole weights; round them")
    # Past every limit, a shorter λ of the same shape still tells which one applies. The user's own has one length.
    n = int(rows.n) if settings.lambdas or settings.squares else min(int(rows.n), MOST_ROWS)
    criterion = weighting(settings, n, math.ceil(rows.q * n / rows.n))
    limit = most_rows(criterion)
    if rows.n > limit or not rows.complete:
        how = "under constraints is solved by one model" if settings.constraints else "is solved exactly"
        raise InputError(
            f"{settings.estimator} {how}, which takes at most {limit} rows, not {rows.n:.15g}; "
            f"fit a sample, or use lqs or lts with {option('method', 'auto')}, which take any size"
        )
    return criterion
