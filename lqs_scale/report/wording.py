"""A result in words and rows of text, so that the terminal and the report say the same thing."""

import math

from lqs_scale.estimators import ESTIMATORS
from lqs_scale.model.result import FitResult

_WEIGHTS = {
    "frequency": "Weights are frequencies: each of the {} rows counts as many times as its weight says.",
    "relative": "Weights are relative: n and q are in their units, and errors go by the {} rows.",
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


def headline(result: FitResult) -> list[str]:
    inference, estimator = result.inference, ESTIMATORS.get(result.estimator)
    kind = (estimator and estimator.criterion) or result.estimator
    outliers = f"{result.n - inference.inliers:.15g} rows are outliers"
    if result.weight_kind == "relative":
        outliers = f"outliers hold {1 - inference.inliers / result.n:.1%} of the weight"
    dropped = f" ({result.rows_dropped} dropped)" if result.rows_dropped else ""
    return [
        verdict(result),
        f"Objective {number(result.objective)} ({kind}), q = {result.q} of n = {result.n}{dropped}, "
        f"method {result.method}.",
        f"Scale {number(inference.scale, 4)}; {outliers}, beyond {inference.cutoff:g} scales.",
        *([_WEIGHTS[result.weight_kind].format(result.rows_used)] if result.weight_kind else []),
        *([f"Aliased, and left at 0: {', '.join(result.aliased)}."] if result.aliased else []),
        *([f"Constraints: {'; '.join(result.constraints)}."] if result.constraints else []),
        *([f"Stopped early ({result.stopped}): this is the best fit so far."] if result.stopped else []),
    ]


def coefficient_rows(result: FitResult) -> list[list[str]]:
    """The header, then one row per term."""
    errors = result.inference.refit.approximate_standard_errors
    columns = zip(result.design.terms, result.beta(), result.beta("refit"), errors, strict=True)
    rows = [[term, number(robust), number(refit), number(error, 3)] for term, robust, refit, error in columns]
    return [["term", result.estimator.upper(), "refit on inliers", "approx. s.e."], *rows]


def candidate_rows(result: FitResult) -> list[list[str]]:
    """The header, then one row per candidate. With the mip method they carry the paper's four measures."""
    measures = result.method == "mip"
    rows = [["candidate", "raw", "polished", *["upper bound", "lower bound", "s to best"] * measures, "seconds", ""]]
    for k, c in enumerate(result.candidates):
        name = " ".join(filter(None, [c.source, c.formulation, f"k={c.clusters}" if c.clusters else None, c.solver]))
        bounds = [number(c.upper_bound), number(c.lower_bound), number(c.seconds_to_best, 2)]
        note = "winner" if k == result.winner else "" if not c.error else "no result" if result.stopped else "failed"
        rows.append([name, number(c.raw_objective), number(c.objective), *bounds * measures, f"{c.seconds:.2f}", note])
    return rows


def aggregation_lines(result: FitResult) -> list[str]:
    if (found := result.aggregation) is None:
        return []
    return [
        f"D = {number(found.D, 4)}: the farthest a row lies from its representative ({found.clusters} clusters).",
        f"The paper's 2D = {number(found.two_d, 4)} is not a guarantee.",
        f"Corrected bound = {number(found.corrected_bound, 4)}: nothing in the solver's box beats this fit by more.",
    ]
