"""Fit a design, and read from the result all that the rules compare."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np

import lqs_scale
from tests.contract.estimators import arguments_of
from tests.contract.units import NO_CHANGE, Change


@dataclass(frozen=True)
class Reading:
    """One fit, in the units that its table had before any change."""

    result: lqs_scale.FitResult
    change: Change
    coefficients: np.ndarray
    """The estimator's own, in the order of the result's terms."""
    residuals: np.ndarray
    """From the quoted estimate, or without one from the estimator's own fit. They cover the absorbed effects."""
    tidy: dict[str, np.ndarray] | None
    """The columns of `tidy()`. This and the rest are None for a fit without errors."""
    tests: list | None
    """That each slope is 0, and that all are."""
    intervals: dict[str, np.ndarray] | None
    """The predictions with their low and high ends, for a new row and for the mean, as far as the fit gives them."""


def results_with_warnings(estimator, design, source=None, **settings):
    """The result for each group by its key, and the warnings' texts. `source` is a file that holds the table."""
    data = design.table if source is None else source
    keywords = arguments_of(estimator, design) | settings
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lqs_scale.LqsWarning)
        if design.by is None:
            results = {None: lqs_scale.fit(data, **keywords)}
        else:
            fits = lqs_scale.fit_groups(data, design.by, **keywords)
            results = {key: fits[key] for key in design.groups}
    return results, [str(warning.message) for warning in caught]


def results_of(estimator, design, source=None, **settings):
    results, _ = results_with_warnings(estimator, design, source, **settings)
    return results


def fit(estimator, design, change=NO_CHANGE, **settings):
    """A reading for each group, by key."""
    results = results_of(estimator, change.applied_to(design), **settings)
    return read(results, design, change)


@cache
def baseline(estimator, design):
    return fit(estimator, design)


@cache
def noise_of(design):
    """The σ of a design: the scale of least squares, in the first group."""
    first, *_ = results_of("ls", design).values()
    return first.inference.scale


def read(results, design, change=NO_CHANGE):
    """Read results on the rows of this design, whichever form of it they were fitted on."""
    changed = change.applied_to(design).groups
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lqs_scale.LqsWarning)
        return {key: _reading(results[key], design, rows, changed[key], change) for key, rows in design.groups.items()}


def _reading(result, design, rows, changed_rows, change):
    has_errors = result.quoted is not None
    use = "mm" if result.inference.mm else None
    return Reading(
        result=result,
        change=change,
        coefficients=_restored(result.beta(), result.term_names, change),
        residuals=(changed_rows.y.to_numpy() - result.predict(changed_rows, use=use)) / change.stretch,
        tidy=_tidy(result, change) if has_errors else None,
        tests=_tests(result, design, change) if has_errors else None,
        intervals=_intervals(result, rows, changed_rows, change) if has_errors else None,
    )


def _restored(values, terms, change):
    """Coefficients in the old units."""
    return (values - np.array([change.slope_origin(term) for term in terms])) / _units(terms, change)


def _units(terms, change):
    return np.array([change.slope_unit(term) for term in terms])


def _tidy(result, change):
    tidy = result.tidy()
    terms = result.term_names
    columns = {name: _restored(tidy[name].to_numpy(), terms, change) for name in ("estimate", "low", "high")}
    columns["standard_error"] = tidy.standard_error.to_numpy() / _units(terms, change)
    p_values = dict(zip(terms, tidy.p_value, strict=True))
    p_values |= {term: result.test(_is_zero(term, change)).p_value for term in change.added}
    columns["p_value"] = np.array(list(p_values.values()), float)
    return columns


def _is_zero(term, change):
    return f"{term} = {float(change.slope_origin(term))!r}"


def _tests(result, design, change):
    equations = [_is_zero(term, change) for term in design.features]
    return [result.test(hypotheses) for hypotheses in (*equations, equations)]


def _intervals(result, rows, changed_rows, change):
    """A panel gives no intervals, and a quantile none for a new row. A refusal must be the same after a change."""
    intervals = {}
    for kind in ("row", "mean"):
        try:
            found = result.predict(changed_rows, interval=0.95, interval_kind=kind)
        except lqs_scale.InputError:
            continue
        ends = np.array([column.to_numpy() for column in found.columns])
        intervals[kind] = (ends - change.added_to(rows)) / change.stretch
    return intervals
