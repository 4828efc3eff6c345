"""The methods that fit LQS.

sample → robust start → balanced clusters → MIP portfolio → polish → exact scoring → bound
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimators.lqs import portfolio, proofs
from lqs_scale.estimators.lqs.formulations.table import check_formulations
from lqs_scale.estimators.lqs.objectives import score_trials
from lqs_scale.estimators.lqs.search.descent import Descents
from lqs_scale.estimators.lqs.search.searching import Searched, cold_start, rough_search, search
from lqs_scale.inference.scales import RankedResidual
from lqs_scale.model.record import Agreement
from lqs_scale.passes.ranking import Ranking
from lqs_scale.passes.rows import RankedRows
from lqs_scale.runtime.base import Runtime
from lqs_scale.search.trials import Trial, Trials
from lqs_scale.solvers.backends import choose_solver, require_solver

_EFFORT_BEFORE_A_PROOF = 0.3
"""The search's effort where a proof will find the optimum anyway."""
_EFFORT_BESIDE_THE_PORTFOLIO = 2
"""There, a thorough search costs little."""
_BOUND_SECONDS = {"aggregate": 2.0, "search": 0.05, "mip": 0.0}
"""Work for a bound that nobody asked for: a small share of what the method takes."""
_BOUND_SECONDS_IN_DOUBT = 0.3
"""Where most starts disagreed the search has taken longer, and a proof is worth more."""
_SECOND_OPINION_SECONDS = 1.0
"""The exact solver closes in milliseconds whatever a MIP can."""
_RAY_START_SECONDS = 10.0
"""With less time left, the portfolio runs on threads, since a private Ray would take most of it to start."""


def by_either(rows: RankedRows, settings: Settings) -> Estimate:
    """The exact solver where it is likely to take seconds, and `by_aggregation` otherwise or if that fails."""
    is_tuned = settings.mip.formulations or settings.mip.clusters or not (settings.warm_start and settings.polish)
    if is_tuned or not proofs.exact_is_promising(rows):
        return by_aggregation(rows, settings)
    if quick := _proved_quickly(rows, settings):
        return _estimate(quick, "exact")
    trials, proved = _search_and_prove(rows, settings, proofs.AUTO_SECONDS, rows.runtimes.local)
    if proved or rows.control.should_stop():
        return _estimate(trials, "exact")
    return by_aggregation(rows, settings, trials)


def by_aggregation(rows: RankedRows, settings: Settings, attempt: Trials | None = None) -> Estimate:
    """Search, solve MIPs on the representatives of clusters (Puerto and Torrejón, 2024), polish, and keep the best.

    `attempt` is an exact search that ran out of work. Its bound and its last trial are kept.
    """
    solver = choose_solver(settings.mip.solver)
    names = tuple(settings.mip.formulations or portfolio.DEFAULT_FORMULATIONS)
    check_formulations(rows, names, solver, on_all_rows=False)
    # On a table that fits in memory, threads have solved the portfolio before a private Ray would have started.
    wants_ray = settings.method == "aggregate" or not rows.complete
    runtime = rows.runtimes.pick(needs_ray=wants_ray and rows.control.remaining() > _RAY_START_SECONDS)
    runtime.start(
        partial(require_solver, solver), len(names) * len(settings.mip.clusters or portfolio.DEFAULT_CLUSTERS)
    )

    searched = (
        search(rows, settings.polish, _EFFORT_BESIDE_THE_PORTFOLIO)
        if settings.warm_start
        else Searched(cold_start(rows))
    )
    trials = searched.trials
    if attempt is not None:
        kept = Trial(attempt.items[-1].candidate, (attempt.whitening.convert(attempt.gamma, trials.whitening),))
        trials = replace(trials.plus(kept), bound=attempt.bound)
    descents = Descents.of(trials, settings.polish)
    if trials.items and rows.control.should_stop():
        return _finish("aggregate", settings, searched.agreement, *descents.finish(trials))

    clusters = portfolio.cluster_sample(trials, settings)
    weighed = rows.later(clusters.job)
    descents = descents.advanced()
    aggregations = clusters.representatives(weighed.result(), rows.q)
    # Where the scoring needs only one pass, there is none for the band to share, so it is collected now.
    while descents.ranking.takes_one_pass and descents.need_a_pass:
        descents = descents.advanced()

    members = portfolio.members(trials, settings, aggregations, names, solver, searched.local_optima)
    with ThreadPoolExecutor(1, "lqs-scale-polish") as helper:
        polished = helper.submit(copy_context().run, descents.polished)
        if runtime is rows.runtimes.local:
            # It would queue behind the solvers for the same threads, and be the one that a time limit cuts off.
            polished.result()
        trials, members = portfolio.solve(trials, settings, members, runtime)
    trials = portfolio.solve_boundary_mip(trials, settings, solver, searched.local_optima, runtime)

    estimate = _finish("aggregate", settings, searched.agreement, *polished.result().finish(trials))
    aggregation = portfolio.least_loss(trials, members, estimate.beta)
    return replace(estimate, history=replace(estimate.history, aggregation=aggregation))


