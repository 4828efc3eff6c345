"""Proving lower bounds: to optimality for the exact method, and to a gap for any fit.

Budgets are estimated CPU seconds, counted from the work done, so that they give repeatable results.
"""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimation.estimate import Bound
from lqs_scale.estimators.lqs.exact import proving
from lqs_scale.estimators.lqs.exact.grid import Grid, GridJob
from lqs_scale.estimators.lqs.exact.progress import Progress
from lqs_scale.estimators.lqs.exact.rows import TOLERANCE, RowTree
from lqs_scale.estimators.lqs.exact.saving import SavedProof
from lqs_scale.estimators.lqs.exact.tree import NodeBatch
from lqs_scale.estimators.lqs.long_proofs import UNDECIDED, ProofJob
from lqs_scale.estimators.lqs.objectives import score_trials
from lqs_scale.estimators.lqs.search.polish import polish
from lqs_scale.estimators.lqs.search.searching import search
from lqs_scale.kernels.constraints import nearest_feasible
from lqs_scale.model.record import Candidate
from lqs_scale.passes.ranking import quantiles
from lqs_scale.passes.rows import RankedRows
from lqs_scale.passes.sampling import Sampled, SampleJob
from lqs_scale.passes.sharing import Deferred
from lqs_scale.runtime.base import Runtime
from lqs_scale.runtime.checkpoint import digest
from lqs_scale.search.trials import Trial, Trials

AUTO_SECONDS = 6.0
"""What the automatic method risks on a proof: about what the pipeline would take instead."""
_QUICK_SECONDS = 0.05
"""About what the independent starts take on an easy table."""
_GAP_SECONDS = 600.0
"""For a gap that was asked for with no time limit."""
_MOST_SECONDS_WITHOUT_A_BOUND = 40.0
"""So much of that may pass with nothing proved."""
_MOST_TERMS_UNASKED = 4
"""With more, a few seconds prove nothing on large data, so no bound is tried unasked."""
_LONG_SHOT_SHARE = 0.5
"""With more coefficients on small data an unfinished proof shows nothing, so it gets only this share of the work."""
_LEAST_LONG_SHOT_SECONDS = 0.1
"""It gets none unless the whole would be more than this."""
_MOST_VALUES_IF_SMALL = 1500
"""Rows times coefficients. Up to here the exact solver often ends within a fraction of a second, at any p."""
_MOST_VALUES_AS_ROWS = 8_000_000
"""Up to here a proof holds all rows in memory, which is tighter than a grid."""
_GRID_CELLS = 2**21
_GRID_CELLS_UNASKED = 2**17
"""The grid travels back from every shard, so it is coarser when nobody asked for it."""
_MOST_FITS_CHECKED = 3
"""Fits met during a proof that are scored on all rows, at two passes each."""
_RECUT_BELOW_SHARE = 0.95
"""A fit that falls below this share of the objective leaves the grid cut in the wrong place."""


class BoundPlan(NamedTuple):
    """The work for a bound, and what it needs of rows that are not in memory: all of them, or a grid."""

    seconds: float = 0.0
    all_rows: Deferred[Sampled] | None = None
    grid: tuple[GridJob, Deferred[Grid]] | None = None
    obstacle: str | None = None
    """Why no bound is tried."""


def exact_is_promising(rows: RankedRows) -> bool:
    """Whether either exact search might end within seconds."""
    by_boxes = proving.boxes_are_promising(rows.problem.n, rows.design.p) and not _is_flat(rows)
    return (rows.complete and by_boxes) or _rows_are_promising(rows)


def will_be_tried(rows: RankedRows, settings: Settings) -> bool:
    """Whether the fit is likely to try for a proof or a bound."""
    is_asked = settings.gap is not None or settings.method == "exact"
    is_chosen = settings.method == "auto" and exact_is_promising(rows)
    return is_asked or is_chosen or is_small(rows) or rows.design.p <= _MOST_TERMS_UNASKED


def is_small(rows: RankedRows) -> bool:
    """Whether the search over rows might end within a fraction of a second."""
    return rows.problem.n * rows.design.p <= _MOST_VALUES_IF_SMALL and _rows_are_promising(rows)


def _rows_are_promising(rows: RankedRows) -> bool:
    return rows.complete and proving.rows_are_promising(rows.problem.n, rows.design.p, rows.q / rows.n)


def _is_flat(rows: RankedRows) -> bool:
    return proving.is_flat(rows.problem, rows.design.has_ones)


def _goal(gap: float | None) -> float:
    """The gap to prove: a hair less than was asked for, so that it still holds after the allowance for rounding."""
    return max((gap or 0) * (1 - 1e-3), TOLERANCE)


