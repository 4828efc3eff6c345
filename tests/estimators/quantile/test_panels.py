"""Quantiles with absorbed factors."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import lqs_scale
from tests import samples
from tests.estimators.quantile.oracle import loss

GUNS = samples.real("AER", "Guns").assign(
    y=lambda table: np.log(table.violent), treated=lambda table: table.law == "yes"
)


def panel(firms=40, years=9, seed=0):
    random = np.random.default_rng(seed)
    firm, year = np.indices((firms, years)).reshape(2, -1)
    x = random.uniform(0, 2, len(firm))
    y = x + random.normal(size=firms)[firm] + np.sin(year) + (1 + x) * random.normal(size=len(firm))
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y, "w": random.integers(1, 4, len(firm))})


def fit(data, tau, formula="y ~ x | firm + year", **settings):
    return samples.fit(data, formula=formula, estimator="quantile", tau=tau, **settings)


def on_dummies(data, features, factors, tau, w=1.0):
    """The optimum of the dual linear program, by HiGHS."""
    dummies = [pd.get_dummies(data[name], dtype=float).to_numpy() for name in factors]
    x = np.column_stack([data[features].to_numpy(float), *dummies])
    w = np.broadcast_to(w, len(data))
    return -linprog(-data.y * w, A_eq=sparse.csr_array(x.T * w), b_eq=np.zeros(x.shape[1]), bounds=(tau - 1, tau)).fun


def assert_is_optimal(result, data, expected, w=1.0):
    residuals = (data.y - result.predict(data)).fillna(0).to_numpy()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(loss(np.zeros((len(data), 1)), residuals, np.zeros(1), result.tau, w))
    assert result.objective == pytest.approx(expected, rel=1e-9)
    assert expected * (1 - 1e-6) <= result.lower_bound <= expected * (1 + 1e-11)


@pytest.mark.parametrize("tau", [0.02, 0.25, 0.5, 0.9])
@pytest.mark.parametrize("kind", ["balanced", "unbalanced", "two periods", "whole numbers", "wild", "one factor"])
def test_the_optimum_is_that_of_dummies(kind, tau):
    data = panel(60, 2) if kind == "two periods" else panel()
    changed = {
        "unbalanced": data.sample(frac=0.4, random_state=0),
        "whole numbers": data.round(),
        "wild": data.assign(y=data.y.mask(data.index % 50 == 7, 1e7)),
    }
    data = changed.get(kind, data)
    factors = ["firm"] if kind == "one factor" else ["firm", "year"]
    assert_is_optimal(fit(data, tau, f"y ~ x | {' + '.join(factors)}"), data, on_dummies(data, ["x"], factors, tau))


def test_a_public_panel_in_memory_and_in_partitions(tmp_path, monkeypatch):
    formula = "y ~ treated + income | state + year"
    held = fit(GUNS, 0.75, formula)
    assert_is_optimal(held, GUNS, on_dummies(GUNS, ["treated", "income"], ["state", "year"], 0.75))
    assert held.quoted.cluster_counts == {"state": 51}
    GUNS.to_parquet(tmp_path / "guns.parquet")
    monkeypatch.setattr("lqs_scale.panels.reading.MOST_VALUES_IN_MEMORY", 0)
    stored = fit(tmp_path / "guns.parquet", 0.75, formula)
    assert stored.status == "optimal"
    assert stored.tidy().to_numpy() == pytest.approx(held.tidy().to_numpy(), rel=1e-4)


@pytest.mark.parametrize("kind", ["frequency", "relative", "precision"])
def test_weights(kind):
    data = panel()
    w = np.sqrt(data.w.to_numpy()) if kind == "precision" else data.w.to_numpy()
    result = fit(data, 0.7, weights="w", weight_kind=kind)
    assert_is_optimal(result, data, on_dummies(data, ["x"], ["firm", "year"], 0.7, w), w)


def test_an_effect_that_is_not_unique_is_the_midpoint():
    data = panel(years=4)
    result = fit(data, 0.5, "y ~ x | firm")
    medians = (data.y - result.coefficients["x"] * data.x).groupby(data.firm).median()
    assert result.effects("firm").sort_index().to_numpy() == pytest.approx(medians.to_numpy())


def test_lad_is_twice_the_median_and_flags_outliers():
    data = panel()
    data.loc[::40, "y"] += 50
    lad = samples.fit(data, formula="y ~ x | firm + year", estimator="lad")
    assert lad.objective == pytest.approx(2 * fit(data, 0.5).objective)
    assert lad.augment(data).is_outlier[::40].all()
    assert "outlier" not in fit(data, 0.5).summary()


def test_the_errors_match_the_spread_of_the_slope():
    results = [fit(panel(40, 15, seed), 0.5) for seed in range(60)]
    slopes, errors = np.transpose([result.tidy().loc["x", ["estimate", "standard_error"]] for result in results])
    assert errors.mean() == pytest.approx(slopes.std(), rel=0.25)
    assert fit(panel(40, 15), 0.5, bootstrap=60).tidy().standard_error["x"] == pytest.approx(slopes.std(), rel=0.4)


@pytest.mark.parametrize(("years", "tau", "is_warned"), [(10, 0.9, True), (40, 0.9, False), (3, 0.5, False)])
def test_short_levels_are_warned_of_in_a_tail(years, tau, is_warned):
    assert any("drawn towards the median" in text for text in fit(panel(50, years), tau).warnings) == is_warned


@pytest.mark.parametrize("columns", [["x"], ["x", "y"], ["x", "w"]])
def test_a_fill_value_gives_no_false_bound(columns):
    data = panel().astype({"w": float})
    data.loc[5, columns] = 1e20
    feasible = data.assign(y=data.y - data.x * ("y" in columns))
    assert fit(data, 0.8, "y ~ x + w | firm + year").lower_bound <= on_dummies(feasible, [], ["firm", "year"], 0.8)


def test_a_fit_that_is_stopped_claims_no_proof():
    result = fit(panel(), 0.3, time_limit=1e-9)
    assert (result.status, result.stopped) == ("feasible", "time limit")
    assert result.lower_bound <= on_dummies(panel(), ["x"], ["firm", "year"], 0.3) < result.objective


def test_too_many_levels_of_a_second_factor_are_refused(monkeypatch):
    monkeypatch.setattr("lqs_scale.estimators.quantile.panel._MOST_OUTER_LEVELS", 5)
    with pytest.raises(lqs_scale.InputError, match="may have 5 levels in all"):
        fit(panel(), 0.5)


def test_levels_that_are_too_short_for_a_tail_get_no_sandwich():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.arange(6000) // 5, "x": random.normal(size=6000)})
    data["y"] = data.x + random.normal(size=6000)
    assert "bootstrap" in fit(data, 0.05, "y ~ x | firm").summary()
    assert fit(data, 0.05, "y ~ x | firm").tidy().standard_error.isna().all()
    # Over many samples of 500 rows, the slope has a standard deviation of about 0.075.
    assert 0.045 < fit(data[:500], 0.05, "y ~ x | firm").tidy().standard_error.x < 0.12