def by_search(rows: RankedRows, settings: Settings) -> Estimate:
    """Robust starts, the polish and restarts, with no clusters and no MIPs."""
    if quick := _proved_quickly(rows, settings):
        return _estimate(quick, "search")
    trials, agreement, _ = search(rows, settings.polish, rows.effort)
    return _finish("search", settings, agreement, *Descents.of(trials, settings.polish).finish(trials))


def by_branching(rows: RankedRows, settings: Settings) -> Estimate:
    """The exact solver, until it has proved the optimum or is stopped."""
    if not rows.complete:
        remedy = f"use {option('gap')} to bound the fit instead"
        raise InputError(f"{rows.count} rows are too many for {option('method', 'exact')}; {remedy}")
    runtime = rows.runtimes.pick()
    runtime.start(proofs.load_kernels, rows.threads.count)
    trials, proved = _search_and_prove(rows, settings, math.inf, runtime)
    if not proved:
        proofs.warn_of_open_gap(trials)
    return _estimate(trials, "exact")


def by_mip(rows: RankedRows, settings: Settings) -> Estimate:
    """Solve the formulations of Puerto and Torrejón (2024) on all rows."""
    solver = choose_solver(settings.mip.solver)
    names = tuple(settings.mip.formulations or ["indicator" if solver == "gurobi" else "big-m"])
    check_formulations(rows, names, solver, on_all_rows=True)
    trials = search(rows, settings.polish, _EFFORT_BEFORE_A_PROOF).trials if settings.warm_start else cold_start(rows)
    trials = portfolio.solve_on_all_rows(trials, settings, names, solver, partial(_second_opinion, rows))
    return _finish("mip", settings, None, trials)


def _search_and_prove(rows: RankedRows, settings: Settings, seconds: float, runtime: Runtime) -> tuple[Trials, bool]:
    trials = score_trials(search(rows, settings.polish, _EFFORT_BEFORE_A_PROOF).trials)
    return proofs.prove_exactly(trials, settings.gap, seconds, runtime)


def _proved_quickly(rows: RankedRows, settings: Settings) -> Trials | None:
    """The trials with a proved optimum, if the table is small and a brief exact search closes; else None.

    That is often quicker than restarts, or than learning whether independent starts agree.
    """
    if not (settings.polish and settings.gap is None and proofs.is_small(rows)):
        return None
    trials, proved = proofs.prove_quickly(score_trials(rough_search(rows)))
    return trials if proved else None


def _second_opinion(rows: RankedRows) -> float:
    """The objective that the search and a short run of the exact solver reach. Neither has a box or a big M."""
    trials, _ = _search_and_prove(rows, Settings(), _SECOND_OPINION_SECONDS, rows.runtimes.local)
    return trials.objective


def _finish(
    method: str, settings: Settings, agreement: Agreement | None, trials: Trials, ranking: Ranking | None = None
) -> Estimate:
    """Score the trials and bound the best. What the bound needs of all rows shares the scoring's first pass."""
    seconds = _BOUND_SECONDS[method]
    if agreement is not None and 2 * agreement.agreed < agreement.starts:
        seconds = max(seconds, _BOUND_SECONDS_IN_DOUBT)
    plan = proofs.plan_bound(trials, settings, seconds)
    trials = proofs.prove_bound(score_trials(trials, ranking), settings, plan)
    return _estimate(trials, method, agreement)


def _estimate(trials: Trials, method: str, agreement: Agreement | None = None) -> Estimate:
    estimate = trials.estimate(method, sensitivity=1.0)
    history = replace(estimate.history, agreement=agreement)
    return replace(estimate, history=history, spread=RankedResidual(trials.rows.q, trials.objective))


METHODS: dict[str, Callable[[RankedRows, Settings], Estimate]] = {
    "auto": by_either,
    "aggregate": by_aggregation,
    "search": by_search,
    "exact": by_branching,
    "mip": by_mip,
}
