"""The pipeline of every fit: Source → Rows or Panel → Estimate → inference → record."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  # Kernels use its BLAS, which must be loaded before threads can be limited.

from lqs_scale.advice.diagnosis import advise
from lqs_scale.advice.remedies import carried_over
from lqs_scale.advice.serial import with_serial_errors
from lqs_scale.core.control import Control
from lqs_scale.core.errors import first_line
from lqs_scale.core.options import MipOptions, Options, RunOptions
from lqs_scale.data.source import Source, table_source
from lqs_scale.design.columns import Columns, choose_columns
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.estimators.quantile.estimator import Quantile
from lqs_scale.estimators.registry import ESTIMATORS, choose_estimator, for_a_panel
from lqs_scale.fitting.compiling import announcing, helping
from lqs_scale.fitting.covariances import planned_errors
from lqs_scale.fitting.finishing import finish
from lqs_scale.fitting.recording import record_of
from lqs_scale.fitting.solving import Solved, beyond_float64, rows_for, solve_rows
from lqs_scale.fitting.unused_options import warn_of_unused_options
from lqs_scale.inference.bootstrap import check_bootstrap
from lqs_scale.model.quantiles import QuantileRecord, Record, first_fit
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Design
from lqs_scale.passes.rows import Rows
from lqs_scale.runtime.checkpoint import mark_finished
from lqs_scale.runtime.choice import Runtimes, runtimes
from lqs_scale.runtime.objects import ObjectLost
from lqs_scale.runtime.threads import one_blas_thread
from lqs_scale.solvers.backends import require_solver

_MOST_ATTEMPTS = 3
"""A node that goes takes its partitions of a panel with it, and the fit must then begin again."""
_MOST_STARTS_IF_EASY = 4
_EFFORT_OF_A_HARD_TRIAL = 0.3
"""Where the fit needed more starts or covers a minority, each formula that the advice tries gets a single run."""


def fit_source(source: Source, options: Options, control: Control) -> Record:
    """One fit of all the source's rows."""
    estimator, settings = choose_estimator(options.settings)
    options = replace(options, settings=settings)
    warn_of_unused_options(options, control.warn)
    with prepared(options, control) as available:
        columns = choose_columns(source, options.data, control)
        record = _outlasting_nodes(
            partial(run_pipeline, source, columns, estimator, options, control, available), control
        )
    if options.run.checkpoint is not None and not (record.stopped or columns.design.absorbed):
        mark_finished(options.run.checkpoint)
    if isinstance(record, QuantileRecord):
        return replace(record, fits=[replace(fit, lineage=source.lineage) for fit in record.fits])
    return replace(record, lineage=source.lineage)


def _outlasting_nodes(fit: Callable[[], Record], control: Control) -> Record:
    for _ in range(_MOST_ATTEMPTS - 1):
        try:
            return fit()
        except ObjectLost:
            control.note("a node has gone with some of the rows, so the fit begins again")
    return fit()


@contextmanager
def prepared(options: Options, control: Control) -> Iterator[Runtimes]:
    """What a fit needs around it. Any number of fits can share it."""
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
) -> Record:
    """Read the rows, minimise the criterion, add the inference and the advice, and record it all."""
    if options.inference.bootstrap:
        check_bootstrap(source.rows, columns.design)
    with _winding_up(control):
        if options.settings.has_several_taus:
            return _of_several_quantiles(source, columns, estimator, options, control, available, advised)
        with _solved(source, columns.design, estimator, options, control, available, effort) as solved:
            inference = finish(solved, estimator, options, planned_errors(solved, options, available))
        record = record_of(solved, inference, columns, estimator, options)
        # The advice tries other formulas on single rows, which a panel's effects would not survive.
        return (
            _advised(solved.rows, record, options, available) if advised and isinstance(solved.rows, Rows) else record
        )


def _of_several_quantiles(
    source: Source,
    columns: Columns,
    estimator: Estimator,
    options: Options,
    control: Control,
    available: Runtimes,
    advised: bool,
) -> QuantileRecord:
    """The quantile in the middle gets any advice."""
    from lqs_scale.fitting.quantiles import fit_quantiles  # Only such a fit needs its imports.

    assert isinstance(estimator, Quantile)
    record, rows = fit_quantiles(source, columns, estimator, options, control, available)
    if advised and isinstance(rows, Rows):
        middle = len(record.fits) // 2
        record.fits[middle] = _advised(rows, record.fits[middle], options, available)
    return record


@contextmanager
def _solved(
    source: Source,
    design: Design,
    estimator: Estimator,
    options: Options,
    control: Control,
    available: Runtimes,
    effort: float,
) -> Iterator[Solved]:
    """The estimate, with rows that can be read again until the block ends. Only here do panels go their own way."""
    if design.absorbed:
        from lqs_scale.fitting.solving_panels import opened_panel  # Its imports are slow, and only a panel needs them.

        able = for_a_panel(options.settings.estimator)
        with opened_panel(source, design, options, control, available) as panel:
            yield panel.solved(able, options)
    else:
        rows = replace(rows_for(source, design, estimator, options, control, available), effort=effort)
        with helping(partial(estimator.stages, rows, options.settings), options.run.threads):
            yield solve_rows(rows, estimator, options)


def _advised(rows: Rows, record: FitRecord, options: Options, available: Runtimes) -> FitRecord:
    """The record with its advice. No failure in looking for some may cost the fit."""
    try:
        advice = advise(rows, record, partial(_trial, record, options, available))
        advice = with_serial_errors(advice and replace(advice, options=carried_over(options)), rows, record, options)
    except Exception as error:
        rows.control.tell(f"there is no advice, because looking for some failed: {first_line(error)}")
        return replace(record, warnings=[*record.warnings, rows.control.told[-1]])
    return replace(record, advice=advice)


def _trial(record: FitRecord, options: Options, available: Runtimes, table: Any, formula: str) -> FitRecord:
    """A quick and silent fit of some rows, with another formula."""
    source = table_source(table, "the sample")
    missing = {name: values for name, values in record.missing.items() if name in table.schema.names}
    data = replace(options.data, target=None, features=None, formula=formula, missing=missing)
    data = replace(data, cluster_errors=None, serial_errors=None)
    inference = replace(options.inference, lags=None, bootstrap=None)
    settings = replace(options.settings, method="search", gap=None, mip=MipOptions(), warm_start=True, polish=True)
    if settings.q is not None:
        settings = replace(settings, q=None, quantile=record.q / record.n)
    quick = Options(data, RunOptions(seed=options.run.seed), settings, inference)
    control = Control()
    columns = choose_columns(source, data, control)
    was_hard = record.agreement is not None and record.agreement.starts > _MOST_STARTS_IF_EASY
    effort = _EFFORT_OF_A_HARD_TRIAL if was_hard or 2 * record.q < record.n - 1 else 1.0
    estimator = ESTIMATORS[settings.estimator]
    return first_fit(run_pipeline(source, columns, estimator, quick, control, available, False, effort))


@contextmanager
def _winding_up(control: Control) -> Iterator[None]:
    """However a fit ends, its timer and its solvers stop, and a numerical failure gets a message."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise beyond_float64(error) from error
    except KeyboardInterrupt:
        # Solvers on other threads must hear of it, or leaving `prepared` would wait for them.
        control.interrupt()
        raise
    finally:
        control.release()
