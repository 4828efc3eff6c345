"""Shift or rescale a feature, or rescale y, and the slopes, errors, tests and intervals follow.

The factors are positive, because a negative one on y would turn a quantile into its opposite.
"""

from tests.contract.cases import for_each_estimator
from tests.contract.comparing import EXACTLY, assert_same
from tests.contract.designs import EVERY_DESIGN, FEW_ROWS, FIRMS, GROUPS, ONE_TREATED_STATE, TREATMENT
from tests.contract.fitting import baseline, fit
from tests.contract.units import Change


def assert_the_fit_follows(estimator, design, change):
    assert_same(fit(estimator, design, change), baseline(estimator, design), design, EXACTLY)


@for_each_estimator(EVERY_DESIGN)
def test_shifted_features(estimator, design):
    """One looks like a year, and the treatment is coded as 1 or 2.

    A treatment of one cluster stays 0 or 1. It has no error, and a row that uses such a term gets no interval.
    """
    shift = {"x": 2000} if design is ONE_TREATED_STATE else {"x": 2000, "treated": 1}
    assert_the_fit_follows(estimator, design, Change(shift=shift))


@for_each_estimator([TREATMENT, GROUPS, FIRMS, FEW_ROWS])
def test_a_feature_shifted_like_a_timestamp(estimator, design):
    """The values of these designs take the shift without rounding, so no information is lost."""
    assert_the_fit_follows(estimator, design, Change(shift={"x": 1.7e9}))


@for_each_estimator(EVERY_DESIGN)
def test_rescaled_features_and_response(estimator, design):
    assert_the_fit_follows(estimator, design, Change(stretch=1e-5, scale={"x": 1e6, "treated": 0.01}))
