"""The contract reaches every estimator, and none escapes a rule by losing an ability."""

import numpy as np
import pytest

from lqs_scale.estimators.registry import ESTIMATORS
from tests.contract import cases, designs
from tests.contract.estimators import ARGUMENTS, SEVERAL_OPTIMA, STAND_INS_ON_RAY
from tests.contract.fitting import baseline


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_estimator_is_tried_with_groups_and_without(estimator):
    met = [design for _, design in cases.pairs(designs.EVERY_DESIGN, [estimator])]
    assert {design.by is None for design in met} == {True, False}


def test_no_estimator_has_lost_an_ability():
    with_errors = {"lqs", "lms", "lts", "ls", "s", "mm", "huber", "lad", "quantile"}
    assert set(filter(cases.absorbs, ESTIMATORS)) >= {"ls", "mm", "huber", "lad", "quantile"}
    assert set(cases.WITH_ERRORS) >= with_errors
    assert set(filter(cases.takes_many_rows, ESTIMATORS)) >= {*with_errors, "chebyshev"}


def test_only_registered_estimators_are_named():
    assert {*ARGUMENTS, *SEVERAL_OPTIMA, *STAND_INS_ON_RAY} <= ESTIMATORS.keys()
    assert set(STAND_INS_ON_RAY.values()) <= ESTIMATORS.keys() - STAND_INS_ON_RAY.keys()


@cases.for_each_estimator([*designs.WITHOUT_ABSORBED_FACTORS, *designs.PANELS], cases.WITH_ERRORS)
def test_a_noisy_table_is_no_exact_fit(estimator, design):
    """Every design has noise. A fit that found none would have no errors, and the rules little to compare."""
    assert all(reading.tidy is not None for reading in baseline(estimator, design).values())


@cases.for_each_estimator([designs.TREATMENT, designs.FIRMS], cases.WITH_ERRORS)
def test_a_plain_table_gives_numbers_to_compare(estimator, design):
    """Two fits that withheld everything would be the same under every rule."""
    reading = baseline(estimator, design)[None]
    assert np.isfinite(list(reading.tidy.values())).all()
    assert all(test.p_value is not None for test in reading.tests)
    assert design.absorbed or np.isfinite(reading.intervals["mean"]).all()
