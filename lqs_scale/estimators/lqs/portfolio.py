"""The MIPs of LQS: a portfolio on the representatives of balanced clusters, or chosen formulations on all rows."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.mip.regression import Instance
from lqs_scale.engine.mip.running import BOX, admitted, as_trial, best_bound, origin, run_mips
from lqs_scale.engine.mip.solving import MipJob, MipOutcome
from lqs_scale.engine.trials import Trial, Trials
from lqs_scale.estimators.lqs.aggregation.balancing import CAP
from lqs_scale.estimators.lqs.aggregation.representatives import Clusters, Representatives
from lqs_scale.estimators.lqs.formulations import FORMULATIONS
from lqs_scale.estimators.lqs.search.band import boundary_distances, nearest_rows
from lqs_scale.estimators.lqs.search.polish import polish
from lqs_scale.kernels.draws import Stream
from lqs_scale.model.result import Aggregation
from lqs_scale.runtime.base import Runtime

DEFAULT_CLUSTERS = (50, 100, 200)
DEFAULT_FORMULATIONS = ("big-m", "indicator")
_NODE_LIMIT, _BOX = 20, 4.0
"""A member is there to propose a fit near the start, not to prove one, so its tree and its box are small."""
_STRETCH = 4.0
"""How much more the start's residual counts than a feature, so that no cluster mixes inliers with outliers."""
_GROUPED_ROWS = 20_000
"""Rows that `grouped` may add as constraints. More would only slow the search for violated ones."""
_MOST_ROUNDS, _GAIN, _GOOD = 4, 1e-4, 0.05
"""Rounds end once one gains less than this share. Fits within this share of the best have a say in them."""
_BOUNDARY_BINARIES, _BOUNDARY_ROWS = 40, 1000
"""The boundary model is kept to the size of a small member."""


class Member(NamedTuple):
    job: MipJob
    level: Representatives
    outcome: MipOutcome | Exception | None = None


def cluster_sample(trials: Trials, options: Options) -> Clusters:
    rows, counts, stretch = trials.rows, options.clusters or DEFAULT_CLUSTERS, _STRETCH * options.warm_start
    rows.control.on_stage("Clustering")
    return Clusters.of(rows.sample, trials.basis, counts, stretch, not rows.complete, rows.seed(Stream.CLUSTERS))


