"""Shuffle the rows, change the seed or swap two factors, and the fit is the same or warns that it may not be."""

from tests.contract import designs
from tests.contract.cases import for_each_estimator
from tests.contract.comparing import TO_A_TENTH, assert_same
from tests.contract.fitting import baseline, fit, read, results_of

WORDS_OF_DOUBT = ("seed", "local optim")
"""A warning excuses a difference only if it has one of these."""

TWO_CATEGORIES = designs.Design("two_categories", designs.cross_section(60, 30), dummies=("zone", "C(shop)"))
TWO_CATEGORIES_IN_GROUPS = designs.Design(
    "two_categories_in_groups",
    designs.cross_section(80, 31).assign(half=lambda table: table.index % 2),
    dummies=("zone", "C(half)"),
    by="shop",
)
TWO_CATEGORIES_IN_FEW_ROWS = TWO_CATEGORIES.but(name="two_categories_in_few_rows", table=designs.cross_section(8, 32))


def is_doubted(reading):
    return any(word in warning for warning in reading.result.warnings for word in WORDS_OF_DOUBT)


def assert_same_or_doubted(found, expected, design):
    for key in expected:
        if not (is_doubted(found[key]) or is_doubted(expected[key])):
            assert_same({key: found[key]}, {key: expected[key]}, design, TO_A_TENTH)


@for_each_estimator(designs.EVERY_DESIGN)
def test_shuffled_rows(estimator, design):
    shuffled = design.but(table=design.table.sample(frac=1, random_state=0))
    found = read(results_of(estimator, shuffled), design)
    assert_same_or_doubted(found, baseline(estimator, design), design)


@for_each_estimator(designs.EVERY_DESIGN)
def test_other_seeds(estimator, design):
    """Panels get a second seed, since they are quick to fit and their start is drawn."""
    for seed in range(1, 3 if design.absorbed else 2):
        assert_same_or_doubted(fit(estimator, design, seed=seed), baseline(estimator, design), design)


@for_each_estimator([*designs.PANELS, TWO_CATEGORIES, TWO_CATEGORIES_IN_GROUPS, TWO_CATEGORIES_IN_FEW_ROWS])
def test_swapped_factors(estimator, design):
    """By default the first absorbed factor gives the clusters, so the swapped model names it."""
    clusters = design.clusters or design.absorbed[:1]
    swapped = design.but(dummies=design.dummies[::-1], absorbed=design.absorbed[::-1], clusters=clusters)
    assert_same_or_doubted(fit(estimator, swapped), baseline(estimator, design), design)
