"""A fit, as one straight walk: Source → Rows → Estimate → record."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  # Kernels use its BLAS, which must be loaded before threads can be limited.

from lqs_scale.advice.diagnosis import advise
from lqs_scale.advice.remedies import carried_over
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, first_line
from lqs_scale.core.options import MipOptions, Options, RunOptions, Settings
from lqs_scale.data.source import Source, table_source
from lqs_scale.design.columns import Columns, choose_columns
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.estimators.registry import ESTIMATORS, choose_estimator, require_absorbing
from lqs_scale.fitting.compiling import announcing, helping
from lqs_scale.fitting.inferring import Inferring
from lqs_scale.fitting.reading import checkpoint_for, reader_for
from lqs_scale.fitting.recording import of_the_design
from lqs_scale.model.inference import Inference
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Design
from lqs_scale.passes.reading import Needs, read_rows
from lqs_scale.passes.rows import Rows
from lqs_scale.runtime.choice import Runtimes, runtimes
from lqs_scale.runtime.threads import one_blas_thread
from lqs_scale.solvers.backends import require_solver

_MOST_STARTS_IF_EASY = 4
_EFFORT_OF_A_HARD_TRIAL = 0.3
"""Where the fit needed more starts, each formula that the advice tries gets a single run."""


def fit_source(source: Source, options: Options, control: Control) -> FitRecord:
    """One fit of all the source's rows."""
    estimator, settings = choose_estimator(options.settings)
    options = replace(options, settings=settings)
    if options.data.absorbs:
        require_absorbing(settings.estimator)
    with prepared(options, control) as available:
        columns = choose_columns(source, options.data, control)
        if not columns.design.absorbed:
            return run_pipeline(source, columns, estimator, options, control, available)
        from lqs_scale.fitting.panel_walk import panel_walk  # Its imports are slow, and only a panel needs them.

        with _winding_up(control):
            return panel_walk(source, columns, estimator, options, control, available)


@contextmanager
def prepared(options: Options, control: Control) -> Iterator[Runtimes]:
    """What a walk needs around it. Any number of them can share it."""
    require_solver(options.settings.mip.solver)
    with (
        runtimes(options.run.ray, options.run.threads, control) as available,
        one_blas_thread,
        announcing(control),
        np.errstate(over="ignore", invalid="ignore", divide="ignore"),
    ):
        yield available


def run_pipeline(
    source: Source,
    columns: Columns,
    estimator: Estimator,
    options: Options,
    control: Control,
    available: Runtimes,
    advised: bool = True,
    effort: float = 1.0,
) -> FitRecord:
    """Read the rows, minimise the criterion, add the inference and the advice, and record it all."""
    with _winding_up(control):
        rows = replace(rows_for(source, columns.design, estimator, options, control, available), effort=effort)
        with helping(partial(estimator.stages, rows, options.settings), options.run.threads):
            inferring = Inferring(rows, estimator, options)
            estimate = estimator.solve(inferring.rows, options.settings)
            control.release()
            if not np.isfinite(estimate.objective.value):
                raise _beyond_float64("the objective overflows")
            inference = inferring.finish(estimate)
        record = _record(rows, columns, options.settings, estimate, inference)
        record = replace(record, tau=estimator.tau(options.settings), use=options.inference.use)  # type: ignore[arg-type]
        return _advised(rows, record, options, available) if advised else record


def _advised(rows: Rows, record: FitRecord, options: Options, available: Runtimes) -> FitRecord:
    """The record with its advice. No failure in looking for some may cost the fit."""
    try:
        advice = advise(rows, record, partial(_trial, record, options, available))
    except Exception as error:
        rows.control.tell(f"there is no advice, because looking for some failed: {first_line(error)}")
        return replace(record, warnings=[*record.warnings, rows.control.told[-1]])
    return replace(record, advice=advice and replace(advice, options=carried_over(options)))


def _trial(record: FitRecord, options: Options, available: Runtimes, table: Any, formula: str) -> FitRecord:
    """A quick and silent fit of some rows, with another formula."""
    source = table_source(table, "the sample")
    missing = {name: values for name, values in record.missing.items() if name in table.schema.names}
    data = replace(options.data, target=None, features=None, formula=formula, cluster_errors=None, missing=missing)
    settings = replace(options.settings, method="search", gap=None, mip=MipOptions(), warm_start=True, polish=True)
    if settings.q is not None:
        settings = replace(settings, q=None, quantile=record.q / record.n)
    quick = replace(options, data=data, run=RunOptions(seed=options.run.seed), settings=settings)
    control = Control()
    columns = choose_columns(source, data, control)
    was_hard = record.agreement is not None and record.agreement.starts > _MOST_STARTS_IF_EASY
    effort = _EFFORT_OF_A_HARD_TRIAL if was_hard else 1.0
    return run_pipeline(source, columns, ESTIMATORS[settings.estimator], quick, control, available, False, effort)


def rows_for(
    source: Source, design: Design, estimator: Estimator, options: Options, control: Control, available: Runtimes
) -> Rows:
    """The rows as this estimator needs them."""
    settings = options.settings
    uses_ray = settings.method in ("auto", "aggregate") and "aggregate" in estimator.methods
    reader = reader_for(source, len(design.features), uses_ray, checkpoint_for(source, options), control, available)
    needs = Needs(
        partial(estimator.checked_q, settings),
        estimator.working_rows(settings),
        settings.constraints,
        estimator.merges_duplicates,
    )
    return read_rows(reader, design, needs, options.run, control, available)


@contextmanager
def _winding_up(control: Control) -> Iterator[None]:
    """However a walk ends, its timer and its solvers stop, and a numerical failure gets a message."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise _beyond_float64(error) from error
    except KeyboardInterrupt:
        # Solvers on other threads must hear of it, or leaving `prepared` would wait for them.
        control.interrupt()
        raise
    finally:
        control.release()


def _beyond_float64(cause: object) -> InputError:
    return InputError(
        f"the data is beyond float64 ({cause}); rescale columns of extreme size, and make placeholders null"
    )


def _record(rows: Rows, columns: Columns, settings: Settings, estimate: Estimate, inference: Inference) -> FitRecord:
    history = estimate.history
    bound, is_optimal = estimate.proof(inference.exact_fit, inference.rounding)
    return FitRecord(
        **of_the_design(rows.design, estimate.beta, columns, settings),
        n=rows.user_weight(rows.n),
        q=rows.user_weight(rows.q),
        rows_used=rows.count,
        rows_dropped=rows.dropped,
        undefined=rows.undefined,
        dependences=rows.aliases,
        objective=float(estimate.objective.value),
        lower_bound=float(bound.value),
        bound_scope=bound.scope,
        status="optimal" if is_optimal else "feasible",
        stopped=rows.control.stopped,
        method=history.method,
        seed=rows.root_seed,
        passes=rows.reader.passes,
        aggregation=history.aggregation,
        candidates=history.candidates,
        winner=history.winner,
        agreement=history.agreement,
        inference=inference,
        warnings=[*rows.control.warnings, *rows.control.told],
    )
