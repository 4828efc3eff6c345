"""The methods that fit LQS. Every pass over the data is a call of `rows.run`, here or in a step that says so.

sample → robust start → balanced clusters → MIP portfolio → polish → exact scoring → bound
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial

from lqs_scale import solvers
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Options
from lqs_scale.engine.ranking import Ranking
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.solution import Solution
from lqs_scale.engine.trials import Trial, Trials
from lqs_scale.estimators.lqs import portfolio, proofs
from lqs_scale.estimators.lqs.formulations import check_formulations
from lqs_scale.estimators.lqs.objectives import score
from lqs_scale.estimators.lqs.search.descent import Descents
from lqs_scale.estimators.lqs.search.searching import Found, glance, least_squares, search
from lqs_scale.model.result import Agreement

_BEFORE_A_PROOF, _BESIDE_THE_PORTFOLIO = 0.3, 2
"""The search's effort. A proof finds the optimum anyway; beside the portfolio, a thorough search costs little."""
_BOUND_SECONDS = {"aggregate": 2.0, "search": 0.05, "mip": 0.0}
"""Work for a bound that nobody asked for: a small share of what the method takes."""
_IN_DOUBT_SECONDS = 0.3
"""Where most starts disagreed the search has taken longer, and a proof is worth more."""
_SECOND_OPINION_SECONDS = 1.0
"""The exact solver closes in milliseconds whatever a MIP can."""
_RAY_START_SECONDS = 10.0
"""With less time left, the portfolio runs on threads, since a private Ray would take most of it to start."""


def by_either(rows: Rows, options: Options) -> Solution:
    tuned = options.formulations or options.clusters or not (options.warm_start and options.polish)
    if tuned or not proofs.exact_is_promising(rows):
        return by_aggregation(rows, options)
    if quick := _proved_quickly(rows, options):
        return quick.solution("exact", quantile=quick.objective)
    trials = score(search(rows, options, _BEFORE_A_PROOF).trials, options)[0]
    trials, proved = proofs.prove_exactly(trials, options, proofs.AUTO_SECONDS, rows.runtimes.local)
    if proved or rows.control.should_stop():
        return trials.solution("exact", quantile=trials.objective)
    return by_aggregation(rows, options, trials)


def by_aggregation(rows: Rows, options: Options, attempt: Trials | None = None) -> Solution:
    """`attempt` is an exact search that ran out of work. Its bound and its last trial are kept."""
    solver, names = solvers.choose(options.solver), tuple(options.formulations or portfolio.DEFAULT_FORMULATIONS)
    check_formulations(rows, names, solver, on_all_rows=False)
    runtime = rows.runtimes.pick(needs_ray=rows.control.remaining() > _RAY_START_SECONDS)
    runtime.start(partial(solvers.require, solver), len(names) * len(options.clusters or portfolio.DEFAULT_CLUSTERS))
    found = search(rows, options, _BESIDE_THE_PORTFOLIO) if options.warm_start else Found(least_squares(rows))
    trials = found.trials
    if attempt is not None:
        kept = Trial(attempt.items[-1].candidate, (attempt.basis.convert(attempt.gamma, trials.basis),))
        trials = replace(trials.plus(kept), bound=attempt.bound)
    descents = Descents.of(trials, options)
    if trials.items and rows.control.should_stop():
        return _finish("aggregate", options, found.agreement, *descents.finish(trials))

    clusters = portfolio.cluster_sample(trials, options)
    weights, *tallies = rows.run(clusters.job, *descents.jobs)
    descents = descents.after(tallies)
    # Where the scoring needs only one pass, there is none for the band to share, so it is collected now.
    while descents.ranking.takes_one_pass and any(descents.jobs):
        descents = descents.after(rows.run(*descents.jobs))
    members = portfolio.members(trials, options, clusters.representatives(weights, rows.q), names, solver, found.rivals)
    with ThreadPoolExecutor(1, "lqs-scale-polish") as helper:
        polished = helper.submit(copy_context().run, descents.polished)
        if runtime is rows.runtimes.local:
            # It would queue behind the solvers for the same threads, and be the one that a time limit cuts off.
            polished.result()
        trials, members = portfolio.solve(trials, options, members, runtime)
    trials = portfolio.contest(trials, options, solver, found.rivals, runtime)
    solution = _finish("aggregate", options, found.agreement, *polished.result().finish(trials))
    return replace(solution, aggregation=portfolio.least_loss(trials, members, solution.beta))


def by_search(rows: Rows, options: Options) -> Solution:
    if quick := _proved_quickly(rows, options):
        return quick.solution("search", quantile=quick.objective)
    trials, agreement, _ = search(rows, options)
    return _finish("search", options, agreement, *Descents.of(trials, options).finish(trials))


def by_branching(rows: Rows, options: Options) -> Solution:
    if not rows.complete:
        remedy = f"use {option('gap')} to bound the fit instead"
        raise InputError(f"{rows.count} rows are too many for {option('method', 'exact')}; {remedy}")
    trials = score(search(rows, options, _BEFORE_A_PROOF).trials, options)[0]
    trials, proved = proofs.prove_exactly(trials, options, math.inf, rows.runtimes.pick())
    if not proved:
        proofs.warn_of_open_gap(trials)
    return trials.solution("exact", quantile=trials.objective)


def by_mip(rows: Rows, options: Options) -> Solution:
    solver = solvers.choose(options.solver)
    names = tuple(options.formulations or ["indicator" if solver == "gurobi" else "big-m"])
    check_formulations(rows, names, solver, on_all_rows=True)
    trials = search(rows, options, _BEFORE_A_PROOF).trials if options.warm_start else least_squares(rows)
    trials = portfolio.solve_on_all_rows(trials, options, names, solver, partial(_second_opinion, rows))
    return _finish("mip", options, None, trials)


def _proved_quickly(rows: Rows, options: Options) -> Trials | None:
    """On a small table, a proof is often quicker than restarts, or than learning whether independent starts agree."""
    if not (options.polish and options.gap is None and proofs.is_small(rows)):
        return None
    trials, proved = proofs.prove_quickly(score(glance(rows), options)[0], options)
    return trials if proved else None


def _second_opinion(rows: Rows) -> float:
    """The objective that the search and a short run of the exact solver reach. Neither has a box or a big M."""
    trials = score(search(rows, plain := Options(), _BEFORE_A_PROOF).trials, plain)[0]
    trials = proofs.prove_exactly(trials, plain, _SECOND_OPINION_SECONDS, rows.runtimes.local)[0]
    return trials.objective


def _finish(
    method: str, options: Options, agreement: Agreement | None, trials: Trials, ranking: Ranking | None = None
) -> Solution:
    """Score the trials and bound the best. What the bound needs of all rows is gathered in the scoring's first pass."""
    in_doubt = agreement is not None and 2 * agreement.agreed < agreement.starts
    plan = proofs.plan_bound(trials, options, max(_BOUND_SECONDS[method], _IN_DOUBT_SECONDS * in_doubt))
    trials, sums, summary = score(trials, options, ranking, plan.job)
    trials = proofs.prove_bound(trials, options, plan, summary)
    return trials.solution(method, quantile=trials.objective, sums=sums, agreement=agreement)


METHODS: dict[str, Callable[[Rows, Options], Solution]]
METHODS = {"auto": by_either, "aggregate": by_aggregation, "search": by_search, "exact": by_branching, "mip": by_mip}
