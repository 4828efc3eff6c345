"""Several quantiles in words and rows of text, for the terminal and for the report."""

from collections import defaultdict
from collections.abc import Iterator

from lqs_scale.core.errors import counted, shortened
from lqs_scale.model.quantiles import QuantileRecord
from lqs_scale.model.record import FitRecord
from lqs_scale.report import wording
from lqs_scale.report.numerals import number, p_text

_QUANTILES_IN_A_TABLE = 5
_MOST_NAMED = 5
_SIGNIFICANT_BELOW = 0.05


def what_was_fitted(record: QuantileRecord) -> list[str]:
    """The model, its rows, and anything that qualifies them."""
    return wording.what_was_fitted(record.fits[-1], f"at {counted(len(record.fits), 'quantile')},")


def coefficient_tables(record: QuantileRecord) -> list[list[list[str]]]:
    """Tables with a row for each term and a column for each of a few τ. The last has least squares too."""
    first = record.fits[0]
    columns = [[f"τ = {fit.tau:g}", *_cells(fit)] for fit in record.fits]
    runs = [columns[start : start + _QUANTILES_IN_A_TABLE] for start in range(0, len(columns), _QUANTILES_IN_A_TABLE)]
    if record.least_squares:
        pairs = zip(first.design.terms, record.least_squares.values(), strict=True)
        runs[-1].append(
            ["least squares", *("-" if name in first.aliased else number(value, 5) for name, value in pairs)]
        )
    return [[list(row) for row in zip(["term", *first.design.terms], *run, strict=True)] for run in runs]


def _cells(fit: FitRecord) -> Iterator[str]:
    errors = fit.quoted.standard_errors if fit.quoted else [None] * fit.design.p
    for name, value, error in zip(fit.design.terms, fit.beta(), errors, strict=True):
        yield "aliased" if name in fit.aliased else f"{number(value, 5)} ({number(error, 3)})"


def about_the_errors(record: QuantileRecord) -> list[str]:
    """How the errors were found, which were withheld, and the test of equal slopes."""
    kinds = defaultdict(list)
    reasons = defaultdict(list)
    for fit in record.fits:
        if fit.quoted:
            kinds[wording.kind_of_errors(fit.quoted)].append(f"{fit.tau:g}")
            for term, reason in (fit.quoted.withheld or {}).items():
                reasons[reason].append(f"{term} at {fit.tau:g}")
    where = [
        kind if len(kinds) == 1 else f"{kind} at τ = {shortened(taus, _MOST_NAMED)}" for kind, taus in kinds.items()
    ]
    lines = [f"In brackets: {'; '.join(where)}."] if kinds else []
    lines += [f"No error is given for {shortened(terms, _MOST_NAMED)}: {reason}." for reason, terms in reasons.items()]
    return [*lines, *_about_equal_slopes(record)]


def _about_equal_slopes(record: QuantileRecord) -> list[str]:
    from lqs_scale.inference.equal_slopes import equal_slopes_test  # It imports SciPy, which scoring does without.

    first = record.fits[0]
    if len(record.fits) < 2 or set(first.coefficients) <= set(first.aliased):
        return []
    test = equal_slopes_test(record, None)
    if test.p_value is None:
        return [f"The slopes are not compared between the quantiles: {test.reason}."]
    verdict = "differ" if test.p_value < _SIGNIFICANT_BELOW else "do not differ"
    figures = f"F = {number(test.f, 4)} on {counted(test.terms, 'difference')}, p {p_text(test.p_value)}"
    return [f"The slopes {verdict} significantly between the quantiles: {figures}."]


def verdict(record: QuantileRecord) -> list[str]:
    """What was proved."""
    unproved = [fit for fit in record.fits if fit.status != "optimal"]
    if not unproved:
        return ["Every fit is proved optimal: no coefficients have a lower objective."]
    return [f"At τ = {fit.tau:g}: {wording.verdict(fit)}" for fit in unproved]


def advised_fit(record: QuantileRecord) -> FitRecord:
    """The one that holds any advice."""
    return next((fit for fit in record.fits if fit.advice), record.fits[0])
