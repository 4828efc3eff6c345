"""The HTML report of one model on some rows."""

from base64 import b64encode

import numpy as np

from lqs_scale.core.problem import Array, predict
from lqs_scale.data.source import Source
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Categorical, Term
from lqs_scale.report import wording
from lqs_scale.report.diagnostics import Diagnostics, diagnose
from lqs_scale.report.html import filled
from lqs_scale.report.numerals import number
from lqs_scale.report.plots import plots

_FEATURES_SHOWN = 6
_QUOTED_COLUMNS = 6
"""The term, the estimate, its error, t, p and the interval."""


def render(result: FitRecord, source: Source, cutoff: float | None = None, use: str | None = None) -> str:
    """The report of a model on these rows, as HTML."""
    with np.errstate(over="ignore", invalid="ignore"):
        found = diagnose(result, source, cutoff, use)
        figures = [(plot, b64encode(plot.png).decode()) for plot in plots(result, found)]
    return filled(
        "page.html",
        result,
        found=found,
        used_fit=wording.fit_name(result, found.use),
        flagging_fit=wording.fit_name(result, "mm" if found.use == "mm" else "lqs"),
        shown=len(found.sample.y),
        cutoff=cutoff or result.inference.cutoff,
        coefficients=_coefficients(result, found),
        title=f"{'Regression' if result.tau is None else 'Quantile regression'} of {result.target}",
        figures=figures,
        worst=_worst(result, found),
        candidates=wording.candidate_rows(result),
        details=[wording.about_the_solver(result), *wording.solver_details(result)],
    )


def _coefficients(result: FitRecord, found: Diagnostics) -> list[list[list[str]]]:
    """A table of the quoted estimate with its errors, and one that sets it beside the other fits."""
    rows = wording.coefficient_rows(result, refit=True)
    if found.ordinary is not None:
        ordinary = ["ordinary least squares", *(number(value, 6) for value in found.ordinary)]
        rows = [[*row, more] for row, more in zip(rows, ordinary, strict=True)]
    if result.quoted is None or len(rows[0]) == _QUOTED_COLUMNS:
        return [rows]
    return [[row[:_QUOTED_COLUMNS] for row in rows], [row[:2] + row[_QUOTED_COLUMNS:] for row in rows]]


def _worst(result: FitRecord, found: Diagnostics) -> list[list[str]]:
    design = result.design
    worst = found.worst
    in_one_cell = [(term, span) for term, span in design.parts if isinstance(term, Categorical) or len(term.names) == 1]
    shown = in_one_cell[:_FEATURES_SHOWN]
    features = [term.label for term, _ in shown]
    fitted = predict(worst.xt, found.scorer.beta)
    rows = [["row", "outlier", "residual", "fitted", wording.response(result), *features]]
    flags = np.where(found.scorer.is_outlier(worst), "yes", "no").tolist()
    for x, y, fit, flag, position in zip(worst.xt.T, worst.y, fitted, flags, worst.position, strict=True):
        cells = [_shown(term, x[span]) for term, span in shown]
        rows.append([str(position + 1), flag, number(y - fit, 5), number(fit, 5), number(y), *cells])
    return rows if result.tau is None else [[position, *rest] for position, _, *rest in rows]


def _shown(term: Term, values: Array) -> str:
    if isinstance(term, Categorical):
        return term.levels[term.first + int(values.argmax()) if values.any() else 0]
    return number(values[0])
