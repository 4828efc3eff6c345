"""Errors that allow for correlation along time."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.signal import lfilter

import lqs_scale
from lqs_scale.design.periods import period_keys, times_of
from tests import samples

PLAIN = {"estimator": "ls", "serial_errors": "t", "small_sample": False}


def series(n, seed=0, correlation=0.7):
    x, noise = lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=(2, n)))
    return pd.DataFrame({"t": np.arange(n), "x": x, "y": 2 * x + noise})


def panel(firms=12, periods=40):
    common = series(periods)
    random = np.random.default_rng(1)
    data = pd.concat([common.assign(firm=firm) for firm in range(firms)], ignore_index=True)
    data["x"] += random.normal(size=len(data))
    return data.assign(y=data.y + data.firm + random.normal(size=len(data))).sample(frac=0.9, random_state=0)


def errors(data, formula="y ~ x", **settings):
    return samples.fit(data, formula=formula, **settings).tidy().standard_error.to_numpy()


def newey_west(data, lags):
    return smf.ols("y ~ x", data).fit(cov_type="HAC", cov_kwds={"maxlags": lags}).bse.to_numpy()


@pytest.mark.parametrize("lags", [0, 1, 7, 299])
def test_one_series_gets_newey_and_wests_errors_in_any_order(lags):
    data = series(300)
    assert errors(data.sample(frac=1, random_state=0), lags=lags, **PLAIN) == pytest.approx(newey_west(data, lags))


@pytest.mark.parametrize("formula", ["y ~ x + C(firm)", "y ~ x | firm", "y ~ x | firm + t"])
@pytest.mark.parametrize("in_partitions", [False, True])
def test_a_panel_gets_driscoll_and_kraays_errors(formula, in_partitions, tmp_path, monkeypatch):
    data = panel()
    data.to_parquet(tmp_path / "data.parquet")
    if in_partitions:
        monkeypatch.setattr("lqs_scale.panels.reading.MOST_VALUES_IN_MEMORY", 0)
    dummies = "y ~ x + C(firm)" + " + C(t)" * formula.endswith("t")
    keywords = {"maxlags": 3, "time": data.t.to_numpy(), "use_correction": False}
    expected = smf.ols(dummies, data).fit(cov_type="hac-groupsum", cov_kwds=keywords).bse["x"]
    result = samples.fit(tmp_path / "data.parquet", formula=formula, lags=3, **PLAIN)
    assert result.tidy().standard_error["x"] == pytest.approx(expected)
    assert result.quoted.clusters is None


QUARTERS = pd.period_range("1950Q1", periods=200, freq="Q")
TIMES = {
    "with gaps, below 0": np.cumsum(np.random.default_rng(0).exponential(size=200)) - 100,
    "dates": QUARTERS.to_timestamp().date,
    "milliseconds": pd.date_range("2024-03-31 00:59:59.9", periods=200, freq="ms", tz="Europe/Paris"),
    "durations": pd.to_timedelta(np.arange(200), "s"),
    "periods": QUARTERS,
    "quarters as text": QUARTERS.astype(str),
    "months as text": [f"{1990 + k // 12}M{k % 12 + 1}" for k in range(200)],
    "days as text": QUARTERS.to_timestamp().strftime("%Y-%m-%d"),
    "categories": pd.Categorical(np.arange(200)),
}


@pytest.mark.parametrize("kind", TIMES)
def test_only_the_order_of_the_times_matters(kind):
    data = series(200)
    shuffled = data.assign(t=TIMES[kind]).sample(frac=1, random_state=0)
    assert errors(shuffled, lags=5, **PLAIN) == pytest.approx(newey_west(data, 5))


def test_the_command_reads_typed_dates_and_leaves_the_time_out_of_the_features(tmp_path):
    data = series(200)
    typed = data.assign(t=pd.date_range("2020-01-01", periods=200).strftime("%d.%m.%Y"))
    typed.sample(frac=1, random_state=0).to_csv(tmp_path / "data.csv", index=False)
    flags = "--estimator", "ls", "--serial-errors", "t", "--no-small-sample", "--json"
    found = json.loads(samples.run("fit", tmp_path / "data.csv", *flags).stdout)["inference"]["own"]
    assert found["serial"] == {"column": "t", "periods": 200, "lags": 18}
    assert found["standard_errors"] == pytest.approx(newey_west(data, 18))


def test_a_row_without_a_time_is_dropped():
    data = series(200).astype({"t": float})
    data.loc[[3, 50], "t"] = np.nan
    assert errors(data, lags=5, **PLAIN) == pytest.approx(newey_west(data.dropna(), 5))


def test_a_key_gives_its_time_back():
    times = np.array([-1e300, -2.5, -0.0, 1.0, 1950.25, 1.7e18])
    assert times_of(period_keys(times)) == pytest.approx(times, rel=1e-15)


@pytest.mark.parametrize("estimator", ["ls", "mm", "quantile"])
def test_in_passes_and_with_more_periods_than_there_is_room_for(estimator, request, monkeypatch):
    data = series(30_000).sample(frac=1, random_state=0)
    expected = errors(data, estimator=estimator, serial_errors="t")
    assert (expected > 1.3 * errors(data, estimator=estimator)).all()
    request.getfixturevalue("small_memory")
    monkeypatch.setattr("lqs_scale.inference.period_sums._FEWEST_WORTH_MERGING", 0)
    closeness = 0.1 if estimator == "quantile" else 0.001
    assert errors(data, estimator=estimator, serial_errors="t") == pytest.approx(expected, rel=closeness)
    monkeypatch.setattr("lqs_scale.passes.clusters._MOST_VALUES", 10_000)
    monkeypatch.setattr("lqs_scale.inference.period_sums._MOST_VALUES", 10_000)
    pooled = samples.fit(data, formula="y ~ x", estimator=estimator, serial_errors="t")
    assert pooled.tidy().standard_error.to_numpy() == pytest.approx(expected, rel=0.1)
    assert any("runs of about" in note for note in pooled.warnings)


def test_the_intervals_cover_and_a_saved_model_has_them(tmp_path):
    results = [
        samples.fit(series(200, seed), formula="y ~ x", estimator="mm", serial_errors="t") for seed in range(100)
    ]
    assert sum(result.test("x = 2").p_value < 0.05 for result in results) <= 12
    results[0].save(tmp_path / "model.json")
    loaded = lqs_scale.load(tmp_path / "model.json")
    assert loaded == results[0]
    assert "serial errors along t (200 periods, 18 lags)" in loaded.summary()


def test_a_term_of_one_period_gets_no_error():
    data = series(200).assign(strike=lambda table: table.t == 70)
    result = samples.fit(data, formula="y ~ x + strike", estimator="ls", serial_errors="t")
    assert list(result.quoted.withheld) == ["strike"]


def test_a_term_of_a_short_run_of_periods_needs_fewer_lags():
    """Its scores add up to 0 within the lags, so the kernel would leave a fifth of its error."""
    data = series(500, correlation=0).assign(after=lambda table: table.t >= 490)
    settings = {"formula": "y ~ x + after", "estimator": "ls", "serial_errors": "t"}
    assert "too short for 29 lags" in samples.fit(data, **settings).quoted.withheld["after"]
    assert samples.fit(data, lags=1, **settings).tidy().standard_error["after"] == pytest.approx(10**-0.5, rel=0.5)


def test_the_advice_takes_the_finest_of_columns_that_tell_one_time():
    data = series(300).assign(year=np.arange(300) // 12, month=np.arange(300) % 12)
    assert samples.fit(data, formula="y ~ x", estimator="ls").advice.column == "t"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lags": 3}, "needs `serial_errors`"),
        ({"serial_errors": "t", "lags": -1}, "whole number"),
        ({"serial_errors": ["t", "x"]}, "the one column"),
        ({"serial_errors": "t", "cluster_errors": "t"}, "takes the place of"),
        ({"serial_errors": "t", "bootstrap": 100}, "blocks of time"),
        ({"serial_errors": "one"}, "has one value"),
        ({"serial_errors": "word"}, "not a date"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(lqs_scale.InputError, match=message):
        lqs_scale.fit(series(50).assign(one=1, word="May"), formula="y ~ x", estimator="ls", **settings)


@pytest.mark.parametrize("estimator", ["ls", "mm", "quantile"])
def test_the_advice_names_the_time_and_its_step_ends_it(estimator):
    data = series(300).assign(when=pd.date_range("2020", periods=300)).sample(frac=1, random_state=0)
    advice = samples.fit(data, formula="y ~ x", estimator=estimator).advice
    assert (advice.cause, advice.options["serial_errors"]) == ("serial", "when")
    followed = samples.fit(data, formula=advice.formula, **advice.options)
    assert followed.quoted.errors == "serial" and followed.advice is None


def test_a_column_that_counts_the_rows_may_be_the_time():
    macro = samples.real("AER", "USMacroG").assign(row=np.arange(204))
    summary = samples.fit(macro, formula="tbill ~ inflation + unemp", estimator="mm").summary()
    assert "if 'row' stands for time" in summary and "serial_errors='row'" in summary


@pytest.mark.parametrize("case", ["independent", "two times", "sorted by the response"])
def test_there_is_no_such_advice_without_a_plain_case(case):
    tables = {
        "independent": series(300, correlation=0),
        "two times": series(300).assign(year=np.arange(300) * 7 % 100),
        "sorted by the response": series(300)
        .drop(columns="t")
        .sort_values("y")
        .assign(row=np.arange(300), x=np.sin(range(300))),
    }
    assert samples.fit(tables[case], formula="y ~ x", estimator="ls").advice is None
