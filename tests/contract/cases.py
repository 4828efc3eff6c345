"""Which estimator meets which design. The abilities of each are learned by trying them."""

from functools import cache

import pytest

import lqs_scale
from lqs_scale.estimators.registry import ESTIMATORS
from tests.contract import designs
from tests.contract.fitting import results_of

_MOST_ROWS_OF_A_SMALL_TABLE = 12
_MANY_ROWS = designs.Design("many_rows", designs.cross_section(240, 0), features=("x",))


@cache
def _trial(estimator, design, refusal):
    """The result, or None if the estimator refuses in these words. Any other error is raised."""
    try:
        return results_of(estimator, design)[None]
    except lqs_scale.InputError as error:
        if refusal not in str(error):
            raise
        return None


def absorbs(estimator):
    return _trial(estimator, designs.FIRMS, "cannot fit absorbed factors") is not None


def takes_many_rows(estimator):
    return _trial(estimator, _MANY_ROWS, "takes at most") is not None


def _has_errors_on_many_rows(estimator):
    result = _trial(estimator, _MANY_ROWS, "takes at most")
    return result is not None and result.quoted is not None


WITH_ERRORS = list(filter(_has_errors_on_many_rows, ESTIMATORS))


def meets(estimator, design):
    """The small tables stand in for the others where an estimator takes few rows only."""
    if design.absorbed:
        return absorbs(estimator)
    is_small = design.observations <= _MOST_ROWS_OF_A_SMALL_TABLE
    return takes_many_rows(estimator) != is_small


def pairs(some_designs, estimators=ESTIMATORS):
    return [(estimator, design) for design in some_designs for estimator in estimators if meets(estimator, design)]


def for_each_estimator(some_designs, estimators=ESTIMATORS):
    """Run a test for each registered estimator, on each of these designs that it can fit."""
    cases = pairs(some_designs, estimators)
    names = [f"{estimator}-{design.name}" for estimator, design in cases]
    return pytest.mark.parametrize(("estimator", "design"), cases, ids=names)
