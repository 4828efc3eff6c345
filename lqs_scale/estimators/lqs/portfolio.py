"""The MIPs of LQS: a portfolio on the representatives of balanced clusters, or chosen formulations on all rows."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array, Problem, spaced
from lqs_scale.estimators.lqs.aggregation.balancing import WEIGHT_CAP
from lqs_scale.estimators.lqs.aggregation.representatives import Clusters, Representatives
from lqs_scale.estimators.lqs.formulations.table import FORMULATIONS
from lqs_scale.estimators.lqs.search.band import boundary_distances, nearest_rows
from lqs_scale.estimators.lqs.search.polish import polish
from lqs_scale.kernels.draws import Stream
from lqs_scale.mip.regression import Instance
from lqs_scale.mip.running import admitted, as_trial, best_bound, run_mips
from lqs_scale.mip.solving import DEFAULT_BOX, MipJob, MipOutcome
from lqs_scale.model.record import Aggregation
from lqs_scale.passes.rows import RankedRows
from lqs_scale.runtime.base import Runtime
from lqs_scale.search.trials import Trial, Trials, origin

DEFAULT_CLUSTERS = (50, 100, 200)
DEFAULT_FORMULATIONS = ("big-m", "indicator")
_MEMBER_NODE_LIMIT = 20
_MEMBER_BOX = 4.0
"""A member is there to propose a fit near the start, not to prove one, so its tree and its box are small."""
_RESIDUAL_STRETCH = 4.0
"""How much more the start's residual counts than a feature, so that no cluster mixes inliers with outliers."""
_MOST_GROUPED_ROWS = 20_000
"""Rows that `grouped` may add as constraints. More would only slow the search for violated ones."""
_GOOD_WITHIN = 0.05
"""Fits within this share of the best have a say in the boundary model."""
_BOUNDARY_BINARIES = 40
_MOST_BOUNDARY_ROWS = 1000
"""The boundary model is kept to the size of a small member."""


class Member(NamedTuple):
    """One formulation on the representatives of one cluster count."""

    job: MipJob
    representatives: Representatives
    outcome: MipOutcome | Exception | None = None


def cluster_sample(trials: Trials, settings: Settings) -> Clusters:
    """The sample's clusters at each count, formed in the whitened coordinates of the start."""
    rows = trials.rows
    rows.control.on_stage("Clustering")
    counts = settings.mip.clusters or DEFAULT_CLUSTERS
    stretch = _RESIDUAL_STRETCH if settings.warm_start else 0.0
    return Clusters.of(rows.problem, trials.whitening, counts, stretch, not rows.complete, rows.seed(Stream.CLUSTERS))


def members(
    trials: Trials,
    settings: Settings,
    aggregations: list[Representatives],
    names: tuple[str, ...],
    solver: str,
    local_optima: tuple[Array, ...],
) -> list[Member]:
    """Each formulation at each count. They start by turns from the leader and from the other local optima."""
    problem = trials.problem
    box = settings.mip.box or _MEMBER_BOX
    optima = cycle([origin(problem), *local_optima])
    found = []
    for representatives in aggregations:
        _warn_if_unbalanced(trials.rows, representatives)
        for name in names:
            if name == "grouped":
                some = np.arange(problem.n)[spaced(problem.n, _MOST_GROUPED_ROWS)]
                instance = Instance(problem.take(some), next(optima), box, groups=representatives.labels[some])
            else:
                instance = Instance(
                    trials.whitening.problem(representatives.problem), next(optima), box, settings.mip.valid_inequality
                )
            found.append(Member(_small_job(name, instance, solver, settings), representatives))
    return found


def _small_job(name: str, instance: Instance, solver: str, settings: Settings) -> MipJob:
    node_limit = _MEMBER_NODE_LIMIT if settings.mip.node_limit is None else settings.mip.node_limit
    return MipJob(
        name, FORMULATIONS[name].build, instance, solver, settings.warm_start, node_limit, settings.mip.solver == "auto"
    )


def _warn_if_unbalanced(rows: RankedRows, representatives: Representatives) -> None:
    """Warn if a cluster is over the cap on all rows. One with a single distinct row may be of any weight."""
    count = representatives.problem.n
    too_heavy = representatives.problem.w > WEIGHT_CAP * rows.n / count
    could_be_split = np.bincount(representatives.labels, minlength=count)[:count] > 1
    if not rows.complete and (too_heavy & could_be_split).any():
        rows.control.warn(f"the sample was too small to balance {count} clusters; ask for fewer")


def solve(trials: Trials, settings: Settings, chosen: list[Member], runtime: Runtime) -> tuple[Trials, list[Member]]:
    """The trials with one more for each member, and the members with their outcomes."""
    outcomes = run_mips(trials.rows, runtime, [member.job for member in chosen])
    solved = []
    new = []
    for member, outcome in zip(chosen, outcomes, strict=True):
        solved.append(member._replace(outcome=outcome))
        new.append(as_trial(member.job, outcome, trials.whitening.scale, "mip", member.representatives.problem.n))
    return admitted(trials, _polished(trials, settings, new), mips_are_the_point=False), solved


