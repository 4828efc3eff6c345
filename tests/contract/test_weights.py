"""Repeat rows instead of weighing them, and the fit is the same.

Only a frequency means a repeat. A relative weight or a precision leaves the number of observations as it is, so its
errors and degrees of freedom rightly differ from those of repeated rows. Such weights owe the estimates of least
squares, whose criterion knows nothing of that number.
"""

import pytest

from tests.contract import designs
from tests.contract.cases import for_each_estimator
from tests.contract.comparing import TO_A_TENTH, assert_same
from tests.contract.fitting import baseline, fit, read, results_of


def counted(design, weights=None):
    """The design with frequencies. By default they are skewed."""
    table = designs.with_skewed_weights(design.table, 40) if weights is None else design.table.assign(w=weights)
    return design.but(table=table, weight_kind="frequency")


def repeated(design):
    table = design.table
    return design.but(table=table.loc[table.index.repeat(table.w)], weight_kind=None)


SKEWED = counted(designs.TREATMENT)
HEAVY_FIRM = counted(designs.HEAVY_FIRM, designs.HEAVY_FIRM.table.w)
COUNTED = [
    SKEWED,
    counted(designs.TIES),
    counted(designs.RARE_LEVEL),
    counted(designs.TWO_WAY_CLUSTERS),
    counted(designs.GROUPS),
    counted(designs.FIRMS),
    counted(designs.FIRMS_BY_STATE),
    counted(designs.TWO_PERIODS),
    counted(designs.UNBALANCED),
    counted(designs.WORKERS),
    HEAVY_FIRM,
    counted(designs.FEW_ROWS, [1, 1, 2, 1, 1, 1, 1]),
    counted(designs.FEW_ROWS_IN_GROUPS, [1, 2, 1, 1, 1, 1] * 2),
]


@for_each_estimator(COUNTED)
def test_repeated_rows(estimator, design):
    found = read(results_of(estimator, repeated(design)), design)
    assert_same(found, baseline(estimator, design), design, TO_A_TENTH)


@pytest.mark.parametrize("kind", ["relative", "precision"])
@for_each_estimator([SKEWED, HEAVY_FIRM], ["ls"])
def test_other_weights_give_the_slopes_of_repeated_rows(estimator, design, kind):
    found = fit(estimator, design.but(weight_kind=kind))[None]
    expected = fit(estimator, repeated(design))[None]
    assert found.result.coefficients == pytest.approx(expected.result.coefficients)
