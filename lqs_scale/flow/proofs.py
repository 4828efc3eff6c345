"""Proving lower bounds: to optimality for the exact method, and to a gap for any fit."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.core.result import Candidate
from lqs_scale.exact import proving
from lqs_scale.exact.grid import GridJob
from lqs_scale.exact.rows import TOLERANCE
from lqs_scale.flow.study import Study
from lqs_scale.flow.trials import Progress, Trial
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.runtime.base import Runtime
from lqs_scale.search.polish import polish
from lqs_scale.search.sampling import SampleJob

# Budgets are estimated CPU seconds, counted from the work done, so that they give repeatable results.
AUTO_SECONDS = 6.0
_GAP_SECONDS = 600.0
_PATIENCE = 40.0
_DEFAULT_COEFFICIENTS = 4
_MOST_CELLS_AS_ROWS = 8_000_000
_GRID_CELLS, _DEFAULT_GRID_CELLS = 2**21, 2**17


def exact_is_promising(study: Study) -> bool:
    n, p = study.sample.n, study.design.p
    by_boxes = proving.boxes_are_promising(n, p) and not proving.is_flat(study.sample, study.design.intercept)
    return study.complete and (by_boxes or proving.rows_are_promising(n, p, study.q / study.n))


def _goal(study: Study) -> float:
    """A hair beyond the gap asked for, so that it still holds after the allowance for rounding."""
    return max((study.options.gap or 0) * (1 - 1e-3), TOLERANCE)


def prove_exactly(progress: Progress, seconds: float, runtime: Runtime) -> bool:
    """Whether the incumbent was proved optimal, or within the gap that the user asked for."""
    study = progress.study
    gap = _goal(study)
    active = _climbers(progress, progress.problem, gap, anytime=study.options.time_limit is not None)
    return _run(progress, progress.problem, active, runtime, gap, seconds, math.inf, "exact")


def plan_bound(progress: Progress, default_seconds: float) -> Callable[[], None]:
    """Queue the summary that a bound on many rows needs. Call the result once the trials are scored."""
    study, options = progress.study, progress.study.options
    n, p, asked = study.sample.n, study.design.p, options.gap is not None
    gap = _goal(study)
    if (not asked and (p > _DEFAULT_COEFFICIENTS or not default_seconds)) or study.control.should_stop():
        return lambda: None
    flat = proving.is_flat(study.sample, study.design.intercept)
    by_rows = study.complete and proving.rows_are_promising(n, p, study.q / study.n)
    if not by_rows and (flat or p > proving.MAX_BOX_COEFFICIENTS):
        cause = f"with {p} coefficients on this many rows"
        if p <= proving.MAX_BOX_COEFFICIENTS:
            cause = "because one feature or level has the same value on q rows"
        warning = f"no useful lower bound can be proved {cause}; it stays 0"
        return lambda: study.control.warn(warning) if asked and progress.objective else None

    grid = None
    if not study.complete and not (asked and study.rows * (p + 1) <= _MOST_CELLS_AS_ROWS):
        # In four dimensions the usual grid is too coarse to prove anything.
        usual = _DEFAULT_GRID_CELLS * (4 if p == 4 and default_seconds >= 1 else 1)
        grid = GridJob.plan(progress.problem, progress.frame, _GRID_CELLS if asked else usual)
    tally = study.scan(grid or SampleJob(1.0, 0)) if not study.complete else None

    def run() -> None:
        anytime, rows = not asked or options.time_limit is not None, None
        if grid and tally:
            clusters, side = grid.clusters(tally()), progress.problem.side
            active = [proving.box_climber(lambda: proving.cluster_tree(*clusters, study.q, side), gap, anytime)]
        else:
            rows = progress.problem
            if tally:
                block = tally().block()
                rows = Problem.of(*progress.frame.rows(block.xt, block.y), study.q, block.w, rows.side)
            active = _climbers(progress, rows, gap, anytime)
        runtime = study.runtimes.pick() if asked else study.runtimes.local
        seconds, patience = (_GAP_SECONDS, _PATIENCE) if options.time_limit is None else (math.inf, math.inf)
        seconds = seconds if asked else default_seconds
        before = progress.objective
        if _run(progress, rows, active, runtime, gap, seconds, patience, "bound") or not asked:
            return
        if grid and progress.objective < 0.95 * before:
            # The grid was cut to suit a fit that turned out to be poor.
            progress.recentre()
            return plan_bound(progress, default_seconds)()
        warn_of_open_gap(progress)

    return run


def warn_of_open_gap(progress: Progress) -> None:
    if not progress.study.control.stopped:
        reached = f"a gap of {1 - progress.lower_bound / progress.objective:.2%}"
        progress.study.control.warn(
            f"the proof is out of reach on this data; {reached if progress.lower_bound else 'no useful lower bound'} "
            "was proved. Fewer features or a larger q make it easier"
        )


def _climbers(progress: Progress, rows: Problem, gap: float, anytime: bool) -> list[proving.Climber]:
    study = progress.study
    flat = rows.n > 50 and proving.is_flat(study.sample, study.design.intercept)
    return proving.climbers(rows, progress.gamma, gap, flat, anytime)


def _run(
    progress: Progress,
    rows: Problem | None,
    active: list[proving.Climber],
    runtime: Runtime,
    gap: float,
    seconds: float,
    patience: float,
    source: str,
) -> bool:
    """`rows` is None when they are not in memory. The search is added to the trials if it is worth a line."""
    began, scale, study = time.monotonic(), progress.frame.scale, progress.study
    versions: list[Array] = []
    checks_left = 3

    def improve(found: Array, objective: float) -> tuple[Array, float] | None:
        nonlocal checks_left
        problem = progress.problem if rows is None else rows
        gamma = nearest_feasible(problem.side, found)
        if gamma is None or problem.objective(gamma) >= (objective if rows else problem.objective(prover.beta)):
            return None
        polished = polish(problem, gamma)
        value = problem.objective(polished)
        if rows is None:
            # Checking on all rows costs two passes.
            checks_left -= 1
            value = progress.quantiles([progress.user(polished)], study.q)[0] / scale if checks_left >= 0 else np.inf
        if value >= objective:
            return None
        versions[:] = [gamma, polished]
        return polished, value

    gamma, rounding = progress.gamma, progress.rounding(progress.gamma)
    objective = progress.objective / scale if rows is None else rows.objective(gamma)
    prover = proving.Prover(gamma, objective, improve, runtime, study.control, rounding / scale)
    prover.bound = progress.lower_bound / scale if progress.bound_scope == "global" else 0.0
    prover.run(active, gap, seconds, patience)
    bound = max(0.0, min(prover.bound, prover.objective) * scale - rounding)
    if prover.reached(gap) or bound >= progress.lower_bound:
        progress.lower_bound, progress.bound_scope = bound, "global"
    if versions or source == "exact":
        line = Candidate(source=source, seconds=time.monotonic() - began, nodes=prover.nodes)
        line = replace(line, upper_bound=float(prover.objective * scale), lower_bound=float(bound))
        progress.trials.append(Trial(line, versions or [gamma]))
        progress.score()
    return prover.reached(gap)
