"""The record of every fit."""

from typing import Any

from lqs_scale.core.errors import option
from lqs_scale.core.options import Options
from lqs_scale.design.columns import Columns
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.fitting.solving import Solved
from lqs_scale.model.inference import Inference
from lqs_scale.model.record import FitRecord


def record_of(
    solved: Solved, inference: Inference, columns: Columns, estimator: Estimator, options: Options
) -> FitRecord:
    """What was fitted, to which rows, with what result, and with which warnings."""
    rows = solved.rows
    design = rows.design
    estimate = solved.estimate
    history = estimate.history
    bound, is_optimal = estimate.proof(inference.exact_fit, inference.rounding)
    use = _default_fit(solved, inference, options)
    return FitRecord(
        **design.named(estimate.beta),
        target=design.target,
        features=list(design.features),
        levels={name: list(levels) for name, levels in design.levels.items()},
        typed_levels=list(design.typed_levels),
        column_kinds=columns.kinds,  # type: ignore[arg-type]
        formula=design.formula,
        dates=list(design.dates),
        missing={name: list(values) for name, values in design.missing.items()},
        aliased=list(design.aliased),
        dependences=rows.aliases,
        skipped_columns=columns.skipped,
        weights=design.weights.column,
        weight_kind=design.weights.kind,
        absorbed=solved.absorbed,
        n=rows.user_weight(rows.n),
        rows_used=rows.count,
        rows_dropped=rows.dropped,
        undefined=rows.undefined,
        estimator=options.settings.estimator,
        q=rows.user_weight(solved.q),
        tau=estimator.tau(options.settings),
        constraints=options.settings.constraints.in_words(),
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
        use=use,
        warnings=[*rows.control.warnings, *rows.control.told],
    )


def _default_fit(solved: Solved, inference: Inference, options: Options) -> Any:
    """The fit that `use` names, unless the model lacks it."""
    use = options.inference.use
    lacks = {"mm": "MM estimate"} if inference.mm is None else {}
    if inference.refit is None:
        lacks["refit"] = "refit on inliers"
    if use not in lacks:
        return use
    solved.rows.control.warn(f"{option('use', use)} has no effect, as this fit has no {lacks[use]}; it uses its own")
    return None
