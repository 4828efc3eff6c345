"""The formulas that might be tried next, and the options that go with them."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from lqs_scale.advice.shapes import bending_columns, log_scale
from lqs_scale.core.blocks import Block
from lqs_scale.core.options import Options, as_keywords, placeholders
from lqs_scale.core.problem import Array
from lqs_scale.design.syntax import quoted
from lqs_scale.model.formula import Factor
from lqs_scale.model.terms import Design, formula_text

_SPLINE_COLUMNS = 5
_SPLINE_PENALTY = 0.1
"""A logarithm is preferred to a spline unless its scale is this much wider, relatively."""
_LOGARITHM = "log({})"
_NOT_CARRIED_OVER = ("target", "features", "formula", "intercept", "checkpoint", "ray", "threads", "cache")
"""The new formula says the first four. A checkpoint belongs to one fit, and the rest to one machine."""


def carried_over(options: Options) -> dict[str, Any]:
    """The options that differ from their defaults, as plain data, for the next fit to repeat."""
    defaults = as_keywords(Options.of())
    given = as_keywords(options) | {"missing": _as_typed_in_python(placeholders(options.data.missing))}
    changed = {
        name: value for name, value in given.items() if name not in _NOT_CARRIED_OVER and value != defaults[name]
    }
    return json.loads(json.dumps(changed, default=lambda number: number.item()))


def _as_typed_in_python(pairs: list[tuple[str | None, float | str]]) -> list[Any] | None:
    return [value if column is None else {column: [value]} for column, value in pairs] or None


def _as_typed(factor: Factor, design: Design) -> str:
    """A factor as a formula spells it."""
    if not (factor.is_plain and factor.label == factor.columns[0]):
        return factor.label
    levels = design.levels.get(factor.label, ())
    looks_numeric = factor.kind == "levels" and all(level.lstrip("-").replace(".", "").isdigit() for level in levels)
    return f"C({quoted(factor.label)})" if looks_numeric else quoted(factor.label)


def rewritten(design: Design, changes: dict[str, str], added: Sequence[str] = ()) -> str:
    """The model's formula, with each label in `changes` put into that pattern, and with more terms."""
    formula = design.variables
    texts = {factor.label: _as_typed(factor, design) for factor in formula.variables}
    texts |= {label: pattern.replace("{}", texts[label]) for label, pattern in changes.items()}
    terms = [":".join(texts[label] for label in term) for term in formula.terms]
    offsets = [offset.label for offset in formula.offsets]
    return formula_text(texts[formula.response.label], [*terms, *added, *offsets], design.intercept)


def transformed(design: Design, block: Block, columns: dict[str, int], bent: str | None) -> list[str]:
    """The formulas that take logarithms or add a spline, the most promising first.

    `columns` are the continuous terms with their places, and `bent` is the curved one, or None for a growing spread.
    """
    plain = {one.label for one in design.variables.variables if one.is_plain and one.label not in design.dates}
    positive = tuple(name for name, j in columns.items() if name in plain and block.xt[j].min() > 0)
    choices_of_features = {(), positive, tuple(name for name in positive if name == bent)}
    scores = {}
    if bent is not None:
        for logged in filter(None, choices_of_features):
            formula = rewritten(design, dict.fromkeys(logged, _LOGARITHM))
            scores[formula] = log_scale(_with_logarithms(block.xt, columns, logged), block.y, design.intercept)
        spline = rewritten(design, {bent: f"bs({{}}, {_SPLINE_COLUMNS})"})
        flexible = np.vstack([block.xt, *bending_columns(block.xt[columns[bent]])])
        scores[spline] = min(log_scale(flexible, block.y, design.intercept), 1e9) + _SPLINE_PENALTY
    if design.target in plain and block.y.min() > 0 and not design.variables.offsets:
        log_y = np.log(block.y)
        for logged in choices_of_features:
            formula = rewritten(design, dict.fromkeys([design.target, *logged], _LOGARITHM))
            # The Jacobian makes a scale of log(y) comparable with one of y (Box and Cox, 1964).
            scores[formula] = (
                log_scale(_with_logarithms(block.xt, columns, logged), log_y, design.intercept) + log_y.mean()
            )
    return sorted(sorted(scores), key=scores.__getitem__)


def _with_logarithms(xt: Array, columns: dict[str, int], logged: Sequence[str]) -> Array:
    places = [columns[name] for name in logged]
    changed = xt.copy()
    changed[places] = np.log(xt[places])
    return changed