def load_kernels() -> None:
    """Load the search over rows, which takes a worker about a second that it can spend ahead."""
    tree = RowTree.of(Problem.of([np.arange(4.0)], np.ones(4), 3), np.zeros(1))
    tree.explore(NodeBatch(tree.roots(), 1.0, np.zeros(1), 0.0))


def prove_exactly(trials: Trials, gap: float | None, seconds: float, runtime: Runtime) -> tuple[Trials, bool]:
    """The trials with their bound, and whether the winner was proved optimal, or within the gap if there is one."""
    schedules = _schedules(trials, trials.problem, _goal(gap), anytime=trials.rows.has_time_limit)
    return _prove(trials, trials.problem, schedules, runtime, _goal(gap), seconds, "exact")


def prove_quickly(trials: Trials) -> tuple[Trials, bool]:
    """Try briefly for the optimum, with no weaker bound to fall back on. Returns the trials, and whether it held."""
    first, *others = _schedules(trials, trials.problem, TOLERANCE, anytime=False)
    schedules = [replace(first, gaps=iter([TOLERANCE])), *others]
    runtime = replace(trials.rows.runtimes.local, one_task=True)
    return _prove(trials, trials.problem, schedules, runtime, TOLERANCE, _QUICK_SECONDS, "exact")


def plan_bound(trials: Trials, settings: Settings, seconds_unasked: float) -> BoundPlan:
    """Decide whether to try for a bound, and defer what it needs to the next pass."""
    rows = trials.rows
    p = rows.design.p
    asked = settings.gap is not None
    # The paper's pipeline as printed gets no help from the exact solver beyond its bound.
    is_tractable = p <= _MOST_TERMS_UNASKED or (is_small(rows) and (settings.warm_start or settings.polish))
    if not (asked or (is_tractable and seconds_unasked)) or rows.control.should_stop():
        return BoundPlan()
    if obstacle := _obstacle(rows):
        return BoundPlan(obstacle=obstacle)

    if asked:
        seconds = math.inf if rows.has_time_limit else _GAP_SECONDS
    elif p <= _MOST_TERMS_UNASKED:
        seconds = seconds_unasked
    else:
        seconds = seconds_unasked * _LONG_SHOT_SHARE if seconds_unasked > _LEAST_LONG_SHOT_SECONDS else 0.0
    if rows.complete:
        return BoundPlan(seconds)
    if asked and rows.count * (p + 1) <= _MOST_VALUES_AS_ROWS:
        return BoundPlan(seconds, all_rows=rows.later(SampleJob(1.0, 0)))

    cells = _GRID_CELLS if asked else _GRID_CELLS_UNASKED
    if not asked and p == 4 and seconds >= 1:
        # In four dimensions the usual grid is too coarse to prove anything.
        cells *= 4
    job = GridJob.plan(trials.problem, trials.whitening, cells)
    return BoundPlan(seconds, grid=(job, rows.later(job)))


def _obstacle(rows: RankedRows) -> str | None:
    if _rows_are_promising(rows):
        return None
    if rows.design.p > proving.MAX_BOX_COEFFICIENTS:
        return f"with {rows.design.p} coefficients on this many rows"
    return "because one feature or level has the same value on q rows" if _is_flat(rows) else None


def prove_bound(trials: Trials, settings: Settings, plan: BoundPlan) -> Trials:
    """The scored trials with the bound that the plan reaches, and with any better fit that it meets."""
    rows = trials.rows
    asked = settings.gap is not None
    if plan.obstacle and asked and trials.objective:
        rows.control.warn(f"no useful lower bound can be proved {plan.obstacle}; it stays 0")
    if not plan.seconds:
        return trials

    gap = _goal(settings.gap)
    constraints = trials.problem.constraints
    anytime = rows.has_time_limit or (not asked and rows.design.p <= _MOST_TERMS_UNASKED)
    whole = None
    if plan.grid:
        job, waiting = plan.grid
        clusters = job.clusters(waiting.result())
        schedules = [proving.box_schedule(lambda: proving.cluster_tree(*clusters, rows.q, constraints), gap, anytime)]
    else:
        whole = trials.problem
        if plan.all_rows:
            block = plan.all_rows.result().kept.block()
            whole = Problem.of(*trials.whitening.rows(block.xt, block.y), rows.q, block.w, constraints)
        schedules = _schedules(trials, whole, gap, anytime)

    runtime = rows.runtimes.pick() if asked else rows.runtimes.local
    patience = math.inf if rows.has_time_limit else _MOST_SECONDS_WITHOUT_A_BOUND
    proved, reached = _prove(trials, whole, schedules, runtime, gap, plan.seconds, "bound", patience)
    if reached or not asked:
        return proved
    if plan.grid and proved.objective < _RECUT_BELOW_SHARE * trials.objective:
        proved = proved.recentred()
        return prove_bound(proved, settings, plan_bound(proved, settings, 0.0))
    warn_of_open_gap(proved)
    return proved