def members(
    trials: Trials,
    options: Options,
    levels: list[Representatives],
    names: tuple[str, ...],
    solver: str,
    rivals: tuple[Array, ...],
) -> list[Member]:
    """They start by turns from the leader and from its `rivals`, the other local optima."""
    rows, problem, found = trials.rows, trials.problem, list[Member]()
    optima, box = cycle([origin(problem), *rivals]), options.box or _BOX
    settings = solver, options.warm_start, _NODE_LIMIT if options.node_limit is None else options.node_limit
    for level in levels:
        heavy = level.problem.w > CAP * rows.n / level.problem.n
        if not rows.complete and (heavy & (np.bincount(level.labels, minlength=len(heavy))[: len(heavy)] > 1)).any():
            rows.control.warn(f"the sample was too small to balance {level.problem.n} clusters; ask for fewer")
        for name, start in zip(names, optima, strict=False):
            instance = Instance(trials.basis.problem(level.problem), start, box, options.valid_inequality)
            if name == "grouped":
                some = np.arange(0, problem.n, 1 + problem.n // _GROUPED_ROWS)
                instance = Instance(problem.take(some), start, box, groups=level.labels[some])
            found.append(Member(MipJob(name, FORMULATIONS[name].build, instance, *settings), level))
    return found


def contest(trials: Trials, options: Options, solver: str, rivals: tuple[Array, ...], runtime: Runtime) -> Trials:
    """Rounds of one MIP on the rows about which the best fits disagree, for as long as a round gains.

    The rows at the boundary of a sample are not those at the boundary of all rows, so this needs all rows in memory.
    """
    problem, limit = trials.problem, _NODE_LIMIT if options.node_limit is None else options.node_limit
    for _ in range(_MOST_ROUNDS if options.formulations is None and options.warm_start and trials.rows.complete else 0):
        fits = sorted(
            [*(trial.versions[-1] for trial in trials.items if trial.versions), *rivals], key=problem.objective
        )
        if trials.rows.control.should_stop() or (instance := _contested(problem, fits)) is None:
            break
        job = MipJob("grouped", FORMULATIONS["grouped"].build, instance, solver, True, limit)
        new = _polished(
            trials, options, [as_trial(job, run_mips(trials, runtime, [job])[0], trials.basis.scale, "boundary", None)]
        )
        trials = admitted(trials, new, mips_are_the_point=False)
        if not new[0].versions or problem.objective(new[0].versions[-1]) > problem.objective(fits[0]) * (1 - _GAIN):
            break
    return trials


def solve(trials: Trials, options: Options, chosen: list[Member], runtime: Runtime) -> tuple[Trials, list[Member]]:
    outcomes = run_mips(trials, runtime, [member.job for member in chosen])
    solved = [member._replace(outcome=outcome) for member, outcome in zip(chosen, outcomes, strict=True)]
    new = [
        as_trial(job, outcome, trials.basis.scale, "mip", level.problem.n)
        for (job, level, _), outcome in zip(chosen, outcomes, strict=True)
    ]
    return admitted(trials, _polished(trials, options, new), mips_are_the_point=False), solved


def least_loss(trials: Trials, solved: list[Member], beta: Array) -> Aggregation:
    """The bound on what aggregation loses holds for any β, so take the member that gives the least."""
    basis, losses = trials.basis, []
    for job, level, outcome in solved:
        lower, half = 0.0, job.instance.box
        if isinstance(outcome, MipOutcome) and job.instance.groups is None:
            lower, half = outcome.lower_bound, outcome.box
        region = basis.to_user(job.instance.start), half * np.abs(basis.matrix).sum(axis=1)
        losses.append(level.loss(beta, trials.rows.design.intercept, lower * basis.scale, region))
    least, weight = min(losses, key=lambda loss: loss.corrected_bound), trials.rows.weight
    return replace(least, heaviest=float(weight(least.heaviest)), total_weight=float(weight(least.total_weight)))


def solve_on_all_rows(
    trials: Trials, options: Options, names: tuple[str, ...], solver: str, rival: Callable[[], float]
) -> Trials:
    """`rival` gives an objective that was reached without the solvers, to check their bound against."""
    jobs = []
    for name in names:
        box = options.box or (math.inf if solver == "gurobi" and FORMULATIONS[name].native_without_box else BOX)
        instance = Instance(trials.problem, origin(trials.problem), box, options.valid_inequality)
        jobs.append(MipJob(name, FORMULATIONS[name].build, instance, solver, options.warm_start, options.node_limit))
    outcomes = run_mips(trials, trials.rows.runtimes.pick(), jobs)
    new = [as_trial(job, o, trials.basis.scale, "mip", None) for job, o in zip(jobs, outcomes, strict=True)]
    trials = admitted(trials, _polished(trials, options, new), mips_are_the_point=True)
    own = min(trials.rows.sample.objective(beta) for beta in trials.unscored())
    return replace(trials, bound=best_bound(trials, new, outcomes, lambda: min(own, rival())))


def _polished(trials: Trials, options: Options, new: list[Trial]) -> list[Trial]:
    """Solvers often hand back the same coefficients, and those are polished once."""
    rows, raw = trials.rows, {gamma.tobytes(): gamma for trial in new for gamma in trial.versions}
    if not (options.polish and raw) or rows.control.should_stop():
        return new
    rows.control.on_stage("Polishing the candidates")
    polished = dict(zip(raw, rows.threads.map(lambda gamma: polish(trials.problem, gamma), raw.values()), strict=True))
    return [trial.then(*(polished[gamma.tobytes()] for gamma in trial.versions)) for trial in new]


def _contested(problem: Problem, fits: list[Array]) -> Instance | None:
    """The binaries go to the rows that some good fits cover and others do not, and then to those nearest the leader's
    boundary. The other rows stay as the leader has them."""
    start, best = fits[0], problem.objective(fits[0])
    if problem.n <= _BOUNDARY_BINARIES or best < 1e-9:
        return None
    good = [(gamma, value) for gamma in fits[1:] if (value := problem.objective(gamma)) < best * (1 + _GOOD)]
    if problem.n > _BOUNDARY_ROWS:
        problem = nearest_rows(problem, start, _BOUNDARY_ROWS).problem
    excess, moves = boundary_distances(problem, start)
    disputed = np.zeros(problem.n, bool)
    for gamma, value in good:
        disputed |= (np.abs(problem.residuals(gamma)) <= value) != (excess <= 0)
    free = np.lexsort([moves, ~disputed])[:_BOUNDARY_BINARIES]
    groups = np.zeros(problem.n, int)
    groups[free] = np.arange(1, len(free) + 1)
    rows = np.flatnonzero((groups > 0) | (excess <= 0))
    box = min(max(4 * moves[free].max(), 1e-4), _BOX)
    return Instance(problem.take(rows, problem.q), start, box, groups=groups[rows])
