"""The MIPs of LQS: a portfolio on the representatives of balanced clusters, or chosen formulations on all rows."""

import math
from collections.abc import Callable
from dataclasses import replace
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
_NODE_LIMIT, _BOX = 100, 4.0
"""A member is there to propose a fit near the start, not to prove one, so its tree and its box are small."""
_STRETCH = 4.0
"""How much more the start's residual counts than a feature, so that no cluster mixes inliers with outliers."""
_GROUPED_ROWS = 20_000
"""Rows that `grouped` may add as constraints. More would only slow the search for violated ones."""
_BOUNDARY_BINARIES, _BOUNDARY_ROWS = 60, 1000
"""The boundary model is kept to the size of a small member."""


class Member(NamedTuple):
    job: MipJob
    level: Representatives | None
    """None for the model on the rows nearest the boundary."""
    outcome: MipOutcome | Exception | None = None


def cluster_sample(trials: Trials, options: Options) -> Clusters:
    rows, counts, stretch = trials.rows, options.clusters or DEFAULT_CLUSTERS, _STRETCH * options.warm_start
    rows.control.on_stage("Clustering")
    return Clusters.of(rows.sample, trials.basis, counts, stretch, not rows.complete, rows.seed(Stream.CLUSTERS))


def members(
    trials: Trials, options: Options, levels: list[Representatives], names: tuple[str, ...], solver: str
) -> list[Member]:
    rows, problem, found = trials.rows, trials.problem, []
    start, box = origin(problem), options.box or _BOX
    settings = solver, options.warm_start, _NODE_LIMIT if options.node_limit is None else options.node_limit
    for level in levels:
        heavy = level.problem.w > CAP * rows.n / level.problem.n
        if not rows.complete and (heavy & (np.bincount(level.labels, minlength=len(heavy))[: len(heavy)] > 1)).any():
            rows.control.warn(f"the sample was too small to balance {level.problem.n} clusters; ask for fewer")
        for name in names:
            instance = Instance(trials.basis.problem(level.problem), start, box, options.valid_inequality)
            if name == "grouped":
                some = np.arange(0, problem.n, 1 + problem.n // _GROUPED_ROWS)
                instance = Instance(problem.take(some), start, box, groups=level.labels[some])
            found.append(Member(MipJob(name, FORMULATIONS[name].build, instance, *settings), level))
    # The rows at the boundary of a sample are not those at the boundary of all rows.
    if options.formulations is None and options.warm_start and rows.complete and (near := _boundary(problem, start)):
        found.append(Member(MipJob("grouped", FORMULATIONS["grouped"].build, near, *settings), None))
    return found


def solve(trials: Trials, options: Options, chosen: list[Member], runtime: Runtime) -> tuple[Trials, list[Member]]:
    outcomes = run_mips(trials, runtime, [member.job for member in chosen])
    solved = [member._replace(outcome=outcome) for member, outcome in zip(chosen, outcomes, strict=True)]
    new = [
        as_trial(job, outcome, trials.basis.scale, "mip" if level else "boundary", level.problem.n if level else None)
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
        losses += [level.loss(beta, trials.rows.design.intercept, lower * basis.scale, region)] if level else []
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


def _boundary(problem: Problem, start: Array) -> Instance | None:
    """Spend the binaries on the rows nearest the incumbent's boundary; the other covered rows stay covered."""
    if problem.n <= _BOUNDARY_BINARIES or problem.objective(start) < 1e-9:
        return None
    if problem.n > _BOUNDARY_ROWS:
        problem = nearest_rows(problem, start, _BOUNDARY_ROWS).problem
    excess, moves = boundary_distances(problem, start)
    nearest = np.argsort(moves, kind="stable")[:_BOUNDARY_BINARIES]
    groups = np.zeros(problem.n, int)
    groups[nearest] = np.arange(1, len(nearest) + 1)
    rows = np.flatnonzero((groups > 0) | (excess <= 0))
    return Instance(problem.take(rows, problem.q), start, max(4 * moves[nearest[-1]], 1e-4), groups=groups[rows])
