"""A panel withholds the errors and gives the warnings that the same model with dummies does."""

import numpy as np
import pytest

import lqs_scale
from lqs_scale.panels import normal_equations, reading
from tests import samples
from tests.panels.tables import panel

TREATMENTS = {
    "one state": lambda rows: (rows["state"] == 3) & (rows["year"] > 2001),
    "all states but one": lambda rows: (rows["state"] != 3) & (rows["year"] > 2001),
    "one state, until a year": lambda rows: (rows["state"] != 3) | (rows["year"] > 2001),
    "three states": lambda rows: (rows["state"] < 3) & (rows["year"] > 2001),
}


def states(treatment="one state"):
    frame = panel(firms=48, periods=5).assign(state=lambda rows: rows["firm"] // 4)
    return frame.assign(treated=TREATMENTS[treatment](frame).astype(float))


def withheld_slopes(frame, formula, **settings):
    return samples.fit(frame, formula=formula, **settings).quoted.withheld.keys() & {"x1", "x2", "treated"}


@pytest.mark.parametrize("estimator", ["ls", "huber", "mm"])
@pytest.mark.parametrize("treatment", TREATMENTS)
def test_a_term_that_one_cluster_decides_has_no_error(treatment, estimator):
    settings = {"estimator": estimator, "cluster_errors": "state"}
    expected = set() if treatment == "three states" else {"treated"}
    for effects in ("| firm + year", "| year + firm", "+ C(firm) + C(year)"):
        assert withheld_slopes(states(treatment), f"y ~ x1 + x2 + treated {effects}", **settings) == expected


def test_so_has_one_of_a_state_with_most_of_the_weight():
    frame = states().assign(w=lambda rows: np.where(rows["state"] == 3, 100.5, 1.5))
    settings = {"estimator": "ls", "cluster_errors": "state", "weights": "w"}
    assert withheld_slopes(frame, "y ~ x1 + x2 + treated | firm + year", **settings) == {"treated"}


@pytest.mark.parametrize("way", ["iterative", "shuffled", "two-way"])
def test_however_the_panel_is_solved(way, tmp_path, monkeypatch):
    states().to_parquet(tmp_path / "data.parquet")
    if way == "iterative":
        monkeypatch.setattr(normal_equations, "_MOST_DENSE_LEVELS", 0)
    if way == "shuffled":
        monkeypatch.setattr(reading, "MOST_VALUES_IN_MEMORY", 0)
    clusters = ["year", "state"] if way == "two-way" else "state"
    formula = "y ~ x1 + x2 + treated | firm + year"
    assert withheld_slopes(tmp_path / "data.parquet", formula, estimator="ls", cluster_errors=clusters) == {"treated"}


def test_dummies_too_many_for_the_jackknife_withhold_it_too():
    frame = panel(firms=170, periods=4).assign(treated=lambda rows: 1.0 * (rows["firm"] == 3) * (rows["year"] > 2001))
    formula = "y ~ x1 + x2 + treated + C(firm) + C(year)"
    assert withheld_slopes(frame, formula, estimator="ls", cluster_errors="firm") == {"treated"}


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_factor_counts_as_nested_however_it_is_spelt(shuffled, tmp_path, monkeypatch):
    """The errors are those of the plain formula times (n − N)/(n − K), for K effects and N within clusters."""
    frame = states().assign(pair=lambda rows: rows["state"] * 10_000 + rows["year"], copy=lambda rows: rows["year"])
    frame.to_parquet(tmp_path / "data.parquet")
    if shuffled:
        monkeypatch.setattr(reading, "MOST_VALUES_IN_MEMORY", 0)
    monkeypatch.setattr("lqs_scale.inference.one_way._MOST_CLUSTERS_WITH_OWN_PRODUCTS", 0)

    def variance_factor(factors, clusters):
        settings = {"formula": f"y ~ x1 | {factors}", "estimator": "ls", "cluster_errors": clusters}
        fits = [samples.fit(tmp_path / "data.parquet", **settings, small_sample=one) for one in (True, False)]
        return (fits[0].quoted.standard_errors[0] / fits[1].quoted.standard_errors[0]) ** 2

    assert variance_factor("firm + state:year", "state") == pytest.approx(1)
    assert variance_factor("firm + pair", "state") == pytest.approx(1)
    assert variance_factor("firm + year", "state") == pytest.approx((240 - 48) / (240 - 48 - 4))
    assert variance_factor("firm + year", "copy") == pytest.approx((240 - 5) / (240 - 5 - 47))


@pytest.mark.parametrize("estimator", ["ls", "huber"])
def test_a_placeholder_is_named_with_the_slope_without_it(estimator):
    frame = panel(firms=30, periods=20)
    frame.loc[::40, "x1"] = -999
    with pytest.warns(lqs_scale.LqsWarning, match=r"decided by 15 rows where it is -999.*and (0\.9|1)[\d.]* without"):
        lqs_scale.fit(frame, formula="y ~ x1 + x2 | firm + year", estimator=estimator)


def test_tied_responses_are_told_of():
    frame = panel().assign(y=lambda rows: rows["y"].clip(rows["y"].quantile(0.25)))
    with pytest.warns(lqs_scale.LqsWarning, match="many responses are tied.* in 25% of the rows"):
        lqs_scale.fit(frame, formula="y ~ x1 + x2 | firm + year")


@pytest.mark.parametrize("name", ["Firm", "Société"])
def test_levels_that_are_spelt_nearly_alike_are_warned_of(name):
    frame = panel().assign(firm=lambda rows: name + " " + rows["firm"].astype(str))
    frame.loc[:2, "firm"] = f"{name.upper()} 0"
    with pytest.warns(lqs_scale.LqsWarning, match=f"differ only in case.*'{name.upper()} 0' and '{name} 0'"):
        lqs_scale.fit(frame, formula="y ~ x1 + x2 | firm + year", estimator="ls")


@pytest.mark.filterwarnings("error::lqs_scale.LqsWarning")
def test_two_forms_of_an_accent_are_one_level_and_one_cluster():
    frame = panel()
    frame["name"] = np.where(frame["year"] < 2003, "Caf\u00e9 ", "Cafe\u0301 ") + frame["firm"].astype(str)
    expected = lqs_scale.fit(frame, formula="y ~ x1 + x2 | firm + year", estimator="ls")
    result = lqs_scale.fit(frame, formula="y ~ x1 + x2 | name + year", estimator="ls")
    assert result.tidy().to_numpy() == pytest.approx(expected.tidy().to_numpy())
    assert result.predict(frame) == pytest.approx(expected.predict(frame))
    assert lqs_scale.fit(frame, formula="y ~ x1", estimator="ls", cluster_errors="name").quoted.clusters == 60


def test_a_redundant_factor_changes_no_error():
    frame = panel(firms=120, periods=2).assign(state=lambda rows: rows.firm // 2, industry=lambda rows: rows.firm % 40)
    fits = [
        samples.fit(frame, formula=f"y ~ x1 | firm + industry:year{more}", estimator="ls", cluster_errors="state")
        for more in ("", " + state")
    ]
    assert fits[0].quoted.standard_errors == pytest.approx(fits[1].quoted.standard_errors)


def test_intervals_cover_where_many_effects_span_the_clusters():
    covered = []
    for seed in range(150):
        frame = panel(firms=90, periods=2, seed=seed).assign(industry=lambda rows: rows.firm % 45)
        table = samples.fit(frame, formula="y ~ x1 + x2 | firm + industry:year", estimator="ls").tidy()
        covered.append((table.low < [1, -2]) & (table.high > [1, -2]))
    assert np.mean(covered) > 0.92


def test_huber_on_a_response_of_mostly_zeros():
    frame = panel(firms=40, periods=8)
    frame["y"] = 1.0 * (frame.x1 + frame.y > (frame.x1 + frame.y).quantile(0.6))
    absorbed, dummies = (
        samples.fit(frame, formula=f"y ~ x1 + x2 {effects}", estimator="huber")
        for effects in ("| firm + year", "+ C(firm) + C(year)")
    )
    assert absorbed.coefficients["x1"] == pytest.approx(dummies.coefficients["x1"], rel=0.1)
