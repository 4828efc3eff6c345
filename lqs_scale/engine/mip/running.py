"""Running MIP jobs and turning their outcomes into trials."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from lqs_scale.core.errors import LqsError, first_line, option
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.mip.solving import MipJob, MipOutcome, solve_mip
from lqs_scale.engine.solution import Bound
from lqs_scale.engine.trials import Trial, Trials
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.model.result import Candidate
from lqs_scale.runtime.base import Runtime
from lqs_scale.runtime.checkpoint import digest

BOX = 10.0
"""The default half-width, in whitened coefficients and in units of the start's objective."""
_AGREEMENT = 1e-6
"""The relative tolerance of every claim of optimality."""


def origin(problem: Problem) -> Array:
    start = nearest_feasible(problem.side, np.zeros(problem.p))
    return np.zeros(problem.p) if start is None else start


def run_mips(trials: Trials, runtime: Runtime, jobs: list[MipJob]) -> list[MipOutcome | Exception]:
    """Outcomes that a checkpoint holds are not solved again."""
    checkpoint, control = trials.rows.passes.checkpoint, trials.rows.control
    keys = [digest(job) if checkpoint else "" for job in jobs]
    outcomes: dict[int, MipOutcome | Exception] = {}
    for k, key in enumerate(keys):
        if checkpoint and (saved := checkpoint.load(key)):
            fields: dict[str, Any] = {name: value if value.ndim else value.item() for name, value in saved.items()}
            outcomes[k] = MipOutcome(**fields)
    # The largest go first, so that no CPU is left with a long job at the end.
    if pending := sorted(set(range(len(jobs))) - set(outcomes), key=lambda k: (-jobs[k].instance.problem.n, -k)):
        control.on_stage(f"Solving {len(pending)} mixed-integer {'model' if len(pending) == 1 else 'models'}")
        outcomes |= zip(pending, runtime.solve(solve_mip, [jobs[k] for k in pending], control), strict=True)
    done = [outcomes[k] for k in range(len(jobs))]
    cut_short = any(isinstance(o, Exception) or not o.closed for o in done) and control.should_stop()
    for k in pending if checkpoint and not cut_short else ():
        if checkpoint and isinstance(outcome := outcomes[k], MipOutcome):
            checkpoint.save(keys[k], asdict(outcome))
    return done


def as_trial(job: MipJob, outcome: MipOutcome | Exception, unit: float, source: str, clusters: int | None) -> Trial:
    """`unit` converts the model's objective to the user's units."""
    named = Candidate(source=source, formulation=job.formulation, clusters=clusters, solver=job.solver)
    if isinstance(outcome, Exception):
        return Trial(replace(named, error=first_line(outcome)))
    gamma = nearest_feasible(job.instance.problem.side, outcome.beta)
    if gamma is None or not np.isfinite([*gamma, outcome.upper_bound * unit]).all():
        return Trial(replace(named, error="the solver's coefficients are not finite and feasible"))
    measured = replace(
        named,
        seconds=outcome.seconds,
        upper_bound=outcome.upper_bound * unit,
        lower_bound=max(min(outcome.lower_bound, outcome.upper_bound) * unit, -1e300),
        seconds_to_best=outcome.seconds_to_best,
        nodes=outcome.nodes,
    )
    return Trial(measured, (gamma,))


def admitted(trials: Trials, new: list[Trial], mips_are_the_point: bool) -> Trials:
    """With the solvers' trials added. Failed ones are a warning, unless nothing else is left."""
    control, errors = trials.rows.control, [trial.candidate.error for trial in new if trial.candidate.error]
    if len(errors) == len(new) and (not trials.items or mips_are_the_point) and not control.stopped:
        raise LqsError(errors[0] if len(errors) == 1 else f"every model failed; the first: {errors[0]}")
    if len(errors) == len(new) and not trials.items:
        trials = trials.plus(Trial(Candidate(source="start"), (origin(trials.problem),)))
    elif errors and not control.stopped:
        control.warn(f"{len(errors)} of {len(new)} models failed and were left out; the first: {errors[0]}")
    return trials.plus(
        *(t if t.versions else Trial(replace(t.candidate, error=control.spell(str(t.candidate.error)))) for t in new)
    )


def best_bound(
    trials: Trials, new: list[Trial], outcomes: list[MipOutcome | Exception], rival: Callable[[], float]
) -> Bound:
    """The solvers' highest bound, and of equal ones one that needs no box; or that of `trials` if none stands.

    `rival` finds, by other means, the lowest objective that it can. A bound above that is refuted.
    """
    solved = [(t.candidate.lower_bound, o) for t, o in zip(new, outcomes, strict=True) if isinstance(o, MipOutcome)]
    bounds = [
        Bound(value, "global" if o.box == math.inf else "box")
        for value, o in solved
        if value is not None and not o.slack
    ]
    bound = max(bounds, key=lambda bound: bound.value * (1 + 1e-6 * (bound.scope == "global")), default=trials.bound)
    warn, remedy = trials.rows.control.warn, f"for LQS, {option('method', 'exact')} needs neither a box nor an M"
    if bound.value <= 0 and (slack := max((outcome.slack for _, outcome in solved), default=0)):
        warn(
            f"the solver's bound is not trusted: its big M times its tolerances is {slack:.2g} of the objective, "
            f"because some rows lie very far out; {remedy}"
        )
    rounding = trials.rounding(origin(trials.problem))
    if bound.value > 0 and (lower := rival()) < bound.value * (1 - _AGREEMENT) - 4 * rounding:
        cause = "holds only within its box" if bound.scope == "box" else "is false, through rounding"
        warn(f"the solver's bound of {bound.value:.7g} {cause}: other coefficients score {lower:.7g}; {remedy}")
        return trials.bound
    return bound
