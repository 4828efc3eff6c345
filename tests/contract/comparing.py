"""What it means for two fits to be the same."""

from typing import NamedTuple

import numpy as np
import pytest

from tests.contract.estimators import SEVERAL_OPTIMA
from tests.contract.fitting import noise_of


class Tolerance(NamedTuple):
    estimates: float
    """In standard errors. It is also the share by which an error may change."""
    unproved_objective: float
    """The share by which the objective of a search among several optima may change, unless both are proved."""


EXACTLY = Tolerance(estimates=0.01, unproved_objective=0.002)
"""For changes that leave the problem as it was. There is room for a solver's stopping rule, and no more."""
TO_A_TENTH = Tolerance(estimates=0.1, unproved_objective=0.02)
"""For changes after which a search or a sample may draw other rows."""


def assert_same(found, expected, design, tolerance):
    """Each group has the same objective, coefficients, residuals, errors, tests and intervals."""
    assert found.keys() == expected.keys()
    for key, reading in found.items():
        _assert_same_fit(reading, expected[key], noise_of(design), tolerance)


def _assert_same_fit(found, expected, noise, tolerance):
    assert sorted(found.result.term_names) == sorted(expected.result.term_names)
    assert found.result.n == pytest.approx(expected.result.n)
    assert (found.tidy is None) == (expected.tidy is None), "only one of the fits has errors"
    share = tolerance.estimates
    here, there = _places_of_terms(found, expected)
    errors = _yardsticks(expected, noise)[there]
    has_one_optimum = found.result.estimator not in SEVERAL_OPTIMA
    if has_one_optimum:
        _assert_near("coefficients", found.coefficients[here], expected.coefficients[there], share * errors)
    if found.tidy is not None:
        _assert_same_tidy(_taken(found.tidy, here), _taken(expected.tidy, there), errors, share)
        _assert_same_tests(found.tests, expected.tests, share)
        _assert_same_intervals(found.intervals, expected.intervals, noise, share)
    if has_one_optimum or found.tidy is not None:
        _assert_near("residuals", found.residuals, expected.residuals, share * noise)
    # The objective of an M-estimate is measured in its scale, so it is as steady as the errors are.
    _assert_same_objective(found, expected, share if has_one_optimum else tolerance.unproved_objective)


def _places_of_terms(found, expected):
    """Where each fit has the terms. A shift mixes slopes into the intercept, so then the predictions check that."""
    terms = [term for term in expected.result.term_names if not (term == "intercept" and found.change.shift)]
    return [[reading.result.term_names.index(term) for term in terms] for reading in (found, expected)]


def _taken(tidy, places):
    return {name: column[places] for name, column in tidy.items()}


def _yardsticks(reading, noise):
    """Each term's standard error. A term without one is measured in σ/√rows."""
    fallback = noise / np.sqrt(len(reading.residuals))
    if reading.tidy is None:
        return np.full(len(reading.coefficients), fallback)
    return np.nan_to_num(reading.tidy["standard_error"], nan=fallback)


def _assert_near(what, found, expected, allowed):
    """Both are withheld in the same places, and elsewhere they differ by no more than is allowed."""
    differently_withheld = np.count_nonzero(np.isnan(found) != np.isnan(expected))
    assert not differently_withheld, f"{what}: {differently_withheld} are withheld by only one of the fits"
    excess = np.nan_to_num(np.abs(found - expected) / allowed)
    worst = excess.argmax()
    times = excess.flat[worst]
    assert times <= 1, (
        f"{what}: {found.flat[worst]:.6g} against {expected.flat[worst]:.6g}, {times:.3g} tolerances apart"
    )


def _assert_same_tidy(found, expected, errors, share):
    _assert_near("estimates", found["estimate"], expected["estimate"], share * errors)
    _assert_near("errors", found["standard_error"], expected["standard_error"], share * errors)
    _assert_near("p-values", found["p_value"], expected["p_value"], share)
    widths = expected["high"] - expected["low"]
    for end in ("low", "high"):
        _assert_near("intervals", found[end], expected[end], share * widths)


def _assert_same_tests(found, expected, share):
    for test, other in zip(found, expected, strict=True):
        assert test.p_value == pytest.approx(other.p_value, abs=share), "tests"
        if other.p_value is not None:
            size = np.sqrt(other.f)
            assert np.sqrt(test.f) == pytest.approx(size, abs=share * (1 + size)), "tests"


def _assert_same_intervals(found, expected, noise, share):
    assert found.keys() == expected.keys(), "only one of the fits gives intervals"
    for kind, intervals in expected.items():
        _, low, high = intervals
        widths = np.nan_to_num(high - low, nan=noise)
        _assert_near(f"predictions for the {kind}", found[kind], intervals, share * widths)


def _assert_same_objective(found, expected, share_if_unproved):
    """An objective is a pure number, or has the units of y or of its square."""
    are_proved = found.result.status == expected.result.status == "optimal"
    # After a large shift the intercept is large too, and its rounding enters every residual.
    share_if_proved = 1e-4 if found.change.shift else 1e-5
    share = share_if_proved if are_proved else share_if_unproved
    restored = [found.result.objective / found.change.stretch**power for power in (0, 1, 2)]
    assert pytest.approx(expected.result.objective, rel=share, abs=1e-9) in restored, "objective"
