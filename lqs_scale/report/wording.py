"""A result in words and rows of text, so that the terminal and the report say the same thing."""

import math
from collections.abc import Callable
from typing import Any

from lqs_scale.core.errors import counted, option, shortened, spelt
from lqs_scale.core.options import Options, as_keywords, reading_options
from lqs_scale.estimators.registry import ESTIMATORS
from lqs_scale.model.absorbed import Absorbed, SparseTerm
from lqs_scale.model.inference import Errors
from lqs_scale.model.record import Candidate, FitRecord, as_vector, counted_outliers, fit_to_apply, noisy_levels
from lqs_scale.report.numerals import interval_text, number, p_text, t_text
from lqs_scale.report.testing import about_the_tests

_MOST_SPARSE_TERMS = 6
_WEIGHTS = {
    "frequency": "Weights are frequencies: each row counts as many times as its weight says, so n = {}.",
    "relative": "Weights are relative: n = {} and q are in their units, and errors go by the number of rows.",
    "precision": "Weights are precisions: the objective, the scales and the threshold are of residuals times √weight.",
}


def verdict(result: FitRecord) -> str:
    """What was proved about the fit."""
    name = _own_name(result)
    in_box = result.bound_scope == "box"
    if result.status == "optimal":
        if result.inference.exact_fit:
            return "Exact fit: the objective is 0 to within rounding."
        if in_box:
            return f"The {name} fit is optimal within the solver's box only. This is no global proof."
        return f"The {name} fit is proved optimal: no coefficients have a lower objective."
    if result.lower_bound <= 0:
        return f"The {name} fit is the best that was found; it is not proved optimal."
    # Rounded up, since a smaller figure would claim more than was proved.
    gap = math.ceil(result.gap * 1e4) / 1e4
    if in_box:
        return f"The {name} fit is within {gap:.2%} of the best in the solver's box. This is no global proof."
    return f"The {name} fit is proved to be within {gap:.2%} of the best possible."


def _own_name(result: FitRecord) -> str:
    return estimator_name(result.estimator)


def what_was_fitted(result: FitRecord, how: str | None = None) -> list[str]:
    """The model, its rows, and anything that qualifies them. `how` takes the place of the estimator's name."""
    dropped = f" ({result.rows_dropped} dropped)" if result.rows_dropped else ""
    how = how or (f"by {_own_name(result)}" if result.tau is None else f"at the quantile τ = {result.tau:g},")
    lines = [f"{result.design.text}, {how} on {result.rows_used or result.n} rows{dropped}."]
    if result.absorbed:
        lines += _about_the_factors(result.absorbed)
    if result.weight_kind:
        lines.append(_WEIGHTS[result.weight_kind].format(result.n))
    if result.constraints:
        lines.append(f"Constraints: {'; '.join(result.constraints)}.")
    if result.stopped:
        lines.append(f"Stopped early ({result.stopped}): this is the best fit so far.")
    return lines


def _about_the_factors(absorbed: Absorbed) -> list[str]:
    levels = ", ".join(f"{factor.name} ({counted(factor.levels, 'level')})" for factor in absorbed.factors)
    lines = [f"Absorbed: {levels}."]
    if absorbed.singletons:
        lines.append(f"Rows that were dropped for being alone in a level: {absorbed.singletons}.")
    if absorbed.connected_sets > 1:
        lines.append(
            f"The levels form {absorbed.connected_sets} sets that no row links; effects compare only within one."
        )
    return lines


def response(result: FitRecord) -> str:
    """What the terms are fitted to."""
    offsets = [offset.label for offset in result.design.variables.offsets]
    return " - ".join([result.target, *offsets, *(["effects"] if result.absorbed else [])])


def estimator_name(name: str) -> str:
    """An estimator's name as text shows it, with an abbreviation in capitals."""
    return name.upper() if len(name) <= 3 else name


def quoted_name(result: FitRecord) -> str:
    """What the estimate that has errors is called."""
    return "MM" if result.inference.mm else estimator_name(result.estimator)


def fit_name(result: FitRecord, use: str) -> str:
    """The heading of this fit's column in the table of coefficients."""
    return {"lqs": _own_name(result), "refit": "refit on inliers", "mm": "MM"}[use]


