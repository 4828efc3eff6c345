"""An option that a fit does not use draws a warning, and one that it uses does not."""

import pytest

import lqs_scale
from tests import samples
from tests.panels.tables import FORMULA, panel

DATA = panel(firms=8, periods=5)
PLAIN = {"formula": "y ~ x1"}


def unused(**settings):
    return [message for message in samples.fit(DATA, **settings).warnings if "has no effect" in message]


@pytest.mark.parametrize(
    ("settings", "option", "words"),
    [
        (
            PLAIN | {"estimator": "ls"},
            {"clusters": [30]},
            "`clusters` has no effect on a fit by ls; .*`cluster_errors`",
        ),
        (PLAIN | {"method": "search"}, {"node_limit": 5}, "`node_limit` has no effect on a fit by lqs with `method"),
        (PLAIN | {"estimator": "huber"}, {"guard": False}, "`guard=False` has no effect on a fit by huber"),
        (PLAIN | {"estimator": "mm"}, {"polish": False}, "`polish=False` has no effect"),
        (PLAIN | {"estimator": "ls"}, {"efficiency": 0.8}, "`efficiency` has no effect"),
        (PLAIN | {"estimator": "quantile"}, {"cutoff": 3}, "`cutoff` has no effect"),
        (PLAIN | {"estimator": "chebyshev"}, {"cluster_errors": "firm"}, "`cluster_errors` has no effect"),
        ({"formula": FORMULA}, {"guard": False}, "no effect on a fit with absorbed factors"),
        ({"formula": FORMULA, "estimator": "ls"}, {"method": "mip"}, "`method` has no effect"),
        ({"formula": FORMULA, "estimator": "ls"}, {"use": "mm"}, "`use='mm'` has no effect, as this fit has no MM"),
    ],
)
def test_an_unused_option_is_named_once_and_changes_nothing(settings, option, words):
    with pytest.warns(lqs_scale.LqsWarning, match=words):
        result = lqs_scale.fit(DATA, **settings, **option)
    assert len([message for message in result.warnings if "has no effect" in message]) == 1
    assert result.beta() == pytest.approx(samples.fit(DATA, **settings).beta(), rel=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        PLAIN | {"clusters": [10], "node_limit": 1, "solver": "highs", "efficiency": 0.9, "guard": False, "cutoff": 3},
        PLAIN | {"estimator": "lad", "cutoff": 3, "cluster_errors": "firm", "small_sample": False},
        PLAIN | {"estimator": "gini", "solver": "highs"},
        {"formula": FORMULA, "estimator": "huber", "efficiency": 0.9, "cluster_errors": "year", "method": "search"},
    ],
)
def test_options_that_are_used_draw_no_warning(settings):
    assert not unused(**settings)


def test_a_panel_says_that_it_saves_no_checkpoint(tmp_path):
    assert unused(formula=FORMULA, checkpoint=str(tmp_path)) == [
        "`checkpoint` has no effect on a fit with absorbed factors; drop it"
    ]


def test_a_fit_by_groups_warns_once_for_all_of_them():
    with pytest.warns(lqs_scale.LqsWarning, match="`clusters` has no effect") as seen:
        fits = lqs_scale.fit_groups(DATA, "state", **PLAIN, estimator="ls", clusters=[30])
    assert len(seen) == 1
    assert not any(fits[key].warnings for key in fits)


def test_a_column_in_place_of_counts_points_to_clustered_errors():
    with pytest.raises(lqs_scale.InputError, match="give `cluster_errors`"):
        lqs_scale.fit(DATA, **PLAIN, clusters="firm")
