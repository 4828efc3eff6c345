"""A result in words and rows of text, so that the terminal and the report say the same thing."""

import math

from lqs_scale.core.options import Options
from lqs_scale.estimators import ESTIMATORS
from lqs_scale.model.result import Candidate, FitResult

_WEIGHTS = {
    "frequency": "Weights are frequencies: each row counts as many times as its weight says, so n = {}.",
    "relative": "Weights are relative: n = {} and q are in their units, and errors go by the number of rows.",
}


def number(value: float | None, digits: int = 7) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def verdict(result: FitResult) -> str:
    scope = "coefficients" if result.bound_scope == "global" else "coefficients within the solver's box"
    if result.inference.exact_fit and result.status == "optimal":
        return "Exact fit: the objective is 0 to within rounding."
    if result.status == "optimal" and result.bound_scope == "box":
        return "Optimal within the solver's box only (tolerance 1e-6). This is no global proof."
    if result.status == "optimal":
        return f"Proved optimal: no {scope} score lower (tolerance 1e-6)."
    if result.lower_bound <= 0:
        return "No gap proved: this is the best fit found, and the lower bound is " + number(result.lower_bound) + "."
    # Rounded up, since a smaller figure would claim more than was proved.
    gap = math.ceil(result.gap * 1e4) / 1e4
    return (
        f"Proved gap {gap:.2%}: no {scope} score below {number(result.lower_bound)}."
        + " This is no global proof." * (result.bound_scope == "box")
    )


def what_was_fitted(result: FitResult) -> list[str]:
    dropped = f" ({result.rows_dropped} dropped)" if result.rows_dropped else ""
    return [
        f"{result.design.text}, by {estimator_name(result.estimator)} on {result.rows_used or result.n} rows{dropped}.",
        *([_WEIGHTS[result.weight_kind].format(result.n)] if result.weight_kind else []),
        *([f"Constraints: {'; '.join(result.constraints)}."] if result.constraints else []),
        *([f"Stopped early ({result.stopped}): this is the best fit so far."] if result.stopped else []),
    ]


def response(result: FitResult) -> str:
    """What the terms are fitted to."""
    return " - ".join([result.target, *(offset.label for offset in result.design.variables.offsets)])


def estimator_name(name: str) -> str:
    return name.upper() if len(name) <= 3 else name


def coefficient_rows(result: FitResult, refit: bool = False) -> list[list[str]]:
    """The header, then one row per term. The MM estimate leads; without one, the refit stands beside the fit."""
    mm, columns = result.inference.mm, {}
    if mm is not None:
        columns["MM"] = [number(value, 6) for value in result.beta("mm")]
        columns["s.e."] = [number(error, 3) for error in mm.standard_errors]
        columns["t"] = ["-" if t is None else f"{t:.2f}" if abs(t) < 1e4 else f"{t:.3g}" for t in mm.t_statistics]
        columns["p"] = list(map(_p_value, mm.p_values))
        columns["95% interval"] = [f"{number(e[0], 4)} to {number(e[1], 4)}" if e else "-" for e in mm.intervals_95]
    columns.setdefault(estimator_name(result.estimator), [number(value, 6) for value in result.beta()])
    if refit or mm is None:
        columns["refit on inliers"] = [number(value, 6) for value in result.beta("refit")]
    rows = zip(result.design.terms, *columns.values(), strict=True)
    return [
        ["term", *columns],
        *(
            [name, "aliased", *["-"] * len(rest[1:])] if name in result.aliased else [name, *rest]
            for name, *rest in rows
        ),
    ]


def _p_value(p: float | None) -> str:
    return "<1e-15" if p is not None and p < 1e-15 else number(p, 2)