def solve_boundary_mip(
    trials: Trials, settings: Settings, solver: str, local_optima: tuple[Array, ...], runtime: Runtime
) -> Trials:
    """One more MIP, on the rows about which the best fits disagree.

    The rows at the boundary of a sample are not those at the boundary of all rows, so this needs all rows in memory.
    """
    rows = trials.rows
    if settings.mip.formulations or not (settings.warm_start and rows.complete) or rows.control.should_stop():
        return trials
    fits = [*(trial.versions[-1] for trial in trials.items if trial.versions), *local_optima]
    instance = _boundary_instance(trials.problem, sorted(fits, key=trials.problem.objective))
    if instance is None:
        return trials
    job = _small_job("grouped", instance, solver, settings)
    (outcome,) = run_mips(rows, runtime, [job])
    trial = as_trial(job, outcome, trials.whitening.scale, "boundary", None)
    return admitted(trials, _polished(trials, settings, [trial]), mips_are_the_point=False)


def _boundary_instance(problem: Problem, ranked: list[Array]) -> Instance | None:
    """The boundary model, unless the problem is too small for one or is fitted exactly.

    The binaries go to the rows that some good fits cover and others do not, and then to those nearest the leader's
    boundary. The other rows stay as the leader has them.
    """
    leader, *others = ranked
    best = problem.objective(leader)
    if problem.n <= _BOUNDARY_BINARIES or best < 1e-9:
        return None
    objectives = [problem.objective(gamma) for gamma in others]
    if problem.n > _MOST_BOUNDARY_ROWS:
        problem = nearest_rows(problem, leader, _MOST_BOUNDARY_ROWS).problem
    excess, moves = boundary_distances(problem, leader)
    covered = excess <= 0
    disputed = np.zeros(problem.n, bool)
    for gamma, objective in zip(others, objectives, strict=True):
        if objective < best * (1 + _GOOD_WITHIN):
            disputed |= (np.abs(problem.residuals(gamma)) <= objective) != covered
    free = np.lexsort([moves, ~disputed])[:_BOUNDARY_BINARIES]
    # Group 0 holds the covered rows that are not free.
    groups = np.zeros(problem.n, int)
    groups[free] = np.arange(1, len(free) + 1)
    kept = np.flatnonzero((groups > 0) | covered)
    box = min(max(4 * moves[free].max(), 1e-4), _MEMBER_BOX)
    return Instance(problem.take(kept, problem.q), leader, box, groups=groups[kept])


def least_loss(trials: Trials, solved: list[Member], beta: Array) -> Aggregation:
    """The least of the members' bounds on what aggregation loses at β. Each of them holds for any β."""
    whitening = trials.whitening
    rows = trials.rows
    losses = []
    for job, representatives, outcome in solved:
        lower_bound = 0.0
        half_width = job.instance.box
        if isinstance(outcome, MipOutcome) and job.instance.groups is None:
            lower_bound = outcome.lower_bound * whitening.scale
            half_width = outcome.box
        box = (whitening.to_user(job.instance.start), half_width * np.abs(whitening.matrix).sum(axis=1))
        losses.append(representatives.loss(beta, rows.design.has_ones, lower_bound, box))
    least = min(losses, key=lambda loss: loss.corrected_bound)
    return replace(
        least,
        heaviest=float(rows.user_weight(least.heaviest)),
        total_weight=float(rows.user_weight(least.total_weight)),
    )


def solve_on_all_rows(
    trials: Trials, settings: Settings, names: tuple[str, ...], solver: str, independent_objective: Callable[[], float]
) -> Trials:
    """The trials with one more for each formulation, and with the solvers' best bound.

    `independent_objective` gives an objective reached without the MIPs, against which that bound is checked.
    """
    rows = trials.rows
    jobs = []
    for name in names:
        needs_no_box = solver == "gurobi" and FORMULATIONS[name].native_without_box
        box = settings.mip.box or (math.inf if needs_no_box else DEFAULT_BOX)
        instance = Instance(trials.problem, origin(trials.problem), box, settings.mip.valid_inequality)
        jobs.append(
            MipJob(
                name,
                FORMULATIONS[name].build,
                instance,
                solver,
                settings.warm_start,
                settings.mip.node_limit,
                settings.mip.solver == "auto",
            )
        )
    outcomes = run_mips(rows, rows.runtimes.pick(), jobs)
    new = [
        as_trial(job, outcome, trials.whitening.scale, "mip", None) for job, outcome in zip(jobs, outcomes, strict=True)
    ]
    trials = admitted(trials, _polished(trials, settings, new), mips_are_the_point=True)
    own = min(rows.problem.objective(beta) for beta in trials.unscored())
    return replace(trials, bound=best_bound(trials, new, outcomes, lambda: min(own, independent_objective())))


def _polished(trials: Trials, settings: Settings, new: list[Trial]) -> list[Trial]:
    """The new trials, each with a polished version. Coefficients that several solvers returned are polished once."""
    rows = trials.rows
    raw = {gamma.tobytes(): gamma for trial in new for gamma in trial.versions}
    if not (settings.polish and raw) or rows.control.should_stop():
        return new
    rows.control.on_stage("Polishing the candidates")
    polished = dict(zip(raw, rows.threads.map(partial(polish, trials.problem), raw.values()), strict=True))
    return [trial.then(*(polished[gamma.tobytes()] for gamma in trial.versions)) for trial in new]
