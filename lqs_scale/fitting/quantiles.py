"""Several quantiles of the same rows. Each ends as it would alone, and their joint covariance is added."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array
from lqs_scale.data.source import Source
from lqs_scale.design.columns import Columns
from lqs_scale.estimators.ls.comparison import moments_of_all_rows
from lqs_scale.estimators.quantile.estimator import Quantile
from lqs_scale.fitting.finishing import finish
from lqs_scale.fitting.joint_errors import JointPlan
from lqs_scale.fitting.recording import record_of
from lqs_scale.fitting.solving import Solved, require_finite, rows_for
from lqs_scale.inference.outliers import NoOutliers
from lqs_scale.model.quantiles import QuantileRecord
from lqs_scale.model.terms import Design
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.rows import RegressionRows
from lqs_scale.runtime.choice import Runtimes


class _Together(NamedTuple):
    """The estimates of all quantiles."""

    solved: list[Solved]
    least_squares: Array | None
    meat: Array | None = None
    """That of independent rows, between all the quantiles, in whitened coordinates."""


def fit_quantiles(
    source: Source, columns: Columns, estimator: Quantile, options: Options, control: Control, available: Runtimes
) -> tuple[QuantileRecord, RegressionRows]:
    """The record, and the rows that it was fitted to."""
    each = [replace(options, settings=replace(options.settings, tau=tau)) for tau in options.settings.taus]
    solving = _of_a_panel if columns.design.absorbed else _of_rows
    with solving(source, columns.design, estimator, each, control, available) as together:
        plan = JointPlan(together.solved, options, available)
        inferences = [
            finish(solved, estimator, own, planned)
            for solved, own, planned in zip(together.solved, each, plan.planned, strict=True)
        ]
        joint, why_no_joint = plan.joint_errors([inference.own for inference in inferences], together.meat)
    fits = [
        record_of(solved, inference, columns, estimator, own)
        for solved, inference, own in zip(together.solved, inferences, each, strict=True)
    ]
    rows = together.solved[0].rows
    least_squares = _named(rows.design, together.least_squares)
    return QuantileRecord(least_squares=least_squares, joint=joint, why_no_joint=why_no_joint, fits=fits), rows


@contextmanager
def _of_rows(
    source: Source, design: Design, estimator: Quantile, each: list[Options], control: Control, available: Runtimes
) -> Iterator[_Together]:
    settings = replace(each[0].settings, tau=[own.settings.taus[0] for own in each])
    rows = rows_for(source, design, estimator, replace(each[0], settings=settings), control, available)
    moments = moments_of_all_rows(rows)
    estimates, meat = estimator.solve_several(rows, settings)
    control.release()
    control.on_stage("Estimating the errors")
    solved = []
    for estimate in estimates:
        require_finite(estimate)
        rule = NoOutliers(rows, estimate.beta, estimate.objective.value / rows.user_weight(rows.n))
        solved.append(Solved(rows=rows, q=rows.n, estimate=estimate, quoted=estimate.influence, outlier_rule=rule))
    gram = moments.result().gram
    least_squares = None
    if np.isfinite(gram[:-1]).all():
        least_squares = rows.whitening.to_user(InverseRoot.of(gram[:-1, :-1]).solve(gram[-1, :-1]))
    yield _Together(solved, least_squares, meat)


@contextmanager
def _of_a_panel(
    source: Source, design: Design, estimator: Quantile, each: list[Options], control: Control, available: Runtimes
) -> Iterator[_Together]:
    from lqs_scale.fitting.solving_panels import opened_panel  # Its imports are slow, and only a panel needs them.

    with opened_panel(source, design, each[0], control, available) as panel:
        yield _Together([panel.solved(estimator, own) for own in each], panel.rows.slopes_of_least_squares())


def _named(design: Design, beta: Array | None) -> dict[str, float] | None:
    if beta is None or not np.isfinite(beta).all():
        return None
    return dict(zip(design.table_names, design.spread(beta.tolist(), 0.0), strict=True))
