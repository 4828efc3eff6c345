"""Running MIP jobs and turning their outcomes into trials; and the mip method, on all rows."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from lqs_scale.core.errors import InputError, LqsError, SolverError, first_line, option
from lqs_scale.core.problem import Array, Problem
from lqs_scale.core.result import Candidate
from lqs_scale.flow.study import Study
from lqs_scale.flow.trials import Progress, Trial
from lqs_scale.formulations import FORMULATIONS
from lqs_scale.formulations.regression import Instance
from lqs_scale.formulations.solving import MipJob, MipOutcome, solve_mip
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.runtime.base import Runtime
from lqs_scale.runtime.checkpoint import digest
from lqs_scale.search.polish import polish

BOX = 10.0
"""The default half-width, in whitened coefficients and in units of the start's objective."""


def check_formulations(study: Study, names: tuple[str, ...], solver: str, on_all_rows: bool) -> None:
    if "strong-duality" in names and solver != "gurobi":
        raise SolverError(f"strong-duality is bilinear, which only Gurobi takes; add {option('solver', 'gurobi')}")
    if "sorting" in names and not on_all_rows:
        raise InputError(
            "sorting gives each row one position, so it has no weighted form for the representatives; "
            f"use selection, its compact form, or {option('method', 'mip')}"
        )
    for name in names:
        kind = FORMULATIONS[name]
        if kind.whole_weights_only and study.sample.weight_unit < 1:
            raise InputError(f"{name} counts rows, so it needs whole weights; round them or use big-m")
        rows = study.n if name == "sorting" else study.rows
        if on_all_rows and (rows > kind.most_rows or not study.complete):
            raise InputError(
                f"{name} on all rows takes at most {kind.most_rows} of them, not {rows:.15g}; use {option('method', 'aggregate')}"
            )


def origin(problem: Problem) -> Array:
    start = nearest_feasible(problem.side, np.zeros(problem.p))
    return np.zeros(problem.p) if start is None else start


def _slowest_first(job: MipJob) -> tuple[int, bool]:
    """So that no CPU is left with a long job at the end. At one size, big-m is usually the quickest."""
    return -job.instance.problem.n, job.formulation == "big-m"


def solve_all(study: Study, runtime: Runtime, jobs: list[MipJob]) -> list[MipOutcome | Exception]:
    """Outcomes that a checkpoint holds are not solved again."""
    checkpoint = study.scan.checkpoint
    keys = [digest(job) if checkpoint else "" for job in jobs]
    outcomes: dict[int, MipOutcome | Exception] = {}
    for k, key in enumerate(keys):
        if checkpoint and (saved := checkpoint.load(key)):
            fields: dict[str, Any] = {name: value if value.ndim else value.item() for name, value in saved.items()}
            outcomes[k] = MipOutcome(**fields)
    if pending := sorted((k for k in range(len(jobs)) if k not in outcomes), key=lambda k: _slowest_first(jobs[k])):
        study.control.on_stage(f"Solving {len(pending)} mixed-integer {'model' if len(pending) == 1 else 'models'}")
        outcomes |= zip(pending, runtime.solve(solve_mip, [jobs[k] for k in pending], study.control), strict=True)
    done = [outcomes[k] for k in range(len(jobs))]
    cut_short = any(isinstance(o, Exception) or not o.closed for o in done) and study.control.should_stop()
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
    return Trial(measured, [gamma])


def polish_trials(progress: Progress, trials: list[Trial]) -> None:
    """Solvers often hand back the same coefficients, and those are polished once."""
    study = progress.study
    raw = {trial.versions[0].tobytes(): trial.versions[0] for trial in trials if trial.versions}
    if study.options.polish and raw and not study.control.should_stop():
        study.control.on_stage("Polishing the candidates")
        polished = dict(zip(raw, study.threads.map(lambda g: polish(progress.problem, g), raw.values()), strict=True))
        for trial in trials:
            trial.versions += [polished[gamma.tobytes()] for gamma in trial.versions]


def require_success(progress: Progress, trials: list[Trial], mips_are_the_point: bool) -> None:
    """Failed candidates are a warning, unless nothing else is left."""
    control = progress.study.control
    errors = [trial.candidate.error for trial in trials if trial.candidate.error]
    if len(errors) == len(trials) and (not progress.trials or mips_are_the_point) and not control.stopped:
        raise LqsError(str(errors[0]) if len(errors) == 1 else f"every model failed; the first: {errors[0]}")
    if len(errors) == len(trials) and not progress.trials:
        progress.trials.append(Trial(Candidate(source="start"), [origin(progress.problem)]))
    elif errors and not control.stopped:
        control.warn(f"{len(errors)} of {len(trials)} models failed and were left out; the first: {errors[0]}")


def record_bound(progress: Progress, trials: list[Trial], outcomes: list[MipOutcome | Exception]) -> None:
    """Keep the highest bound, and of equal ones one that needs no box."""
    bounds = [
        (trial.candidate.lower_bound, outcome.box == math.inf)
        for trial, outcome in zip(trials, outcomes, strict=True)
        if trial.candidate.lower_bound is not None and isinstance(outcome, MipOutcome)
    ]
    if bounds:
        progress.lower_bound, unboxed = max(bounds, key=lambda bound: bound[0] * (1 + 1e-6 * bound[1]))
        progress.bound_scope = "global" if unboxed else "box"


def solve_on_all_rows(progress: Progress, names: tuple[str, ...], solver: str) -> None:
    study, options, jobs = progress.study, progress.study.options, []
    for name in names:
        unboxed = solver == "gurobi" and FORMULATIONS[name].native_without_box
        box = options.box or (math.inf if unboxed else BOX)
        instance = Instance(progress.problem, origin(progress.problem), box, options.valid_inequality)
        jobs.append(MipJob(name, instance, solver, options.warm_start, options.node_limit))
    outcomes = solve_all(study, study.runtimes.pick(), jobs)
    trials = [as_trial(job, o, progress.frame.scale, "mip", None) for job, o in zip(jobs, outcomes, strict=True)]
    require_success(progress, trials, mips_are_the_point=True)
    polish_trials(progress, trials)
    record_bound(progress, trials, outcomes)
    progress.trials += trials
