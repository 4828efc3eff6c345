"""What people type who know fixest, and long chains of singletons."""

import json

import numpy as np
import pandas as pd
import pytest

import lqs_scale
from lqs_scale.panels import singletons
from tests import samples

RANDOM = np.random.default_rng(0)
FIRM, YEAR = np.divmod(np.arange(240), 6)
PANEL = pd.DataFrame({"firm": FIRM, "year": YEAR, "region": FIRM % 5, "pair": FIRM % 5 * 10 + YEAR})
PANEL = PANEL.assign(x=RANDOM.normal(size=240), y=RANDOM.normal(size=240))


def error_of_x(data, formula, **settings):
    return samples.fit(data, formula=formula, estimator="ls", **settings).tidy().standard_error["x"]


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | firm + region:year", "y ~ x | region^year"])
@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("region:year", "pair"),
        ("year^region", "pair"),
        (["region:year", "firm"], ["pair", "firm"]),
        ("~region^year + firm", ["pair", "firm"]),
    ],
)
def test_a_combination_clusters_as_a_column_of_its_pairs(formula, typed, plain, tmp_path):
    PANEL.to_csv(tmp_path / "data.csv", index=False)
    found = error_of_x(tmp_path / "data.csv", formula, cluster_errors=typed)
    assert found == pytest.approx(error_of_x(PANEL, formula, cluster_errors=plain), rel=1e-9)


def test_a_column_whose_name_has_a_sign_is_still_that_column():
    found = error_of_x(PANEL.rename(columns={"firm": "region^year"}), "y ~ x", cluster_errors="region^year")
    assert found == error_of_x(PANEL, "y ~ x", cluster_errors="firm")


@pytest.mark.parametrize("factors", ["firm + factor(year)", "as.factor(firm) + C(year)"])
def test_a_function_that_makes_a_category_may_follow_the_bar(factors):
    assert error_of_x(PANEL, f"y ~ x | {factors}") == error_of_x(PANEL, "y ~ x | firm + year")


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("y ~ 1 | firm | x ~ pair", "instrumental"),
        ("y ~ 1 | x ~ pair", "instrumental"),
        ("y ~ x | firm[year]", "varying slopes"),
        ("y ~ x | year + firm[[x]]", "varying slopes"),
    ],
)
def test_what_only_fixest_has_is_refused_by_name(formula, name):
    with pytest.raises(lqs_scale.InputError, match=name):
        samples.fit(PANEL, formula=formula)


def test_the_remedy_for_varying_slopes_gives_each_firms_own():
    slopes = samples.fit(PANEL, formula="y ~ x:C(firm) | firm", estimator="ls").coefficients
    own = [np.polyfit(rows.x, rows.y, 1)[0] for _, rows in PANEL.groupby("firm")]
    assert sorted(slopes.values()) == pytest.approx(sorted(own))


def rows_left_by_brute_force(data, factors):
    while (alone := np.any([data.groupby(name).w.transform("sum") == 1 for name in factors], axis=0)).any():
        data = data[~alone]
    return data.w.sum()


def with_a_chain(links):
    place = np.arange(links)
    chain = pd.DataFrame({"firm": 39 + (place + 1) // 2, "year": 5 + (place + 2) // 2, "region": 0, "x": 0.0, "y": 0.0})
    return pd.concat([PANEL, chain], ignore_index=True).assign(w=1)


@pytest.mark.parametrize("factors", [["firm", "year"], ["firm", "year", "region"]])
@pytest.mark.parametrize("repeated", [None, 300])
def test_a_chain_of_singletons_is_dropped_up_to_a_repeated_row(factors, repeated):
    data = with_a_chain(120)
    data["w"] += data.index == repeated
    model = samples.fit(data, "y", ["x"], absorb=factors, weights="w", estimator="ls")
    assert model.n == rows_left_by_brute_force(data, factors) < data.w.sum()


def test_a_long_chain_takes_few_rounds(monkeypatch):
    rounds = []
    count = singletons._count
    monkeypatch.setattr(singletons, "_count", lambda *given: rounds.append(1) or count(*given))
    assert samples.fit(with_a_chain(20_000), formula="y ~ x | firm + year", estimator="ls").n == len(PANEL)
    assert len(rounds) < 20


def test_a_null_in_a_stored_covariance_is_damage(tmp_path):
    fields = json.loads(samples.fit(PANEL, formula="y ~ x + year", estimator="mm").to_json())
    fields["inference"]["mm"]["covariance"][1][2] = None
    (tmp_path / "model.json").write_text(json.dumps(fields))
    with pytest.raises(lqs_scale.InputError, match="damaged"):
        lqs_scale.load(tmp_path / "model.json")