def coefficient_rows(result: FitRecord, refit: bool = False) -> list[list[str]]:
    """The header, then one row per term. The quoted estimate leads.

    The refit gets a column if `refit` asks for it, if the model predicts with it, or if there is no quoted estimate.
    """
    quoted = result.quoted
    columns = {}
    if quoted is not None:
        columns[quoted_name(result)] = [number(value, 6) for value in as_vector(quoted, result.design)]
        columns["s.e."] = [number(error, 3) for error in quoted.standard_errors]
        columns["t"] = [t_text(t) for t in quoted.t_statistics]
        columns["p"] = [p_text(p) for p in quoted.p_values]
        columns["95% interval"] = [interval_text(ends) for ends in quoted.intervals_95]
    if result.inference.mm and result.inference.mm.unguarded:
        columns["unguarded"] = [number(result.inference.mm.unguarded[name], 6) for name in result.term_names]
    columns.setdefault(estimator_name(result.estimator), [number(value, 6) for value in result.beta()])
    if result.absorbed and result.absorbed.least_squares:
        columns["least squares"] = [number(result.absorbed.least_squares[name], 6) for name in result.term_names]
    if result.inference.refit and (refit or fit_to_apply(result) == "refit" or quoted is None):
        columns[fit_name(result, "refit")] = [number(value, 6) for value in result.beta("refit")]
    aliased = ["aliased"] + ["-"] * (len(columns) - 1)
    rows = [["term", *columns]]
    for name, *cells in zip(result.design.terms, *columns.values(), strict=True):
        rows.append([name, *(aliased if name in result.aliased else cells)])
    return rows


def about_the_errors(result: FitRecord) -> list[str]:
    """How the quoted estimate's errors were found, and its tests."""
    quoted = result.quoted
    if quoted is None:
        return []
    # A quantile's bootstrap needs no density, and so has no bandwidth to report.
    opening = "These are" if quoted.r_squared is None and quoted.draws else f"{_about_the_spread(result, quoted)};"
    lines = [f"{opening} {kind_of_errors(quoted)}, {_degrees_of_freedom(quoted)}."]
    if levels := noisy_levels(result):
        own = "; ".join(f"{level.name}, {number(level.scale_factor, 3)} times as wide" for level in levels)
        lines.append(f"The guard acted: noisy rows got their own scale ({own}).")
    elif result.inference.mm and result.inference.mm.guarded:
        lines.append("The guard acted: many nearby outliers would have dragged the usual MM estimate.")
    return [*lines, *about_the_tests(result, quoted)]


def kind_of_errors(quoted: Errors) -> str:
    """Such as "sandwich errors"."""
    if serial := quoted.serial:
        return f"serial errors along {serial.column} ({serial.periods} periods, {counted(serial.lags, 'lag')})"
    if quoted.clusters is None:
        return f"bootstrap errors from {quoted.draws} draws of the rows" if quoted.draws else "sandwich errors"
    counts = quoted.cluster_counts or {quoted.cluster_column or "": quoted.clusters}
    clustered = "clustered by " + " and ".join(f"{name} ({count} clusters)" for name, count in counts.items())
    return f"bootstrap errors from {quoted.draws} draws, {clustered}" if quoted.draws else f"errors {clustered}"


def _degrees_of_freedom(quoted: Errors) -> str:
    """Their range, if the terms differ."""
    most = quoted.degrees_of_freedom
    fewest = quoted.freedom_of(range(len(quoted.standard_errors)))
    upper = number(round(most, 1) if quoted.serial else most, 12)
    return f"{number(fewest, 3)} to {upper} degrees of freedom" if fewest < most else f"{upper} degrees of freedom"


def _about_the_spread(result: FitRecord, quoted: Errors) -> str:
    name = quoted_name(result)
    if quoted.r_squared is None:
        return f"The density at the fit is estimated with a total bandwidth of {number(quoted.scale, 3)}"
    r_squared = f"{'within R²' if result.absorbed else 'R²'} {quoted.r_squared:.4f}"
    scale = f"scale {number(quoted.scale, 4)}"
    if quoted.efficiency < 1:
        return f"{name} at {quoted.efficiency:.0%} efficiency: {scale}, robust {r_squared}"
    return f"{name}: {scale}, {r_squared}"


def about_the_default(result: FitRecord, spell: Callable[[str], str] = spelt) -> list[str]:
    """Which of the table's columns predicts, where there is a choice. `spell` writes the option."""
    use = fit_to_apply(result)
    other = "mm" if use == "lqs" else "lqs"
    used_name = fit_name(result, use)
    other_name = fit_name(result, other)
    if used_name == other_name or (other == "mm" and result.inference.mm is None):
        return []
    column = f"column '{used_name}'" if use == "refit" else f"{used_name} column"
    return [spell(f"predict and score use the {column} by default; for {other_name} give {option('use', other)}.")]


def about_the_fit(result: FitRecord) -> list[str]:
    """The outliers, and what was proved."""
    lines = [_about_the_outliers(result)] if result.tau is None else []
    if result.absorbed and result.tau is None:
        rejected = ", ".join(f"{factor.mostly_rejected} of {factor.name}" for factor in result.absorbed.factors)
        lines.append(f"Levels with most of their rows rejected: {rejected}.")
        lines += _about_sparse_terms(result.absorbed.sparse_terms or [])
    return [*lines, verdict(result)]


def _about_sparse_terms(terms: list[SparseTerm]) -> list[str]:
    """The terms with the least share of their levels kept come first."""
    if not terms:
        return []
    parts = []
    for term in sorted(terms, key=lambda term: term.kept / max(term.levels, 1)):
        own_scale = f", at {number(term.scale_factor, 3)} times the scale" if term.scale_factor > 1 else ""
        parts.append(f"{term.name} {term.kept} of {term.levels}{own_scale}")
    listed = shortened(parts, _MOST_SPARSE_TERMS, "; ")
    return [f"Levels of {terms[0].inner_factor} kept, of those that decide a term: {listed}."]


