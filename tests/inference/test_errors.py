"""The errors, against estimating equations that are written out here and differentiated numerically."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import lqs_scale
from tests import samples

S_C = 1.54764
MM_C = 4.685061


def table(n, clusters=25, seed=0):
    """Skewed, unequal and correlated noise, so that every term of the covariance matters."""
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"a": generator.normal(size=n), "b": generator.uniform(0, 3, n), "g": np.arange(n) % clusters})
    noise = generator.gamma(3, 0.5, n) * (1 + data["b"] / 4) + generator.normal(size=clusters)[data["g"]] / 2
    data["y"] = 1 + data["a"] - data["b"] + noise + 30 * (generator.random(n) < 0.08)
    return data, np.c_[np.ones(n), data["a"], data["b"]]


def psi(u, c):
    return u * np.maximum(1 - (u / c) ** 2, 0) ** 2


def stacked_terms(x, y, unknowns):
    """Each row's term in the equations of the MM fit, of the S fit and of the scale."""
    n, p = x.shape
    u, v = ((y - x @ beta) / unknowns[-1] for beta in (unknowns[:p], unknowns[p:-1]))
    rho = 1 - np.maximum(1 - (v / S_C) ** 2, 0) ** 3
    return np.c_[x * psi(u, MM_C)[:, None], x * psi(v, S_C)[:, None], rho - (n - p) / (2 * n)]


def influences(data, x, small_sample):
    """Each row's influence on the MM fit; and that of a unit of loss in the scale's equation."""
    y = data["y"].to_numpy()
    n, p = x.shape
    s = samples.fit(data, "y", ["a", "b"], estimator="s")
    unknowns = np.r_[s.beta("mm"), s.beta(), s.objective]
    assert np.abs(stacked_terms(x, y, unknowns).mean(axis=0)).max() < 1e-6
    jacobian = optimize.approx_fprime(unknowns, lambda at: stacked_terms(x, y, at).sum(axis=0), 1e-7)
    terms = stacked_terms(x, y, unknowns)
    terms[:, -1] -= p / (2 * n)
    if small_sample:
        u = (y - x @ s.beta("mm")) / s.objective
        hat = (np.linalg.qr(x * np.sqrt(psi(u, MM_C) / u)[:, None]).Q ** 2).sum(axis=1)
        assert hat.max() < 10 * hat.mean()
        terms[:, :p] /= np.sqrt(1 - hat)[:, None]
    to_the_fit = -np.linalg.inv(jacobian)[:p]
    return terms @ to_the_fit.T, to_the_fit[:, -1]


@pytest.mark.parametrize("estimator", ["mm", "lts"])
@pytest.mark.parametrize(("clustered", "small_sample"), [(False, True), (False, False), (True, False)])
def test_the_covariance_is_the_sum_of_the_rows_influences(clustered, small_sample, estimator):
    data, x = table(100)
    z, of_scale = influences(data, x, small_sample)
    expected = z.T @ z - 3 / 2 * np.outer(of_scale, of_scale)
    if clustered:
        sums = pd.DataFrame(z).groupby(data["g"]).sum().to_numpy()
        expected = 25 / 24 * sums.T @ sums
    settings = {"small_sample": small_sample, "cluster_errors": "g" if clustered else None}
    mm = samples.fit(data, "y", ["a", "b"], estimator=estimator, **settings).inference.mm
    assert (mm.guarded, mm.small_sample, mm.degrees_of_freedom) == (False, small_sample, 24 if clustered else 97)
    assert np.array(mm.covariance) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("estimator", ["mm", "huber", "ls"])
def test_clustered_errors_are_near_those_from_leaving_out_each_cluster(estimator):
    data, _ = table(3000, clusters=60)
    fits = np.array([samples.fit(data[data["g"] != g], "y", ["a", "b"], estimator=estimator).beta() for g in range(60)])
    jackknife = np.sqrt(59 * fits.var(axis=0))
    found = samples.fit(data, "y", ["a", "b"], estimator=estimator, cluster_errors="g").tidy()
    assert found["standard_error"].to_numpy() == pytest.approx(jackknife, rel=0.06)


def test_a_row_alone_in_its_level_gets_the_variance_of_the_others():
    y = np.r_[np.random.default_rng(0).normal(size=400), 50]
    result = samples.fit({"alone": np.arange(401) == 400, "y": y}, estimator="ls")
    assert result.tidy().loc["alone", "standard_error"] == pytest.approx(y[:400].std(), rel=0.01)


def test_tidy_has_the_quoted_estimate_at_any_level():
    data, _ = table(200)
    result = samples.fit(data.assign(twice=2 * data["a"]), "y", ["a", "twice", "b"], method="search")
    found = result.tidy(level=0.8)
    assert list(found.index) == ["intercept", "a", "twice", "b"]
    assert found.loc["twice"].isna().all()
    found = found.dropna()
    assert found["estimate"].tolist() == result.beta("mm")[[0, 1, 3]].tolist()
    ends = stats.t.interval(0.8, 197, found["estimate"], found["standard_error"])
    assert np.array([found["low"], found["high"]]) == pytest.approx(np.array(ends))
    assert found["p_value"].to_numpy() == pytest.approx(2 * stats.t.sf(found["t"].abs(), 197))
    with pytest.raises(lqs_scale.InputError, match="`level` must be a share"):
        result.tidy(95)
    with pytest.raises(lqs_scale.InputError, match="side constraints"):
        samples.fit(data, "y", ["a"], constraints="a <= 0").tidy()


@pytest.mark.parametrize(
    ("size", "settings", "is_warned"),
    [(1000, {}, True), (1, {}, False), (1000, {"weight_kind": "frequency"}, False), (1000, {"bootstrap": 50}, True)],
)
def test_large_whole_weights_are_doubted_unless_their_kind_is_named(size, settings, is_warned):
    x, y, w = np.random.default_rng(0).normal(size=(3, 48))
    data = {"x": x, "y": y, "w": np.ceil(size * np.exp(w))}
    result = samples.fit(data, formula="y ~ x", weights="w", estimator="ls", **settings)
    assert any("weight_kind='relative'" in warning for warning in result.warnings) == is_warned
