"""The bootstrap, where it is asked for and where a small quantile needs it."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import lqs_scale
from lqs_scale.api.fits import run_fit
from lqs_scale.core.options import Options
from tests import samples

ENGEL = samples.real("quantreg", "engel")


def table(n=600, seed=0):
    """The noise is unequal, and half of it and of x is shared within 60 firms."""
    random = np.random.default_rng(seed)
    firm = np.arange(n) % 60
    x, noise = random.normal(size=(2, n)) + random.normal(size=(2, 60))[:, firm]
    return pd.DataFrame({"firm": firm, "year": np.arange(n) // 60, "x": x, "y": x + noise * (1 + np.abs(x) / 2)})


def errors(data, formula="y ~ x", **settings):
    return samples.fit(data, formula=formula, **settings).tidy().standard_error.to_numpy()


@pytest.mark.parametrize("estimator", ["ls", "huber", "mm", "lts"])
@pytest.mark.parametrize("clusters", [None, "firm"])
def test_it_agrees_with_the_sandwich_of_the_same_assumption(estimator, clusters):
    settings = {"estimator": estimator, "cluster_errors": clusters, "method": "search"}
    assert errors(table(), bootstrap=400, **settings) == pytest.approx(errors(table(), **settings), rel=0.15)


@pytest.mark.parametrize("estimator", ["ls", "mm"])
@pytest.mark.parametrize("clusters", [None, False])
def test_it_agrees_in_a_panel_too(estimator, clusters):
    settings = {"formula": "y ~ x | firm + year", "estimator": estimator, "cluster_errors": clusters}
    assert errors(table(), bootstrap=400, **settings) == pytest.approx(errors(table(), **settings), rel=0.15)


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.95])
def test_engels_quantiles_get_the_errors_of_resampled_linear_programs(tau):
    x = np.c_[np.ones(len(ENGEL)), ENGEL.income]
    y = ENGEL.foodexp.to_numpy()
    draws = [
        -linprog(-y[rows], A_eq=x[rows].T, b_eq=[0, 0], bounds=(tau - 1, tau)).eqlin.marginals
        for rows in np.random.default_rng(0).integers(len(y), size=(200, len(y)))
    ]
    result = samples.fit(ENGEL, estimator="quantile", tau=tau)
    assert result.tidy().standard_error.to_numpy() == pytest.approx(np.std(draws, axis=0), rel=0.25)
    assert "bootstrap errors from 500 draws" in result.summary()


def test_both_ways_of_refitting_a_quantile_agree(monkeypatch):
    from_the_fit = errors(table(), estimator="quantile", tau=0.8, bootstrap=60)
    monkeypatch.setattr("lqs_scale.estimators.quantile.refitting._MOST_TERMS_FROM_THE_FIT", 0)
    assert errors(table(), estimator="quantile", tau=0.8, bootstrap=60) == pytest.approx(from_the_fit)


def test_many_dummies_with_clusters():
    """Resampling the states gives 0.047."""
    settings = {"estimator": "quantile", "tau": 0.9, "cluster_errors": "state"}
    result = samples.fit(samples.real("AER", "Guns"), formula="log(violent) ~ law + state + C(year)", **settings)
    assert result.tidy().standard_error["law[yes]"] == pytest.approx(0.047, rel=0.35)
    assert "single clusters" in result.quoted.withheld["state[Texas]"]


@pytest.mark.parametrize("estimator", ["ls", "quantile"])
def test_the_draws_go_by_the_seed_alone(estimator, request):
    data = table(6000).assign(w=np.arange(6000) % 3 + 1)
    settings = {"estimator": estimator, "bootstrap": 50}
    expected = errors(data, weights="w", **settings)
    assert errors(data, weights="w", seed=1, **settings) != pytest.approx(expected, rel=1e-3)
    assert errors(data[::-1], weights="w", threads=1, **settings) == pytest.approx(expected)
    assert errors(data.loc[data.index.repeat(data.w)], **settings) == pytest.approx(expected)
    request.getfixturevalue("small_memory")
    assert errors(data, weights="w", **settings) == pytest.approx(expected)


def test_a_saved_model_tests_and_gives_intervals_by_it(tmp_path):
    result = samples.fit(table(), formula="y ~ x", estimator="mm", bootstrap=100)
    result.save(tmp_path / "model.json")
    model = lqs_scale.load(tmp_path / "model.json")
    assert model == result and (model.quoted.errors, model.quoted.draws) == ("bootstrap", 100)
    tidy = model.tidy()
    assert model.test("x = 0").standard_error == pytest.approx(tidy.standard_error["x"])
    assert model.test("x = 0").interval == pytest.approx((tidy.low["x"], tidy.high["x"]))
    at_zero = model.predict({"x": [0.0]}, interval=0.95, interval_kind="mean").to_pylist()[0]
    assert list(at_zero.values())[1:] == pytest.approx([tidy.low["intercept"], tidy.high["intercept"]], abs=0.005)


def test_groups_of_both_kinds_get_their_own_intervals():
    sizes = [2000] + [30] * 60
    data = table(sum(sizes)).assign(g=np.arange(61).repeat(sizes))
    fits = lqs_scale.fit_groups(data, by="g", formula="y ~ x", estimator="quantile")
    assert (fits[0].quoted.errors, fits[7].quoted.errors) == ("sandwich", "bootstrap")
    assert "The errors of 60 groups are from a bootstrap." in fits.summary()
    together = fits.predict(data, interval=0.95, interval_kind="mean").to_pandas()[data.g == 7]
    alone = fits[7].predict(data[data.g == 7], interval=0.95, interval_kind="mean").to_pandas()
    assert together.to_numpy() == pytest.approx(alone.to_numpy())


def test_a_level_of_three_rows_gets_no_error():
    data = table().assign(rare=np.arange(600) < 3)
    assert list(samples.fit(data, formula="y ~ x + rare", estimator="ls", bootstrap=50).quoted.withheld) == ["rare"]


def test_it_shows_its_progress_and_keeps_its_draws_when_it_is_stopped():
    stages = []

    def on_stage(stage):
        stages.append(stage)
        if "200 of" in stage:
            control.interrupt()

    control = lqs_scale.Control(on_stage=on_stage)
    result = run_fit(table(), Options.of(formula="y ~ x", estimator="ls", bootstrap=1000), control)
    assert "Bootstrap [####----------------] 200 of 1000 draws" in stages
    assert (result.quoted.draws, result.stopped) == (200, "interrupt")
    assert any("stopped after 200 of 1000" in warning for warning in result.warnings)


def test_too_many_rows_are_refused_before_any_is_read(monkeypatch):
    monkeypatch.setattr("lqs_scale.inference.bootstrap.MOST_VALUES", 1000)
    monkeypatch.delattr("lqs_scale.fitting.pipeline.rows_for")
    with pytest.raises(lqs_scale.InputError, match="at most 1,000 rows times coefficients"):
        lqs_scale.fit(table(), formula="y ~ x", bootstrap=100)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bootstrap": True}, "a number of draws"),
        ({"bootstrap": 0}, "a number of draws"),
        ({"bootstrap": 99.5}, "a number of draws"),
        ({"bootstrap": 100, "cluster_errors": "firm,year"}, "clusters of one column"),
        ({"bootstrap": 100, "l1": 1}, "no errors; drop `bootstrap`"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(lqs_scale.InputError, match=message):
        lqs_scale.fit(table(), formula="y ~ x", estimator="ls", **settings)