def about_the_errors(result: FitResult) -> list[str]:
    if (mm := result.inference.mm) is None:
        return []
    errors = (
        "sandwich errors"
        if mm.clusters is None
        else f"errors clustered by {mm.cluster_column} ({mm.clusters} clusters)"
    )
    return [
        f"MM at {mm.efficiency:.0%} efficiency: scale {number(mm.scale, 4)}, robust R² {mm.r_squared:.4f}; "
        f"{errors}, {number(mm.degrees_of_freedom, 12)} degrees of freedom.",
        *["The guard acted: many nearby outliers would have dragged the usual MM estimate."] * mm.guarded,
        *(
            f"{name} as a whole: F = {number(test.f, 4)} on {test.terms} terms, p {_p_value(test.p_value)}."
            for name, test in mm.wald_tests.items()
        ),
    ]


def about_the_fit(result: FitResult) -> list[str]:
    """The outliers, what was proved, and the portfolio's winner."""
    inference, estimator = result.inference, ESTIMATORS.get(result.estimator)
    share = 1 - inference.inliers / result.n
    outliers = f"{result.n - inference.inliers:.15g} rows ({share:.1%}) are outliers"
    if result.weight_kind == "relative":
        outliers = f"Outliers hold {share:.1%} of the weight"
    kind = (estimator and estimator.criterion) or result.estimator
    rank = f", q = {result.q}" * (estimator is None or "q" in estimator.takes or "gap" in estimator.takes)
    lines = [
        f"{outliers}: over {number(result.outlier_threshold(), 4)} from the {estimator_name(result.estimator)} fit.",
        f"Objective {number(result.objective)} ({kind}){rank}, method {result.method}.",
        verdict(result),
    ]
    if (runs := result.agreement) and runs.starts > 1 and result.status != "optimal":
        lines[-1] += f" {runs.agreed} of {runs.starts} independent starts agreed."
    if found := result.aggregation:
        winner = _candidate_name(result.candidates[result.winner])
        lines.append(
            f"The winner of {len(result.candidates)} candidates is {winner}. D = {number(found.D, 4)}; "
            f"the paper's 2D = {number(found.two_d, 4)} is not a guarantee."
        )
    return lines


def next_settings(result: FitResult) -> dict[str, str]:
    """The options of the fit that the advice suggests; none if it suggests looking at the rows instead."""
    if result.advice is None or result.advice.formula is None:
        return {}
    settings = {"formula": result.advice.formula, "weights": result.weights, "estimator": result.estimator}
    return {name: value for name, value in settings.items() if value and value != getattr(Options, name)}


def advice(result: FitResult, command: str | None = None) -> list[str]:
    """The next step is written in Python, unless it is given as a `command`."""
    if result.advice is None:
        return []
    arguments = ", ".join(f"{name}={value!r}" for name, value in next_settings(result).items())
    step = f"lqs_scale.fit(data, {arguments})" if arguments else 'lqs_scale.score(result, data, "scored")'
    return [f"Advice: {result.advice.text}", f"Try: {command or step}"]


def _candidate_name(c: Candidate) -> str:
    return " ".join(filter(None, [c.source, c.formulation, f"k={c.clusters}" if c.clusters else None, c.solver]))


def candidate_rows(result: FitResult) -> list[list[str]]:
    """The header, then one row per candidate. With the mip method they carry the paper's four measures."""
    measures = result.method == "mip"
    rows = [["candidate", "raw", "polished", *["upper bound", "lower bound", "s to best"] * measures, "seconds", ""]]
    for k, c in enumerate(result.candidates):
        name = _candidate_name(c)
        bounds = [number(c.upper_bound), number(c.lower_bound), number(c.seconds_to_best, 2)]
        note = "winner" if k == result.winner else "" if not c.error else "no result" if result.stopped else "failed"
        rows.append([name, number(c.raw_objective), number(c.objective), *bounds * measures, f"{c.seconds:.2f}", note])
    return rows


def aggregation_lines(result: FitResult) -> list[str]:
    if (found := result.aggregation) is None:
        return []
    return [
        f"D = {number(found.D, 4)}: the farthest a row lies from its representative ({found.clusters} clusters).",
        f"Corrected bound = {number(found.corrected_bound, 4)}: nothing in the solver's box beats this fit by more.",
    ]
