"""Read the table in passes, and the fit is the same."""

import pytest

import lqs_scale
from lqs_scale.estimators.registry import ESTIMATORS
from tests.contract import designs
from tests.contract.cases import for_each_estimator, takes_many_rows
from tests.contract.comparing import TO_A_TENTH, assert_same
from tests.contract.designs import written
from tests.contract.fitting import baseline, fit, results_of

LARGE_RARE_LEVEL = designs.Design(
    "large_rare_level",
    designs.with_rare_zone(designs.cross_section(4500, 70)),
    dummies=("zone",),
)
LARGE_CLUSTERED = designs.Design(
    "large_clustered",
    designs.with_skewed_weights(designs.panel(1200, 4, 71), 71),
    clusters=("state",),
    weight_kind="relative",
)
ONE_LARGE_GROUP = designs.Design(
    "one_large_group",
    designs.cross_section(4300, 72).assign(shop=lambda table: 1 * (table.index < 60)),
    by="shop",
)


@for_each_estimator([LARGE_RARE_LEVEL, LARGE_CLUSTERED, ONE_LARGE_GROUP])
def test_in_passes(estimator, design, tmp_path, request):
    expected = baseline(estimator, design)
    request.getfixturevalue("small_memory")
    found = fit(estimator, design, source=written(design, tmp_path))
    assert any(found[key].result.passes > expected[key].result.passes for key in expected)
    assert_same(found, expected, design, TO_A_TENTH)


@for_each_estimator(designs.PANELS)
def test_a_panel_in_partitions(estimator, design, tmp_path, monkeypatch):
    expected = baseline(estimator, design)
    monkeypatch.setattr("lqs_scale.panels.reading.MOST_VALUES_IN_MEMORY", 0)
    assert_same(fit(estimator, design, source=written(design, tmp_path)), expected, design, TO_A_TENTH)


@pytest.mark.parametrize("estimator", [name for name in ESTIMATORS if not takes_many_rows(name)])
def test_an_estimator_of_few_rows_refuses_rather_than_fit_a_sample(estimator, tmp_path, small_memory):
    with pytest.raises(lqs_scale.InputError, match="takes at most"):
        results_of(estimator, designs.LARGE, written(designs.LARGE, tmp_path))
