"""A fit, as one straight walk: Source → Rows → Solution → FitResult."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import scipy.linalg  # noqa: F401  # Kernels use its BLAS, which must be loaded before threads can be limited.

from lqs_scale import estimators, solvers
from lqs_scale.advice import advise
from lqs_scale.compiling import compiling
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import Options
from lqs_scale.data.source import Source
from lqs_scale.design.columns import Columns, choose_columns
from lqs_scale.engine.estimator import Estimator
from lqs_scale.engine.reading import read_rows
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.solution import Bound, Solution
from lqs_scale.inference.scales import infer
from lqs_scale.model.result import FitResult, Inference
from lqs_scale.runtime.choice import Runtimes, runtimes
from lqs_scale.runtime.threads import one_blas_thread

OPTIMALITY_TOLERANCE = 1e-6
"""A bound this close to the objective, relatively, proves it optimal. The solvers work to a tenth of that."""


def fit(source: Source, options: Options, control: Control) -> FitResult:
    estimator, options = estimators.choose(options)
    with prepared(options, control) as available:
        return walk(source, choose_columns(source, options, control), estimator, options, control, available)


@contextmanager
def prepared(options: Options, control: Control) -> Iterator[Runtimes]:
    """What a walk needs around it. Any number of them can share it."""
    solvers.require(options.solver)
    with (
        runtimes(options.ray, options.threads) as available,
        one_blas_thread,
        compiling(control, options.threads),
        np.errstate(over="ignore", invalid="ignore"),
    ):
        yield available


def walk(
    source: Source,
    columns: Columns,
    estimator: Estimator,
    options: Options,
    control: Control,
    available: Runtimes,
    advised: bool = True,
) -> FitResult:
    try:
        rows = read_rows(source, columns, estimator, options, control, available)
        solution = estimator.solve(rows, options)
        control.release()
        result = _result(rows, options, solution, infer(rows, solution, options))
        return replace(result, advice=advise(rows, result)) if advised else result
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"the data is beyond float64 ({error}); rescale columns of extreme size, and make placeholders null"
        ) from error
    except KeyboardInterrupt:
        # Solvers on other threads must hear of it, or leaving `prepared` would wait for them.
        control.interrupted, control.flag[0] = True, 1
        raise
    finally:
        control.release()


def _result(rows: Rows, options: Options, solution: Solution, inference: Inference) -> FitResult:
    design = rows.design
    if solution.is_weighted_sum and design.weight_unit:
        solution = solution.times(design.weight_unit)
    objective = solution.objective
    bound, allowance = solution.bound, 2 * inference.rounding * solution.sensitivity
    if inference.exact_fit and solution.exact_is_optimal:
        bound, allowance = Bound(), objective
    optimal = objective - bound.value <= OPTIMALITY_TOLERANCE * abs(objective) + allowance
    balls = {name: getattr(options, name) for name in ("l1", "l2", "linf")}
    return FitResult(
        target=design.target,
        features=list(design.features),
        levels={name: list(levels) for name, levels in design.levels.items()},
        weights=design.weights,
        n=rows.weight(rows.n),
        rows_dropped=rows.dropped,
        q=rows.weight(rows.q),
        estimator=options.estimator,
        constraints=[*options.constraints, *(f"{name} norm <= {size}" for name, size in balls.items() if size)],
        **design.named(solution.beta),
        objective=float(objective),
        lower_bound=float(min(bound.value, objective)),
        bound_scope=bound.scope,
        status="optimal" if optimal else "feasible",
        stopped=rows.control.stopped,
        method=solution.method,
        seed=options.seed,
        passes=rows.passes.count,
        aggregation=solution.aggregation,
        candidates=solution.candidates,
        winner=solution.winner,
        inference=inference,
        warnings=[*rows.control.warnings, *rows.control.told],
        aliased=list(design.aliased),
        skipped_columns=rows.skipped,
        weight_kind=None if design.weights is None else "frequency" if design.weight_unit is None else "relative",
        rows_used=rows.count,
        formula=design.formula,
        dates=list(design.dates),
        agreement=solution.agreement,
        undefined=rows.undefined,
    )
