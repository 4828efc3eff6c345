"""Ordered estimators, solved exactly by an LP or a MIP."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lqs_scale import solvers
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.concentration import concentrate
from lqs_scale.engine.mip.criterion import Criterion
from lqs_scale.engine.mip.regression import Instance
from lqs_scale.engine.mip.running import BOX, admitted, as_trial, best_bound, origin, run_mips
from lqs_scale.engine.mip.solving import MipJob
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.solution import Bound, Solution
from lqs_scale.engine.starts import starts
from lqs_scale.engine.trials import Trials
from lqs_scale.estimators.ordered.formulation import MOST_ROWS, build, most_rows
from lqs_scale.estimators.ordered.weights import Weighting

_AUTO_NODES = 2000
"""With no limit given, the automatic method stops after some seconds' worth of nodes."""
STEPS = 20
"""Concentration steps, of which a fit near its optimum needs only a few."""


def solve_ordered(
    rows: Rows, options: Options, weighting: Weighting, refine: Callable[[Problem, Array], Array] | None = None
) -> Solution:
    """`refine` makes a better version of the solver's answer."""
    weights, solver = _checked_criterion(rows, options, weighting), solvers.choose(options.solver)
    first, repeated = rows.basis.problem(rows.sample), rows.sample.repeated()

    def value(beta: Array) -> float:
        return weights.value(repeated.residuals(beta))

    kept = first._replace(q=float(max(weights.kept, first.p + 1)))
    guesses = np.array(starts(rows, kept, 1) if options.warm_start else [np.zeros(first.p)])
    concentrate(kept, guesses, STEPS * options.warm_start)
    trials = Trials.around(rows, rows.basis, first, min(guesses, key=lambda gamma: value(rows.basis.to_user(gamma))))

    scale, problem = trials.basis.scale, trials.problem
    unit = float(max(np.abs(weights.linear).max() * scale, weights.square.max() * scale**2))
    scaled = Criterion(weights.linear * scale / unit, weights.square * scale**2 / unit)
    box = math.inf if weights.convex else options.box or BOX
    limited = options.method == "auto" and options.node_limit is None and options.time_limit is None
    instance = Instance(problem.repeated(), origin(problem), box, criterion=scaled)
    job = MipJob("ordered", build, instance, solver, options.warm_start, _AUTO_NODES if limited else options.node_limit)
    outcomes = run_mips(trials, rows.runtimes.pick(), [job])
    trial = as_trial(job, outcomes[0], unit, "mip", None)
    trial = trial.then(*(refine(problem, gamma) for gamma in trial.versions if refine))
    floor = Bound(-1e300 if np.cumsum(weights.linear[::-1]).min() < 0 else 0.0)
    trials = replace(admitted(trials, [trial], mips_are_the_point=True), bound=floor)
    trials = trials.scored([value(beta) for beta in trials.unscored()])

    def rival() -> float:
        concentrate(kept, others := np.array(starts(rows, kept, 1)), STEPS)
        return min(trials.objective, *(value(rows.basis.to_user(gamma)) for gamma in others))

    trials = replace(trials, bound=best_bound(trials, [trial], outcomes, rival))
    return trials.solution("mip", sensitivity=float(np.abs(weights.linear).sum()), exact_is_optimal=False)


def _checked_criterion(rows: Rows, options: Options, weighting: Weighting) -> Criterion:
    if rows.sample.weight_unit < 1:
        raise InputError(f"{options.estimator} weighs residuals by their rank, so it needs whole weights; round them")
    # Past every limit, a shorter λ of the same shape still tells which one applies. The user's own has one length.
    n = int(rows.n) if options.lambdas or options.squares or rows.n <= MOST_ROWS else MOST_ROWS
    weights = weighting(options, n, math.ceil(rows.q * n / rows.n))
    if rows.n <= (limit := most_rows(weights)) and rows.complete:
        return weights
    raise InputError(
        f"{options.estimator} is solved exactly, which takes at most {limit} rows, not {rows.n:.15g}; "
        f"fit a sample, or use lqs or lts with {option('method', 'auto')}, which take any size"
    )
