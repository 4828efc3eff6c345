"""Rows that the model cannot predict, robustness weights, intervals for the mean, and precision weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lqs_scale
from tests import samples


def table(n=300):
    x, z, noise = np.random.default_rng(0).normal(size=(3, n))
    data = pd.DataFrame({"x": x, "z": z, "y": 1 + x - z + noise + 20 * (np.arange(n) % 15 == 0)})
    return data.assign(soil=["sand", "sand", "clay"] * (n // 3), crop=["oats", "spelt", "oats"] * (n // 3))


def test_an_empty_cell_gets_null_and_is_counted(tmp_path):
    samples.fit(table(), formula="y ~ x + soil * crop", estimator="mm").save(tmp_path / "model.json")
    new = pd.DataFrame({"x": 0.0, "y": 1.0, "soil": ["clay", "clay", "sand", "sand"], "crop": ["spelt", "oats"] * 2})
    with pytest.warns(lqs_scale.LqsWarning, match="empty cell"):
        summary = lqs_scale.score(tmp_path / "model.json", new, tmp_path / "out", interval=0.9, robustness_weights=True)
    assert (summary.inestimable, summary.without_prediction) == (1, 1)
    assert pd.read_parquet(tmp_path / "out").iloc[:, 4:].isna().mean(axis=1).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("intercept", [True, False])
def test_rows_that_keep_a_dependence_are_predicted_even_when_rounded(intercept):
    data = table().assign(total=lambda rows: 1000 * intercept + 3 * rows.x - rows.z / 7, none=0.0)
    result = samples.fit(data, "y", ["x", "z", "total", "none"], estimator="mm", intercept=intercept)
    far = data.assign(x=1e4 * data.x, total=1000 * intercept + 3e4 * data.x - data.z / 7)
    for rows in (data, far):
        assert np.isfinite(result.predict(rows.astype({"x": np.float32, "total": np.float32}))).all()
    for changed in (data.assign(total=data.total + 0.1), data.assign(none=1.0)):
        with pytest.warns(lqs_scale.LqsWarning, match="300 rows combine"):
            assert np.isnan(result.predict(changed)).all()


@pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
def test_each_group_has_its_own_dependences_and_weights(tmp_path):
    data = table().assign(z=lambda rows: rows.z.where(rows.soil == "sand", 2.0))
    groups = lqs_scale.fit_groups(data, "soil", formula="y ~ x + z", estimator="mm")
    assert np.isnan(groups.predict({"soil": ["sand", "clay", "clay"], "x": [0, 0, 0], "z": [5, 5, 2]})).tolist() == [
        0,
        1,
        0,
    ]
    lqs_scale.score(groups, data, tmp_path / "out", robustness_weights=True)
    scored = pd.read_parquet(tmp_path / "out")
    for soil, rows in scored.groupby("soil"):
        assert rows.robustness_weight.to_numpy() == pytest.approx(groups[soil].augment(rows).robustness_weight)


@pytest.mark.parametrize("estimator", ["lqs", "mm", "huber", "ls"])
def test_the_robustness_weights_reproduce_the_quoted_estimate(estimator):
    data = table().set_index(np.arange(300)[::-1] + 1000)
    result = samples.fit(data, formula="y ~ x + z", estimator=estimator, method="search")
    added = result.augment(data)
    assert list(added) == ["prediction", "residual", "is_outlier", "robustness_weight"] and added.index.equals(
        data.index
    )
    weighted = smf.wls("y ~ x + z", data, weights=added.robustness_weight).fit()
    assert weighted.params.to_numpy() == pytest.approx(result.tidy().estimate.to_numpy(), abs=1e-6)
    assert added.residual.to_numpy() == pytest.approx(weighted.resid.to_numpy(), abs=1e-5)
    assert added.is_outlier[data.y > 12].all() and list(result.augment(data[["x", "z"]])) == ["prediction"]


def test_intervals_for_the_mean_are_those_of_statsmodels():
    data = table()
    found = samples.fit(data, formula="y ~ x + z", estimator="ls").predict(data, interval=0.9, interval_kind="mean")
    expected = smf.ols("y ~ x + z", data).fit(cov_type="HC2", use_t=True).get_prediction(data).conf_int(alpha=0.1)
    assert found.to_pandas().iloc[:, 1:].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"interval_kind": "mean"}, "needs a coverage"),
        ({"interval": 95}, "between 0 and 1"),
        ({"use": "m"}, "unknown fit"),
    ],
)
def test_options_are_checked_before_anything_is_read(options, cause, tmp_path):
    with pytest.raises(lqs_scale.InputError, match=cause):
        lqs_scale.score("no model.json", "no data.csv", tmp_path / "out", **options)


def test_precision_weights_are_those_of_lmrob():
    """The values are those of robustbase 0.95-0, for lmrob(dist ~ speed, cars, weights = 1/speed^2)."""
    data = samples.real("datasets", "cars").assign(w=lambda rows: 1 / rows.speed**2)
    settings = {"formula": "dist ~ speed", "weights": "w", "weight_kind": "precision", "small_sample": False}
    for estimator in ("mm", "lqs"):
        result = samples.fit(data, **settings, estimator=estimator)
        assert [*result.beta("mm"), result.quoted.scale] == pytest.approx([-9.492699, 3.271574, 0.89829], rel=1e-5)
        assert result.quoted.standard_errors == pytest.approx([4.477804, 0.3436718], rel=5e-3)
        # The same model as lmrob(dist/speed ~ I(1/speed)), where lmrob's own errors are these.
        assert result.quoted.standard_errors == pytest.approx([4.47487, 0.3452863], rel=1e-5)


@pytest.mark.parametrize("n", [900, 21_000])
def test_precisions_set_each_rows_flag_and_interval(n, small_memory, tmp_path):
    generator = np.random.default_rng(0)
    data = table(n).assign(w=generator.choice([0.01, 100], n))
    data["y"] = 5 + data.x + generator.normal(size=n) / np.sqrt(data.w)
    settings = {"formula": "y ~ x + soil", "weights": "w", "weight_kind": "precision"}
    expected = smf.wls("y ~ x + soil", data, weights=data.w).fit()
    ordinary = samples.fit(data, **settings, estimator="ls")
    assert ordinary.beta()[[0, 2, 1]] == pytest.approx(expected.params.to_numpy())
    assert ordinary.quoted.r_squared == pytest.approx(expected.rsquared)

    result = samples.fit(data, **settings, method="search")
    assert result.objective == pytest.approx(
        np.sort(np.abs(data.y - result.predict(data)) * np.sqrt(data.w))[result.q - 1]
    )
    assert lqs_scale.score(result, data, tmp_path / "own").outliers == n - result.inference.inliers
    lqs_scale.score(result, data, tmp_path / "out", interval=0.95)
    for _, rows in pd.read_parquet(tmp_path / "out").groupby("w"):
        assert rows.y.between(rows.prediction_low, rows.prediction_high).mean() == pytest.approx(0.95, abs=0.025)
        assert rows.is_outlier.mean() < 0.03
    with pytest.warns(lqs_scale.LqsWarning, match="lacks the precisions"):
        added = result.augment(data.drop(columns="w"))
    assert added.prediction.notna().all() and added.is_outlier.isna().all()
