"""Steps 3 and 4: balanced clusters, and the weighted MIPs on their representatives."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from lqs_scale.aggregation.balancing import CAP
from lqs_scale.aggregation.representatives import Representatives, aggregate
from lqs_scale.core.problem import Array
from lqs_scale.core.result import Aggregation
from lqs_scale.flow.mips import as_trial, origin, polish_trials, require_success, solve_all
from lqs_scale.flow.study import Study
from lqs_scale.flow.trials import Progress
from lqs_scale.formulations.regression import Instance
from lqs_scale.formulations.solving import MipJob, MipOutcome
from lqs_scale.runtime.base import Runtime
from lqs_scale.search.band import boundary_distances, nearest_rows

DEFAULT_CLUSTERS = (50, 100, 200)
DEFAULT_FORMULATIONS = ("big-m", "indicator")
_NODE_LIMIT = 100
_BOX = 4.0
_STRETCH = 4.0
_GROUPED_ROWS = 20_000
_BOUNDARY_BINARIES = 60
_RAY_START_SECONDS = 10.0


def portfolio_runtime(study: Study) -> Runtime:
    """Ray, unless a private one would take the whole time limit to start."""
    return study.runtimes.pick(needs_ray=study.control.remaining() > _RAY_START_SECONDS)


def run_portfolio(
    progress: Progress,
    names: tuple[str, ...],
    solver: str,
    runtime: Runtime,
    after_pass: Callable[[], None] = lambda: None,
    meanwhile: Callable[[], None] = lambda: None,
) -> None:
    """`after_pass` is called once the clusters are weighed. `meanwhile` may run on a thread, and must read no data."""
    study, options, frame = progress.study, progress.study.options, progress.frame
    study.control.on_stage("Clustering")
    counts, stretch = options.clusters or DEFAULT_CLUSTERS, _STRETCH * options.warm_start
    levels = aggregate(study.scan, study.sample, study.q, frame, counts, stretch, not study.complete, study.seed(5))
    after_pass()
    start, box = origin(progress.problem), options.box or _BOX
    node_limit = _NODE_LIMIT if options.node_limit is None else options.node_limit
    plans: list[tuple[MipJob, Representatives | None]] = []
    for level in levels:
        for name in names:
            instance = Instance(frame.problem(level.problem), start, box, options.valid_inequality)
            if name == "grouped":
                rows = np.arange(0, progress.problem.n, 1 + progress.problem.n // _GROUPED_ROWS)
                instance = Instance(progress.problem.take(rows), start, box, groups=level.labels[rows])
            plans.append((MipJob(name, instance, solver, options.warm_start, node_limit), level))
    # The rows at the boundary of a sample are not those at the boundary of all rows.
    if (
        options.formulations is None
        and options.warm_start
        and study.complete
        and (boundary := _boundary(progress, start))
    ):
        plans.append((MipJob("grouped", boundary, solver, True, node_limit), None))

    with ThreadPoolExecutor(1, "lqs-scale-meanwhile") as helper:
        other_work = helper.submit(copy_context().run, meanwhile)
        if runtime is study.runtimes.local:
            # It would queue behind the solvers for the same threads, and be the one that a time limit cuts off.
            other_work.result()
        outcomes = solve_all(study, runtime, [job for job, _ in plans])
        other_work.result()
    trials = [
        as_trial(job, outcome, frame.scale, "mip" if level else "boundary", level.problem.n if level else None)
        for (job, level), outcome in zip(plans, outcomes, strict=True)
    ]
    require_success(progress, trials, mips_are_the_point=False)
    polish_trials(progress, trials)
    progress.trials += trials

    def losses(beta: Array) -> Aggregation:
        """The bound holds for any β, so take the cluster count and model that give the least."""
        found = []
        for (job, level), outcome in zip(plans, outcomes, strict=True):
            if level is not None:
                lower, half = 0.0, box
                if isinstance(outcome, MipOutcome) and job.formulation != "grouped":
                    lower, half = outcome.lower_bound, outcome.box
                region = frame.to_user(start), half * np.abs(frame.matrix).sum(axis=1)
                found.append(level.loss(beta, study.design.intercept, lower * frame.scale, region))
        return min(found, key=lambda loss: loss.corrected_bound)

    progress.aggregation = losses
    for level in levels if not study.complete else ():
        heavy = level.problem.w > CAP * study.n / level.problem.n
        if (heavy & (np.bincount(level.labels, minlength=len(heavy))[: len(heavy)] > 1)).any():
            study.control.warn(f"the sample was too small to balance {level.problem.n} clusters; ask for fewer")


def _boundary(progress: Progress, start: Array) -> Instance | None:
    """Spend the binaries on the rows nearest the incumbent's boundary; the other covered rows stay covered."""
    problem = progress.problem
    if problem.n <= _BOUNDARY_BINARIES or problem.objective(start) < 1e-9:
        return None
    if problem.n > 1000:
        problem = nearest_rows(problem, start, 1000).problem
    excess, moves = boundary_distances(problem, start)
    nearest = np.argsort(moves, kind="stable")[:_BOUNDARY_BINARIES]
    groups = np.zeros(problem.n, int)
    groups[nearest] = np.arange(1, len(nearest) + 1)
    rows = np.flatnonzero((groups > 0) | (excess <= 0))
    return Instance(problem.take(rows, problem.q), start, max(4 * moves[nearest[-1]], 1e-4), groups=groups[rows])