def warn_of_open_gap(trials: Trials) -> None:
    """Say how far a proof came that did not reach its goal, unless it was stopped or has said why."""
    control = trials.rows.control
    if not (control.stopped or UNDECIDED in control.warnings):
        bound = trials.bound.value
        reached = f"a gap of {1 - bound / trials.objective:.2%}" if bound else "no useful lower bound"
        remedy = "Fewer features or a larger q make it easier"
        control.warn(f"the proof is out of reach on this data; {reached} was proved. {remedy}")


def _schedules(trials: Trials, problem: Problem, gap: float, anytime: bool) -> list[proving.GapSchedule]:
    flat = problem.n > 50 and _is_flat(trials.rows)
    return proving.schedules(problem, trials.gamma, gap, flat, anytime)


@dataclass
class _Improver:
    """Polishes the fits that a proof meets, and keeps the last one that beat the incumbent."""

    trials: Trials
    whole: Problem | None
    """All rows, or None if they are not in memory."""
    versions: tuple[Array, ...] = ()
    checks_left: int = _MOST_FITS_CHECKED

    def __call__(self, found: Array, objective: float) -> tuple[Array, float] | None:
        problem = self.whole or self.trials.problem
        incumbent = self.versions[-1] if self.versions else self.trials.gamma
        to_beat = objective if self.whole else problem.objective(incumbent)
        gamma = nearest_feasible(problem.constraints, found)
        if gamma is None or problem.objective(gamma) >= to_beat:
            return None
        polished = polish(problem, gamma)
        value = problem.objective(polished) if self.whole else self._on_all_rows(polished)
        if value >= objective:
            return None
        self.versions = (gamma, polished)
        return polished, value

    def _on_all_rows(self, gamma: Array) -> float:
        if not self.checks_left:
            return np.inf
        self.checks_left -= 1
        rows = self.trials.rows
        return quantiles(rows, [self.trials.user(gamma)], rows.q)[0] / self.trials.whitening.scale


def _longer_search(trials: Trials) -> Array:
    """The fit of a search at full effort, in the coordinates of the trials."""
    found = score_trials(search(trials.rows).trials)
    return trials.adopted(found.gamma, found.whitening)


def _watched(job: ProofJob, trials: Trials, whole: Problem | None) -> ProofJob:
    """The job with reports of its progress, and saved in the fit's checkpoint if there is one."""
    subject = "the optimum" if job.gap <= TOLERANCE else f"a gap of {100 * job.gap:.2g}%"
    job = replace(job, progress=Progress(job.prover, subject))
    checkpoint = trials.rows.reader.checkpoint
    if checkpoint is None:
        return job
    problem = whole or trials.problem
    key = digest([problem.xt, problem.y, problem.w, problem.q, trials.gamma, job.gap, whole is None])
    return replace(job, saved=SavedProof(checkpoint, f"proof-{key}", job.prover, job.schedules))


def _prove(
    trials: Trials,
    whole: Problem | None,
    schedules: list[proving.GapSchedule],
    runtime: Runtime,
    gap: float,
    seconds: float,
    source: str,
    patience: float = math.inf,
) -> tuple[Trials, bool]:
    """Run the schedules for at most `seconds`, or `patience` if nothing is proved. Also returns whether the gap was.

    `whole` is all rows, or None when they are not in memory. The search is listed as a trial if it is the exact
    method's, or if it found a better fit.
    """
    began = time.monotonic()
    rows = trials.rows
    scale = trials.whitening.scale
    gamma = trials.gamma
    rounding = trials.rounding(gamma)
    improver = _Improver(trials, whole)
    prover = proving.Prover(
        beta=gamma,
        objective=whole.objective(gamma) if whole else trials.objective / scale,
        improve=improver,
        runtime=runtime,
        control=rows.control,
        rounding=rounding / scale,
        unit=scale,
        bound=trials.bound.value / scale if trials.bound.scope == "global" else 0.0,
    )
    job = ProofJob(prover, schedules, gap)
    # Only a proof that was asked for has so much time.
    if seconds >= _GAP_SECONDS:
        job = _watched(job, trials, whole)
        job.longer_search = partial(_longer_search, trials) if source == "exact" else None
    job.run(seconds, patience)

    bound = max(0.0, min(prover.bound, prover.objective) * scale - rounding)
    if prover.reached(gap) or bound >= trials.bound.value:
        trials = replace(trials, bound=Bound(bound))
    if improver.versions or source == "exact":
        candidate = Candidate(
            source=source,
            seconds=time.monotonic() - began,
            nodes=prover.nodes,
            upper_bound=float(prover.objective * scale),
            lower_bound=float(bound),
        )
        trials = trials.plus(Trial(candidate, improver.versions or (gamma,)))
        trials = trials.scored(quantiles(rows, trials.unscored(), rows.q))
    return trials, prover.reached(gap)
