"""The fit, from a source of rows to a result.

sample → robust start → balanced clusters → MIP portfolio → polish → exact scoring → bound → inference
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from lqs_scale import solvers
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import QUANTILE_ESTIMATORS, SQUARES_ESTIMATORS, Options
from lqs_scale.core.result import FitResult
from lqs_scale.data.source import Source
from lqs_scale.flow import mips, portfolio, proofs
from lqs_scale.flow.finishing import finish
from lqs_scale.flow.ordered import fit_ordered
from lqs_scale.flow.searching import least_squares, search
from lqs_scale.flow.sharpening import plan_sharpening
from lqs_scale.flow.squares import search_squares
from lqs_scale.flow.study import Study, survey
from lqs_scale.flow.trials import Progress
from lqs_scale.kernels.jit import announcing_compilation
from lqs_scale.runtime.choice import runtimes
from lqs_scale.runtime.threads import one_blas_thread


def fit(source: Source, options: Options, control: Control) -> FitResult:
    solvers.require(options.solver)
    with (
        runtimes(options.ray, options.threads) as available,
        one_blas_thread,
        announcing_compilation(control.note),
        np.errstate(over="ignore", invalid="ignore"),
    ):
        try:
            return finish(_solve(survey(source, options, control, available)))
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"the data is beyond float64 ({error}); rescale columns of extreme size, and make placeholders null"
            ) from error


def _solve(study: Study) -> Progress:
    options = study.options
    if options.estimator in QUANTILE_ESTIMATORS:
        methods: dict[str, Callable[[Study], Progress]]
        methods = {"auto": _auto, "aggregate": _aggregate, "search": _search, "exact": _exact, "mip": _mip}
        return methods[options.method](study)
    if options.estimator in SQUARES_ESTIMATORS and options.method in ("auto", "search"):
        return search_squares(study, "search")
    return fit_ordered(study)


def _auto(study: Study) -> Progress:
    options = study.options
    tuned = options.formulations or options.clusters or not (options.warm_start and options.polish)
    if tuned or not proofs.exact_is_promising(study):
        return _aggregate(study)
    progress = search(study, "exact", effort=0.3)
    progress.score()
    if proofs.prove_exactly(progress, proofs.AUTO_SECONDS, study.runtimes.local) or study.control.should_stop():
        return progress
    return _aggregate(study, progress)


def _aggregate(study: Study, attempt: Progress | None = None) -> Progress:
    solver = solvers.choose(study.options.solver)
    names = tuple(study.options.formulations or portfolio.DEFAULT_FORMULATIONS)
    mips.check_formulations(study, names, solver, on_all_rows=False)
    runtime = portfolio.portfolio_runtime(study)
    runtime.start(partial(solvers.load, solver), len(names) * len(study.options.clusters or portfolio.DEFAULT_CLUSTERS))
    # Beside the portfolio, a thorough search costs little.
    progress = search(study, "aggregate", effort=4) if study.options.warm_start else least_squares(study, "aggregate")
    if attempt is not None:
        progress.inherit(attempt)
    polish_on_all_rows = plan_sharpening(progress)
    if not (progress.trials and study.control.should_stop()):
        portfolio.run_portfolio(progress, names, solver, runtime, polish_on_all_rows.advance, polish_on_all_rows.polish)
    polish_on_all_rows()
    return _scored_and_bounded(progress, default_seconds=2.0)


def _search(study: Study) -> Progress:
    progress = search(study, "search")
    plan_sharpening(progress)()
    return _scored_and_bounded(progress, default_seconds=0.05)


def _exact(study: Study) -> Progress:
    if not study.complete:
        raise InputError(
            f"{study.rows} rows are too many for {option('method', 'exact')}; use {option('gap')} to bound the fit instead"
        )
    progress = search(study, "exact", effort=0.3)
    progress.score()
    if not proofs.prove_exactly(progress, math.inf, study.runtimes.pick()):
        proofs.warn_of_open_gap(progress)
    return progress


def _mip(study: Study) -> Progress:
    solver = solvers.choose(study.options.solver)
    names = tuple(study.options.formulations or ["indicator" if solver == "gurobi" else "big-m"])
    mips.check_formulations(study, names, solver, on_all_rows=True)
    progress = search(study, "mip", effort=0.3) if study.options.warm_start else least_squares(study, "mip")
    mips.solve_on_all_rows(progress, names, solver)
    return _scored_and_bounded(progress, default_seconds=0)


def _scored_and_bounded(progress: Progress, default_seconds: float) -> Progress:
    prove = proofs.plan_bound(progress, default_seconds)
    progress.score()
    prove()
    return progress
