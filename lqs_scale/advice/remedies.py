"""The formula to try next."""

from collections.abc import Sequence

import numpy as np

from lqs_scale.advice.shapes import bends, log_scale
from lqs_scale.core.blocks import Block
from lqs_scale.design.syntax import quoted
from lqs_scale.model.formula import Factor
from lqs_scale.model.terms import Design

_SPLINE_COLUMNS = 5
_SIMPLER = 0.1
"""A logarithm is preferred to a spline unless its scale is this much wider, relatively."""


def typed(factor: Factor, design: Design) -> str:
    """A factor as a formula spells it."""
    if not (factor.is_plain and factor.label == factor.columns[0]):
        return factor.label
    looks_numeric = factor.kind == "levels" and all(
        v.lstrip("-").replace(".", "").isdigit() for v in design.levels[factor.label]
    )
    return f"C({quoted(factor.label)})" if looks_numeric else quoted(factor.label)


def rewritten(design: Design, changes: dict[str, str], added: Sequence[str] = ()) -> str:
    """The model's formula, with each label in `changes` put into that pattern, and with more terms."""
    formula = design.variables
    texts = {factor.label: typed(factor, design) for factor in formula.variables}
    texts |= {label: pattern.replace("{}", texts[label]) for label, pattern in changes.items()}
    terms = [
        *(":".join(texts[label] for label in term) for term in formula.terms),
        *added,
        *(o.label for o in formula.offsets),
    ]
    return f"{texts[formula.response.label]} ~ {' + '.join(terms) or 1}" + " - 1" * (not design.intercept)


def transformed(design: Design, block: Block, columns: dict[str, int], bent: str | None) -> str | None:
    """The best of taking logarithms and adding a spline. `bent` is the curved column, or None for a growing spread.

    Scales on the target's logarithm are compared with the others through the Jacobian, as Box and Cox do.
    """
    plain = {
        factor.label for factor in design.variables.variables if factor.is_plain and factor.label not in design.dates
    }
    positive = [name for name, j in columns.items() if name in plain and block.xt[j].min() > 0]
    can_log = design.target in plain and bool(block.y.min() > 0) and not design.variables.offsets
    scores = {}
    for log_target in [False] * (bent is not None) + [True] * can_log:
        y, jacobian = (np.log(block.y), np.log(block.y).mean()) if log_target else (block.y, 0.0)
        own = {design.target: "log({})"} if log_target else {}
        for logged in {(), tuple(positive), tuple(name for name in positive if name == bent)}:
            if logged or log_target:
                xt = block.xt.copy()
                xt[[columns[name] for name in logged]] = np.log(xt[[columns[name] for name in logged]])
                scores[rewritten(design, own | dict.fromkeys(logged, "log({})"))] = (
                    log_scale(xt, y, design.intercept) + jacobian
                )
    if bent is not None:
        spline = rewritten(design, {bent: f"bs({{}}, {_SPLINE_COLUMNS})"})
        scores[spline] = (
            min(log_scale(np.vstack([block.xt, *bends(block.xt[columns[bent]])]), block.y, design.intercept), 1e9)
            + _SIMPLER
        )
    return min(sorted(scores), key=scores.__getitem__, default=None)
