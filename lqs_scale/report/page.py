"""The page. The template escapes everything that it is given."""

from base64 import b64encode

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from lqs_scale.core.problem import Array, predict
from lqs_scale.data.source import Source
from lqs_scale.model.result import FitResult
from lqs_scale.model.terms import Categorical, Term
from lqs_scale.report import wording
from lqs_scale.report.diagnostics import Diagnostics, diagnose
from lqs_scale.report.plots import plots
from lqs_scale.report.wording import number

_FEATURES_SHOWN = 8


def render(result: FitResult, source: Source, cutoff: float | None = None) -> str:
    with np.errstate(over="ignore", invalid="ignore"):
        found = diagnose(result, source, cutoff)
        figures = [(plot, b64encode(plot.png).decode()) for plot in plots(result, found)]
    templates = Environment(loader=PackageLoader("lqs_scale", "report"), autoescape=True, undefined=StrictUndefined)
    return templates.get_template("page.html").render(
        result=result,
        found=found,
        shown=len(found.sample.y),
        cutoff=cutoff or result.inference.cutoff,
        fitted=wording.what_was_fitted(result),
        errors=wording.about_the_errors(result),
        fit=wording.about_the_fit(result),
        coefficients=_coefficients(result, found),
        figures=figures,
        worst=_worst(result, found),
        candidates=wording.candidate_rows(result),
        aggregation=wording.aggregation_lines(result),
    )


def _coefficients(result: FitResult, found: Diagnostics) -> list[list[str]]:
    ordinary = ["ordinary least squares", *map(number, found.ordinary)]
    return [[*row, more] for row, more in zip(wording.coefficient_rows(result, refit=True), ordinary, strict=True)]


def _worst(result: FitResult, found: Diagnostics) -> list[list[str]]:
    design, worst = result.design, found.worst
    features, fitted = design.features[:_FEATURES_SHOWN], predict(worst.xt, result.beta())
    rows = [["row", "outlier", "residual", "fitted", result.target, *features]]
    for x, y, fit, position in zip(worst.xt.T, worst.y, fitted, worst.position, strict=True):
        cells = [_shown(term, x[span]) for term, span in design.parts[:_FEATURES_SHOWN]]
        flag = "yes" if abs(y - fit) > found.threshold else "no"
        rows.append([str(position + 1), flag, number(y - fit, 5), number(fit, 5), number(y), *cells])
    return rows


def _shown(term: Term, values: Array) -> str:
    if isinstance(term, Categorical):
        return term.levels[term.first + int(values.argmax()) if values.any() else 0]
    return number(values[0])
