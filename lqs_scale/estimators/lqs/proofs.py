"""Proving lower bounds: to optimality for the exact method, and to a gap for any fit.

Budgets are estimated CPU seconds, counted from the work done, so that they give repeatable results.
"""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Tally
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.ranking import quantiles
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.sampling import SampleJob
from lqs_scale.engine.solution import Bound
from lqs_scale.engine.trials import Trial, Trials
from lqs_scale.estimators.lqs.exact import proving
from lqs_scale.estimators.lqs.exact.grid import GridJob
from lqs_scale.estimators.lqs.exact.rows import TOLERANCE
from lqs_scale.estimators.lqs.search.polish import polish
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.model.result import Candidate
from lqs_scale.runtime.base import Runtime

AUTO_SECONDS = 6.0
"""What the automatic method risks on a proof: about what the pipeline would take instead."""
_QUICK_SECONDS = 0.05
"""About what the independent starts take on an easy table."""
_GAP_SECONDS, _PATIENCE = 600.0, 40.0
"""For a gap that was asked for with no time limit; and how much of that may pass with nothing proved."""
_DEFAULT_COEFFICIENTS = 4
"""With more, a few seconds prove nothing, so no bound is tried unasked."""
_LONG_SHOT, _WORTH_A_SHOT = 0.5, 0.1
"""With more coefficients an unfinished proof shows nothing, so it gets this share of the work, if that is so much."""
_SMALL = 1500
"""Rows times coefficients. Up to here the exact solver often ends within a fraction of a second, at any p."""
_MOST_CELLS_AS_ROWS = 8_000_000
"""Up to here a proof holds all rows in memory, which is tighter than a grid."""
_GRID_CELLS, _DEFAULT_GRID_CELLS = 2**21, 2**17
"""The grid travels back from every shard, so it is coarser when nobody asked for it."""
_CHECKS = 3
"""Fits met during a proof that are scored on all rows, at two passes each."""
_MUCH_BETTER = 0.95
"""A fit that falls below this share of the objective leaves the grid cut in the wrong place."""


class BoundPlan(NamedTuple):
    seconds: float = 0.0
    job: GridJob | SampleJob | None = None
    """Gathers what the proof needs of rows that are not in memory."""
    obstacle: str | None = None


def exact_is_promising(rows: Rows) -> bool:
    n, p = rows.sample.n, rows.design.p
    by_boxes = proving.boxes_are_promising(n, p) and not proving.is_flat(rows.sample, rows.design.intercept)
    return rows.complete and (by_boxes or proving.rows_are_promising(n, p, rows.q / rows.n))


def is_small(rows: Rows) -> bool:
    n, p = rows.sample.n, rows.design.p
    return rows.complete and n * p <= _SMALL and proving.rows_are_promising(n, p, rows.q / rows.n)


def _goal(options: Options) -> float:
    """A hair beyond the gap asked for, so that it still holds after the allowance for rounding."""
    return max((options.gap or 0) * (1 - 1e-3), TOLERANCE)


def prove_exactly(trials: Trials, options: Options, seconds: float, runtime: Runtime) -> tuple[Trials, bool]:
    """Also returns whether the winner was proved optimal, or within the gap that the user asked for."""
    active = _ladders(trials, trials.problem, _goal(options), anytime=options.time_limit is not None)
    return _run(trials, trials.problem, active, runtime, _goal(options), (seconds, math.inf), "exact")


def prove_quickly(trials: Trials, options: Options) -> tuple[Trials, bool]:
    """Straight for the optimum, with no weaker bound to show if that fails."""
    first, *others = _ladders(trials, trials.problem, goal := _goal(options), anytime=False)
    active, runtime = [replace(first, gaps=iter([goal])), *others], replace(trials.rows.runtimes.local, one_lane=True)
    return _run(trials, trials.problem, active, runtime, goal, (_QUICK_SECONDS, math.inf), "exact")


def plan_bound(trials: Trials, options: Options, default_seconds: float) -> BoundPlan:
    rows, asked = trials.rows, options.gap is not None
    n, p = rows.sample.n, rows.design.p
    by_rows = rows.complete and proving.rows_are_promising(n, p, rows.q / rows.n)
    # The paper's pipeline as printed gets no help from the exact solver beyond its bound.
    within_reach = p <= _DEFAULT_COEFFICIENTS or (is_small(rows) and (options.warm_start or options.polish))
    if not (asked or (within_reach and default_seconds)) or rows.control.should_stop():
        return BoundPlan()
    if not by_rows:
        if p > proving.MAX_BOX_COEFFICIENTS:
            return BoundPlan(obstacle=f"with {p} coefficients on this many rows")
        if proving.is_flat(rows.sample, rows.design.intercept):
            return BoundPlan(obstacle="because one feature or level has the same value on q rows")
    default_seconds *= 1 if p <= _DEFAULT_COEFFICIENTS else _LONG_SHOT * (default_seconds > _WORTH_A_SHOT)
    seconds = default_seconds if not asked else _GAP_SECONDS if options.time_limit is None else math.inf
    if rows.complete or (asked and rows.count * (p + 1) <= _MOST_CELLS_AS_ROWS):
        return BoundPlan(seconds, None if rows.complete else SampleJob(1.0, 0))
    # In four dimensions the usual grid is too coarse to prove anything.
    usual = _DEFAULT_GRID_CELLS * (4 if p == 4 and default_seconds >= 1 else 1)
    return BoundPlan(seconds, GridJob.plan(trials.problem, trials.basis, _GRID_CELLS if asked else usual))


