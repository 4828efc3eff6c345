"""Clustered errors with few, unequal and crossed clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import lqs_scale
from lqs_scale.inference.cluster_leverages import ClusterLeverages
from tests import samples

LS = {"formula": "y ~ a + b", "estimator": "ls"}


def table(sizes, seed=0):
    """The features and the noise are correlated within each `g`, and the noise within each `h`."""
    generator = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    h = generator.integers(15, size=len(g))
    a, b, noise = generator.normal(size=(3, len(g))) + generator.normal(size=(3, len(sizes)))[:, g]
    data = pd.DataFrame({"a": a, "b": b, "g": g, "h": h, "y": 1 + a + b + noise + generator.normal(size=15)[h]})
    return data, np.c_[np.ones(len(g)), a, b]


def df_from_the_hat_matrix(x, g, contrasts):
    """Pustejovsky and Tipton's formula as they give it, with n × n matrices."""
    inverse = np.linalg.inv(x.T @ x)
    residual_maker = np.eye(len(x)) - x @ inverse @ x.T
    standard = contrasts @ np.linalg.inv(linalg.sqrtm(contrasts.T @ inverse @ contrasts))
    owns = [g == one for one in np.unique(g)]
    roots = [np.linalg.inv(linalg.sqrtm(residual_maker[np.ix_(own, own)])) for own in owns]
    p = np.array(
        [residual_maker[:, own] @ root @ x[own] @ inverse @ standard for own, root in zip(owns, roots, strict=True)]
    )
    omega = np.einsum("gns,hnt->stgh", p, p)
    k = contrasts.shape[1]
    return k * (k + 1) / (np.einsum("stgh,tsgh->", omega, omega) + np.einsum("ssgh,ttgh->", omega, omega))


@pytest.mark.parametrize("clusters", [5, 12])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_degrees_of_freedom_are_the_published_ones(clusters, k):
    data, x = table(np.arange(clusters) ** 2 // 4 + 3)
    white = np.linalg.qr(x).Q
    shapes = ClusterLeverages.of_parts(
        np.array([white[data.g == one].T @ white[data.g == one] for one in range(clusters)])
    )
    contrasts = np.random.default_rng(k).normal(size=(3, k))
    assert shapes.df(contrasts) == pytest.approx(df_from_the_hat_matrix(white, data.g, contrasts))


def test_least_squares_gets_the_jackknife_of_its_clusters():
    data, x = table([4, 9, 30, 7, 60, 12, 5, 21])
    result = samples.fit(data, **LS, cluster_errors="g")
    changes = np.array([np.linalg.lstsq(x[data.g != g], data.y[data.g != g])[0] - result.beta() for g in range(8)])
    assert np.array(result.quoted.covariance) == pytest.approx(7 / 8 * changes.T @ changes)
    df = df_from_the_hat_matrix(x, data.g, np.eye(3)[:, [1]])
    a = result.tidy().loc["a"]
    assert a.high - a.estimate == pytest.approx(stats.t.ppf(0.975, df) * a.standard_error)
    assert result.quoted.intervals_95[1] == pytest.approx((a.low, a.high)) == result.test("a = 0").interval


@pytest.mark.parametrize("sizes", [[35] * 8, np.geomspace(4, 262, 30).astype(int)], ids=["few", "unequal"])
def test_the_intervals_of_mm_cover(sizes):
    covered = []
    for seed in range(150):
        data, _ = table(sizes, seed)
        result = samples.fit(data, formula="y ~ a + b", estimator="mm", cluster_errors="g")
        covered += [low < 1 < high for low, high in result.quoted.intervals_95[1:]]
    assert 0.92 <= np.mean(covered) <= 0.985


@pytest.mark.parametrize("names", [["g", "h"], "g,h", "g, h"])
def test_two_way_errors_are_those_of_statsmodels(names):
    data, x = table([20] * 25)
    errors = samples.fit(data, **LS, cluster_errors=names, small_sample=False).quoted
    theirs = sm.OLS(data.y, x).fit(cov_type="cluster", cov_kwds={"groups": data[["g", "h"]].to_numpy()})
    assert np.array(errors.covariance) * 499 / 497 == pytest.approx(theirs.cov_params().to_numpy())
    assert (errors.cluster_counts, errors.degrees_of_freedom) == ({"g": 25, "h": 15}, 14)


def test_a_column_whose_name_holds_a_comma_is_one_column():
    data, _ = table([20] * 25)
    errors = samples.fit(data.assign(**{"g,h": data.g}), **LS, cluster_errors="g,h").quoted
    assert errors.standard_errors == samples.fit(data, **LS, cluster_errors="g").quoted.standard_errors
    with pytest.raises(lqs_scale.InputError, match="one or two"):
        samples.fit(data, **LS, cluster_errors="g,h,a")


@pytest.mark.parametrize("names", ["g", ["g", "h"]])
def test_passes_give_the_errors_of_all_rows(names, request):
    data, _ = table(np.geomspace(40, 4000, 20).astype(int))
    settings = {"formula": "y ~ a + b", "estimator": "mm", "cluster_errors": names}
    whole = samples.fit(data, **settings).quoted
    request.getfixturevalue("small_memory")
    in_passes = samples.fit(data, **settings).quoted
    assert in_passes.standard_errors == pytest.approx(whole.standard_errors, rel=0.01)
    assert in_passes.effective_freedom == pytest.approx(whole.effective_freedom, rel=0.01)


@pytest.mark.parametrize("shops", [60, 200])
@pytest.mark.parametrize("estimator", ["mm", "ls"])
def test_dummies_of_the_cluster_column_get_no_error(estimator, shops):
    data, _ = table([10] * shops)
    result = samples.fit(data, formula="y ~ a + C(g)", estimator=estimator, cluster_errors="g")
    errors = result.quoted
    assert [error is not None for error in errors.standard_errors] == [False, True] + [False] * (shops - 1)
    assert "single clusters of 'g'" in errors.withheld["C(g)[1]"] and "single clusters" in result.summary()
    for test in (errors.wald_tests["C(g)"], result.test("g")):
        assert test.p_value is None and "single clusters" in test.reason
    assert result.test("a = 1").p_value > 0.001


def test_a_treatment_of_one_cluster_gets_no_error():
    data, _ = table([20] * 30)
    errors = samples.fit(data.assign(t=data.g == 3), formula="y ~ a + t", estimator="mm", cluster_errors="g").quoted
    assert list(errors.withheld) == ["t"]
