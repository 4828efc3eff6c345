"""Add a level of three rows, and the other terms' errors hardly move.

The rule is for the estimators that give errors on many rows. In a table of a dozen rows, three more are not a trifle.
"""

import numpy as np
import pandas as pd

from tests.contract import designs
from tests.contract.cases import WITH_ERRORS, for_each_estimator
from tests.contract.fitting import baseline, fit


def delays(n, seed):
    """Noise with a long right tail, whose density changes quickly from one quantile to the next."""
    table = designs.cross_section(n, seed)
    return table.assign(y=2 * table.x + table.treated + np.random.default_rng([seed, 1]).lognormal(0, 1, n))


ZONES = [
    designs.Design("delays", delays(300, 60), dummies=("zone",)),
    designs.Design("zones_in_groups", designs.cross_section(600, 61), dummies=("zone",), by="shop"),
]
PANELS = [designs.FIRMS, designs.FIRMS_BY_STATE, designs.TWO_PERIODS, designs.UNBALANCED, designs.WORKERS, designs.GUNS]


def with_new_level(design, column, level):
    """Three rows of each group are copied into the new level, and their responses are moved a little."""
    copies = pd.concat([rows.sample(3, random_state=0) for rows in design.groups.values()])
    moves = np.resize([-0.01, 0.02, 0.03], len(copies)) * design.table.y.std()
    added = copies.assign(y=copies.y + moves, **{column: level})
    return design.but(table=pd.concat([design.table, added], ignore_index=True))


def assert_errors_hardly_move(found, expected):
    for key, reading in expected.items():
        errors = reading.result.tidy().standard_error
        np.testing.assert_allclose(found[key].result.tidy().standard_error[errors.index], errors, rtol=0.15)


@for_each_estimator(ZONES, WITH_ERRORS)
def test_a_new_level_of_a_category(estimator, design):
    found = fit(estimator, with_new_level(design, "zone", "west"))
    assert_errors_hardly_move(found, baseline(estimator, design))


@for_each_estimator(PANELS, WITH_ERRORS)
def test_a_new_level_of_an_absorbed_factor(estimator, design):
    """The level is one of the second factor, so the clusters stay as they were."""
    found = fit(estimator, with_new_level(design, design.absorbed[1], 9999))
    assert_errors_hardly_move(found, baseline(estimator, design))