def prove_bound(trials: Trials, options: Options, plan: BoundPlan, tally: Tally) -> Trials:
    """Given scored trials, and the tally of the plan's job."""
    rows, asked, gap, side = trials.rows, options.gap is not None, _goal(options), trials.problem.side
    if plan.obstacle and asked and trials.objective:
        rows.control.warn(f"no useful lower bound can be proved {plan.obstacle}; it stays 0")
    if not plan.seconds:
        return trials
    anytime, problem = (not asked and rows.design.p <= _DEFAULT_COEFFICIENTS) or options.time_limit is not None, None
    if isinstance(plan.job, GridJob):
        clusters = plan.job.clusters(tally)
        active = [proving.box_ladder(lambda: proving.cluster_tree(*clusters, rows.q, side), gap, anytime)]
    else:
        problem = trials.problem
        if plan.job:
            block = tally.block()
            problem = Problem.of(*trials.basis.rows(block.xt, block.y), rows.q, block.w, side)
        active = _ladders(trials, problem, gap, anytime)
    runtime = rows.runtimes.pick() if asked else rows.runtimes.local
    budget = plan.seconds, _PATIENCE if options.time_limit is None else math.inf
    proved, reached = _run(trials, problem, active, runtime, gap, budget, "bound")
    if asked and not reached and problem is None and proved.objective < _MUCH_BETTER * trials.objective:
        plan = plan_bound(proved := proved.recentred(), options, 0.0)
        return prove_bound(proved, options, plan, *rows.run(plan.job))
    if asked and not reached:
        warn_of_open_gap(proved)
    return proved


def warn_of_open_gap(trials: Trials) -> None:
    if not trials.rows.control.stopped:
        bound = trials.bound.value
        reached = f"a gap of {1 - bound / trials.objective:.2%}" if bound else "no useful lower bound"
        remedy = "Fewer features or a larger q make it easier"
        trials.rows.control.warn(f"the proof is out of reach on this data; {reached} was proved. {remedy}")


def _ladders(trials: Trials, problem: Problem, gap: float, anytime: bool) -> list[proving.Ladder]:
    flat = problem.n > 50 and proving.is_flat(trials.rows.sample, trials.rows.design.intercept)
    return proving.ladders(problem, trials.gamma, gap, flat, anytime)


def _run(
    trials: Trials,
    whole: Problem | None,
    active: list[proving.Ladder],
    runtime: Runtime,
    gap: float,
    budget: tuple[float, float],
    source: str,
) -> tuple[Trials, bool]:
    """`whole` is all rows, or None when they are not in memory. The search becomes a trial if it is worth a line."""
    began, scale, rows, problem = time.monotonic(), trials.basis.scale, trials.rows, whole or trials.problem
    versions: list[Array] = []
    checks_left = _CHECKS

    def improve(found: Array, objective: float) -> tuple[Array, float] | None:
        nonlocal checks_left
        gamma = nearest_feasible(problem.side, found)
        if gamma is None or problem.objective(gamma) >= (objective if whole else problem.objective(prover.beta)):
            return None
        polished = polish(problem, gamma)
        value = problem.objective(polished)
        if whole is None:
            checks_left -= 1
            value = quantiles(rows, [trials.user(polished)], rows.q)[0] / scale if checks_left >= 0 else np.inf
        if value >= objective:
            return None
        versions[:] = [gamma, polished]
        return polished, value

    gamma, rounding = trials.gamma, trials.rounding(trials.gamma)
    objective = whole.objective(gamma) if whole else trials.objective / scale
    prover = proving.Prover(gamma, objective, improve, runtime, rows.control, rounding / scale)
    prover.bound = trials.bound.value / scale if trials.bound.scope == "global" else 0.0
    prover.run(active, gap, *budget)
    bound = max(0.0, min(prover.bound, prover.objective) * scale - rounding)
    if prover.reached(gap) or bound >= trials.bound.value:
        trials = replace(trials, bound=Bound(bound))
    if versions or source == "exact":
        line = Candidate(source=source, seconds=time.monotonic() - began, nodes=prover.nodes)
        line = replace(line, upper_bound=float(prover.objective * scale), lower_bound=float(bound))
        trials = trials.plus(Trial(line, tuple(versions or [gamma])))
        trials = trials.scored(quantiles(rows, trials.unscored(), rows.q))
    return trials, prover.reached(gap)
