"""Tests, and what was withheld, in words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from lqs_scale.core.errors import counted, shortened
from lqs_scale.model.inference import Comparison, Errors, WaldTest
from lqs_scale.model.quantiles import Record
from lqs_scale.model.record import FitRecord
from lqs_scale.report.numerals import interval_text, number, p_text

if TYPE_CHECKING:
    from lqs_scale.inference.hypotheses import HypothesisTest

_SIGNIFICANT_BELOW = 0.05
_MOST_TERMS_NAMED = 3


def about_a_test(result: Record, hypotheses: Sequence[str], test: "HypothesisTest") -> list[str]:
    """What the `test` command prints. For several quantiles, the hypotheses are the terms that are compared."""
    if isinstance(result, FitRecord):
        fit = "MM" if result.inference.mm else result.estimator
        lines = [f"Test of {'; '.join(hypotheses)}, on the {fit} estimate."]
    else:
        compared = f"the slopes of {', '.join(hypotheses)}" if hypotheses else "all slopes"
        lines = [f"Test that {compared} are the same at τ = {', '.join(f'{tau:g}' for tau in result.taus)}."]
    if test.standard_error is not None:
        error = number(test.standard_error, 3)
        lines.append(f"Estimate {number(test.estimate, 6)}, s.e. {error}, 95% interval {interval_text(test.interval)}.")
    if test.p_value is None:
        return [*lines, f"The test is withheld: {test.reason}."]
    df = f"{test.terms} and {number(test.degrees_of_freedom, 4)} degrees of freedom"
    return [*lines, f"F = {number(test.f, 4)} on {df}, p {p_text(test.p_value)}."]


def about_the_tests(result: FitRecord, errors: Errors) -> Iterator[str]:
    """The summary's lines on withheld errors, on each term as a whole, and on least squares."""
    by_reason = defaultdict(list)
    for term, reason in (errors.withheld or {}).items():
        by_reason[reason].append(term)
    for reason, terms in by_reason.items():
        each = "" if len(terms) == 1 else "for each, "
        yield f"No error is given for {shortened(terms, _MOST_TERMS_NAMED)}: {each}{reason}."
    own_terms = {term.label: set(term.names) for term, _ in result.design.parts}
    for label, test in errors.wald_tests.items():
        is_alone = set(test.coefficients or ()) <= own_terms.get(label, set())
        yield f"{label} {'as a whole' if is_alone else 'with its interactions'}: {_outcome(test)}."
    if errors.against_least_squares is not None:
        yield _about_least_squares(errors.against_least_squares)


def _outcome(test: WaldTest) -> str:
    if test.p_value is None:
        return f"no test, as {test.reason}"
    return f"F = {number(test.f, 4)} on {test.terms} terms, p {p_text(test.p_value)}"


def _about_least_squares(test: Comparison) -> str:
    if test.p_value is None:
        return f"Not compared with least squares: {test.reason}."
    verdict = "differs" if test.p_value < _SIGNIFICANT_BELOW else "does not differ"
    figures = f"χ² = {number(test.chi_squared, 4)} on {counted(test.terms, 'slope')}, p {p_text(test.p_value)}"
    return f"It {verdict} significantly from least squares: {figures}."
