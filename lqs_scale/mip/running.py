"""Running MIP jobs and turning their outcomes into trials."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from lqs_scale.core.errors import LqsError, counted, first_line, option
from lqs_scale.estimation.estimate import OPTIMALITY_TOLERANCE, Bound
from lqs_scale.kernels.constraints import nearest_feasible
from lqs_scale.mip.solving import NO_FLOOR, MipJob, MipOutcome, solve_mip
from lqs_scale.model.record import Candidate
from lqs_scale.passes.rows import RankedRows
from lqs_scale.runtime.base import Runtime
from lqs_scale.runtime.checkpoint import Checkpoint, digest
from lqs_scale.search.trials import Trial, Trials, origin

Outcomes = list[MipOutcome | Exception]


def run_mips(rows: RankedRows, runtime: Runtime, jobs: list[MipJob]) -> Outcomes:
    """Solve the jobs side by side. Outcomes that a checkpoint holds are not solved again."""
    checkpoint = rows.reader.checkpoint
    outcomes: dict[int, MipOutcome | Exception] = dict(_saved(checkpoint, jobs)) if checkpoint else {}
    # The largest go first, so that no CPU is left with a long job at the end.
    pending = sorted(set(range(len(jobs))) - set(outcomes), key=lambda k: (jobs[k].instance.problem.n, k), reverse=True)
    if pending:
        rows.control.on_stage(f"Solving {counted(len(pending), 'mixed-integer model')}")
        solved = runtime.solve(solve_mip, [jobs[k] for k in pending], rows.control)
        outcomes.update(zip(pending, solved, strict=True))
    all_closed = all(isinstance(outcome, MipOutcome) and outcome.closed for outcome in outcomes.values())
    cut_short = not all_closed and rows.control.should_stop()
    if checkpoint and not cut_short:
        for k in pending:
            outcome = outcomes[k]
            if isinstance(outcome, MipOutcome):
                checkpoint.save(digest(jobs[k]), asdict(outcome))
    return [outcomes[k] for k in range(len(jobs))]


def _saved(checkpoint: Checkpoint, jobs: list[MipJob]) -> Iterator[tuple[int, MipOutcome]]:
    for k, job in enumerate(jobs):
        if arrays := checkpoint.load(digest(job)):
            values: dict[str, Any] = {name: array if array.ndim else array.item() for name, array in arrays.items()}
            yield k, MipOutcome(**values)


def as_trial(job: MipJob, outcome: MipOutcome | Exception, unit: float, source: str, clusters: int | None) -> Trial:
    """The trial of one solve. `unit` converts the model's objective to the user's units."""
    named = Candidate(source=source, formulation=job.formulation, clusters=clusters, solver=job.solver)
    if isinstance(outcome, Exception):
        return Trial(replace(named, error=first_line(outcome)))
    gamma = nearest_feasible(job.instance.problem.constraints, outcome.beta)
    if gamma is None or not np.isfinite([*gamma, outcome.upper_bound * unit]).all():
        return Trial(replace(named, error="the solver's coefficients are not finite and feasible"))
    measured = replace(
        named,
        solver=outcome.solver or job.solver,
        seconds=outcome.seconds,
        upper_bound=outcome.upper_bound * unit,
        lower_bound=max(min(outcome.lower_bound, outcome.upper_bound) * unit, NO_FLOOR),
        seconds_to_best=outcome.seconds_to_best,
        nodes=outcome.nodes,
    )
    return Trial(measured, (gamma,))


def admitted(trials: Trials, new: list[Trial], mips_are_the_point: bool) -> Trials:
    """The trials with the solvers' new ones added. Failed ones are a warning, unless nothing else is left."""
    control = trials.rows.control
    errors = [trial.candidate.error for trial in new if trial.candidate.error]
    all_failed = len(errors) == len(new)
    if all_failed and (not trials.items or mips_are_the_point) and not control.stopped:
        raise LqsError(errors[0] if len(errors) == 1 else f"every model failed; the first: {errors[0]}")
    if all_failed and not trials.items:
        trials = trials.plus(Trial(Candidate(source="start"), (origin(trials.problem),)))
    elif errors and not control.stopped:
        control.warn(f"{len(errors)} of {len(new)} models failed and were left out; the first: {errors[0]}")
    for trial in new:
        error = trial.candidate.error
        trials = trials.plus(Trial(replace(trial.candidate, error=control.spell(error))) if error else trial)
    return trials


def best_bound(
    trials: Trials, new: list[Trial], outcomes: Outcomes, independent_objective: Callable[[], float]
) -> Bound:
    """The solvers' highest bound, and of equal ones one that needs no box; or that of `trials` if none stands.

    `independent_objective` gives the lowest objective found without the MIPs. A bound above that is refuted.
    """
    bounds = []
    slack = 0.0
    for trial, outcome in zip(new, outcomes, strict=True):
        if isinstance(outcome, MipOutcome):
            slack = max(slack, outcome.slack)
            if trial.candidate.lower_bound is not None and not outcome.slack:
                bounds.append(Bound(trial.candidate.lower_bound, "global" if outcome.box == math.inf else "box"))
    bound = max(bounds, key=_merit, default=trials.bound)

    warn = trials.rows.control.warn
    remedy = f"for LQS, {option('method', 'exact')} needs neither a box nor an M"
    if bound.value <= 0:
        if slack:
            warn(
                f"the solver's bound is not trusted: its big M times its tolerances is {slack:.2g} of the objective, "
                f"because some rows lie very far out; {remedy}"
            )
        return bound
    reached = independent_objective()
    if reached < bound.value * (1 - OPTIMALITY_TOLERANCE) - 4 * trials.rounding(origin(trials.problem)):
        cause = "holds only within its box" if bound.scope == "box" else "is false, through rounding"
        warn(f"the solver's bound of {bound.value:.7g} {cause}: other coefficients score {reached:.7g}; {remedy}")
        return trials.bound
    return bound


def _merit(bound: Bound) -> float:
    return bound.value * (1 + OPTIMALITY_TOLERANCE) if bound.scope == "global" else bound.value
