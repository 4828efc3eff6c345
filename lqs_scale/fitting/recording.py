"""The fields of a record that every walk fills alike."""

from typing import Any

from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array
from lqs_scale.design.columns import Columns
from lqs_scale.model.terms import Design


def of_the_design(design: Design, beta: Array, columns: Columns, settings: Settings) -> dict[str, Any]:
    """Those that say what was fitted, and the coefficients."""
    return design.named(beta) | {
        "target": design.target,
        "features": list(design.features),
        "levels": {name: list(levels) for name, levels in design.levels.items()},
        "typed_levels": list(design.typed_levels),
        "column_kinds": columns.kinds,
        "formula": design.formula,
        "dates": list(design.dates),
        "missing": {name: list(values) for name, values in design.missing.items()},
        "aliased": list(design.aliased),
        "skipped_columns": columns.skipped,
        "weights": design.weights.column,
        "weight_kind": design.weights.kind,
        "estimator": settings.estimator,
        "constraints": settings.constraints.in_words(),
    }
