import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import lqs_scale
from tests import samples

ENGEL = samples.real("quantreg", "engel")


def fit(data, tau, **settings):
    return samples.fit(data, estimator="quantile", tau=tau, **settings)


def spreading(n):
    random = np.random.default_rng(0)
    x = random.uniform(0, 2, n)
    return pd.DataFrame({"x": x, "y": x + (1 + x) * random.normal(size=n), "g": random.integers(40, size=n)})


def test_engels_median_is_the_published_one():
    """From the vignette of Koenker's quantreg."""
    assert fit(ENGEL, 0.5).beta() == pytest.approx([81.48225, 0.56018], abs=1e-5)


@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.parametrize("in_passes", [False, True])
def test_the_errors_approach_those_of_the_true_densities(tau, in_passes, request):
    if in_passes:
        request.getfixturevalue("small_memory")
    data = spreading(100_000)
    x = np.c_[np.ones(len(data)), data["x"]]
    bread = np.linalg.inv((x.T * norm.pdf(norm.ppf(tau)) / (1 + x[:, 1])) @ x)
    expected = np.sqrt(np.diag(tau * (1 - tau) * bread @ x.T @ x @ bread))
    assert fit(data, tau, formula="y ~ x").tidy()["standard_error"].to_numpy() == pytest.approx(expected, rel=0.12)


def test_copies_of_a_row_within_a_cluster_add_nothing():
    data = spreading(4000).assign(g=np.arange(4000))
    once = fit(data, 0.7, formula="y ~ x").tidy()["standard_error"]
    four_times = fit(pd.concat([data] * 4), 0.7, formula="y ~ x", cluster_errors="g")
    assert four_times.tidy()["standard_error"].to_numpy() == pytest.approx(once, rel=0.15)
    assert four_times.test("x = 0").p_value < 1e-10


def test_errors_are_withheld_where_the_density_is_unknown():
    data = spreading(1000)
    tied = fit(data.assign(y=np.maximum(data["y"], 2)), 0.5, formula="y ~ x")
    assert tied.beta().tolist() == [pytest.approx(2), 0]
    assert tied.tidy()["standard_error"].isna().all() and "tied at the quantile" in tied.summary()
    assert "too few rows" in fit(data, 0.999, formula="y ~ x").test("x").reason
    rare = fit(data.assign(rare=np.arange(1000) < 3), 0.5, formula="y ~ x + rare")
    assert rare.tidy()["standard_error"].isna().tolist() == [False, False, True]


def test_it_flags_no_outliers(tmp_path):
    fit(ENGEL, 0.9).save(tmp_path / "model.json")
    model = lqs_scale.load(tmp_path / "model.json")
    assert model.tau == 0.9 and "τ = 0.9" in model.summary() and "outlier" not in model.summary()
    assert lqs_scale.score(model, ENGEL, tmp_path / "scored").outliers is None
    scored = pd.read_parquet(tmp_path / "scored")
    assert list(scored) == [*ENGEL, "prediction", "residual"]
    assert list(model.augment(ENGEL)) == ["prediction", "residual"]
    assert (scored["residual"] < -1e-9).mean() <= 0.9 <= (scored["residual"] < 1e-9).mean()
    assert model.predict(ENGEL, interval=0.9, interval_kind="mean").num_columns == 3
    with pytest.raises(lqs_scale.InputError, match="no interval for a new row"):
        model.predict(ENGEL, interval=0.9)


def test_by_groups(tmp_path):
    data = spreading(6000).assign(g=np.arange(6000) % 60)
    fits = lqs_scale.fit_groups(data, by="g", estimator="quantile", tau=0.25)
    alone = fit(data[data["g"] == 7], 0.25, formula="y ~ x")
    assert fits.predict(data)[7::60] == pytest.approx(alone.predict(data[7::60]))
    lqs_scale.score(fits, data, tmp_path / "scored")
    assert list(pd.read_parquet(tmp_path / "scored"))[-2:] == ["prediction", "residual"]


@pytest.mark.parametrize("settings", [{"estimator": "quantile", "quantile": 0.9}, {"tau": 0.9}])
def test_the_two_quantiles_are_explained(settings):
    with pytest.raises(lqs_scale.InputError, match=r"`tau` is the quantile of the response .* share of the rows"):
        lqs_scale.fit(ENGEL, **settings)


def test_a_level_with_no_row_near_the_fit_leaves_the_other_errors_alone(small_memory):
    """So many rows get the sandwich, whose Hessian then knows nothing of the level."""
    data = spreading(200_000).assign(rare=np.arange(200_000) % 10_000 == 0)
    without = fit(data[~data.rare], 0.95, formula="y ~ x").tidy().standard_error
    result = fit(data, 0.95, formula="y ~ x + rare")
    assert result.quoted.errors == "sandwich" and list(result.quoted.withheld) == ["rare"]
    assert result.tidy().standard_error[:2].to_numpy() == pytest.approx(without.to_numpy(), rel=0.1)


def test_a_tail_with_fewer_rows_than_coefficients_is_warned_of():
    assert any("drawn towards the median" in text for text in fit(spreading(400), 0.95, formula="y ~ C(g)").warnings)
