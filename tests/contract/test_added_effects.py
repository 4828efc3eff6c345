"""Add c·x to y, and that slope moves by c while nothing else moves."""

import numpy as np

from tests.contract.cases import for_each_estimator
from tests.contract.comparing import EXACTLY, assert_same
from tests.contract.designs import CARS, EVERY_DESIGN, FEW_ROWS, GROUPS, PANELS, TIES, TREATMENT
from tests.contract.fitting import baseline, fit, noise_of
from tests.contract.units import Change


def assert_only_the_slope_moves(estimator, design, term, sigmas):
    change = Change(added={term: sigmas * noise_of(design)})
    assert_same(fit(estimator, design, change), baseline(estimator, design), design, EXACTLY)


@for_each_estimator([TREATMENT, TIES, GROUPS, CARS, FEW_ROWS, *PANELS])
def test_a_huge_slope(estimator, design):
    assert_only_the_slope_moves(estimator, design, "x", -1000)


@for_each_estimator(EVERY_DESIGN)
def test_a_huge_treatment_effect(estimator, design):
    assert_only_the_slope_moves(estimator, design, "treated", 1000)


@for_each_estimator([TREATMENT, *PANELS])
def test_a_large_treatment_effect(estimator, design):
    """At this size the treated rows look like a second population of outliers."""
    assert_only_the_slope_moves(estimator, design, "treated", 15)


@for_each_estimator(PANELS)
def test_huge_effects_of_an_absorbed_factor(estimator, design):
    """Each level is a 0/1 term too. The residuals show whether its effect has moved by what was added."""
    levels, names = design.table[design.absorbed[1]].factorize()
    effects = np.random.default_rng(0).uniform(-1000, 1000, len(names)) * noise_of(design)
    moved = design.with_columns(y=design.table.y + effects[levels])
    assert_same(fit(estimator, moved), baseline(estimator, design), design, EXACTLY)