def about_the_solver(result: FitRecord) -> str:
    """One line with the objective, and the work behind it."""
    estimator = ESTIMATORS.get(result.estimator)
    has_rank = estimator is None or "q" in estimator.takes or "gap" in estimator.takes
    criterion = f"q = {result.q}" if has_rank else (estimator and estimator.criterion) or result.estimator
    parts = [f"objective {number(result.objective)} ({criterion})"]
    if len(result.candidates) > 1:
        parts.append(f"best of {len(result.candidates)} candidates")
    runs = result.agreement
    if runs and runs.starts > 1 and result.status != "optimal":
        parts.append(f"{runs.agreed} of {runs.starts} starts agreed")
    line = f"Solver: {'; '.join(parts)}."
    if found := result.aggregation:
        line += (
            f" Some were fitted to a condensed table, in which no row moved by more than D = {number(found.D, 4)};"
            f" 2D = {number(found.two_d, 4)} is the published estimate of what that costs them (no guarantee)."
        )
    return line


def _about_the_outliers(result: FitRecord) -> str:
    use, count = counted_outliers(result)
    share = count / result.n
    outliers = f"{count:.15g} rows ({share:.1%}) are outliers"
    if result.design.weights.are_relative:
        outliers = f"Outliers hold {share:.1%} of the weight"
    sparse_terms = (result.absorbed and result.absorbed.sparse_terms) or []
    noisy = result.absorbed.noisy_levels if result.absorbed else noisy_levels(result, use)
    has_own_scales = noisy or any(term.scale_factor > 1 for term in sparse_terms)
    wider = ", or more where a level has its own scale" if has_own_scales else ""
    return (
        f"{outliers}: over {number(result.outlier_threshold(use=use), 4)} from the {fit_name(result, use)} fit{wider}."
    )


def next_settings(result: FitRecord) -> dict[str, Any]:
    """The options of the fit that the advice suggests; none if it suggests looking at the rows instead."""
    advice = result.advice
    if advice is None or advice.formula is None:
        return {}
    if advice.options is not None:
        return {"formula": advice.formula} | advice.options
    # A model of format 2 has kept only these.
    defaults = as_keywords(Options.of())
    settings = {"formula": advice.formula, "weights": result.weights, "estimator": result.estimator}
    return {name: value for name, value in settings.items() if value and value != defaults[name]}


def advice(result: FitRecord, command: str | None = None) -> list[str]:
    """The advice and the step to try, which is written in Python unless it is given as a `command`."""
    if result.advice is None:
        return []
    if settings := next_settings(result):
        step = f"lqs_scale.fit(data{_as_arguments(settings)})"
    else:
        step = f'lqs_scale.score(result, data, "scored"{_as_arguments(reading_options(result.advice.options))})'
    return [f"Advice: {result.advice.text}", f"Try: {command or step}"]


def _as_arguments(keywords: dict[str, Any]) -> str:
    return "".join(f", {name}={value!r}" for name, value in keywords.items())


def _candidate_name(candidate: Candidate) -> str:
    clusters = f"k={candidate.clusters}" if candidate.clusters else None
    return " ".join(filter(None, [candidate.source, candidate.formulation, clusters, candidate.solver]))


def candidate_rows(result: FitRecord) -> list[list[str]]:
    """The header, then one row per candidate. With the mip method they carry the paper's four measures."""
    measures = ["upper bound", "lower bound", "s to best"] if result.method == "mip" else []
    rows = [["candidate", "raw", "polished", *measures, "seconds", ""]]
    for k, candidate in enumerate(result.candidates):
        cells = [_candidate_name(candidate), number(candidate.raw_objective), number(candidate.objective)]
        if measures:
            cells += [
                number(candidate.upper_bound),
                number(candidate.lower_bound),
                number(candidate.seconds_to_best, 2),
            ]
        note = "winner" if k == result.winner else ""
        if candidate.error:
            note = "no result" if result.stopped else "failed"
        rows.append([*cells, f"{candidate.seconds:.2f}", note])
    return rows


def solver_details(result: FitRecord) -> list[str]:
    """The method and the bound, and what D and the corrected bound are if the fit has them."""
    scope = "within the solver's box" if result.bound_scope == "box" else "at all"
    lines = [
        f"The method was {result.method}, and the winner is {_candidate_name(result.candidates[result.winner])}.",
        f"No coefficients {scope} score below {number(result.lower_bound)} (tolerance 1e-6).",
    ]
    if found := result.aggregation:
        lines += [
            f"D = {number(found.D, 4)}: the farthest a row lies from its representative ({found.clusters} clusters).",
            f"The paper's 2D = {number(found.two_d, 4)} is not a guarantee.",
            f"Corrected bound = {number(found.corrected_bound, 4)}: no fit in the solver's box is better by more.",
        ]
    return lines
