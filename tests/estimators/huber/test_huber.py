import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import lqs_scale
from lqs_scale import InputError
from tests import samples


def huber(data, *arguments, **settings):
    return samples.fit(data, *arguments, estimator="huber", **settings)


def by_statsmodels(x, y, c=1.345):
    return sm.RLM(y, x, M=sm.robust.norms.HuberT(c)).fit(conv="coefs", tol=1e-12, maxiter=1000)


def skewed(n):
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(n), generator.normal(size=(n, 2))]
    return x, x.sum(axis=1) + generator.gamma(2, 1, n) + 100 * (generator.random(n) < 0.1)


@pytest.mark.parametrize(
    ("package", "item", "target"),
    [("datasets", "stackloss", "stack.loss"), ("MASS", "Boston", "medv"), ("robustbase", "starsCYG", "log.light")],
)
def test_equals_statsmodels(package, item, target):
    data = samples.real(package, item)
    expected = by_statsmodels(sm.add_constant(data.drop(columns=target)), data[target])
    result = huber(data, target)
    assert result.beta() == pytest.approx(expected.params.to_numpy(), rel=1e-7)
    assert result.inference.scale == result.inference.own.scale == pytest.approx(expected.scale, rel=1e-7)
    assert result.objective == pytest.approx(expected.model.M.rho(expected.sresid).mean(), rel=1e-7)
    assert result.inference.own.converged and "huber at 95% efficiency" in result.summary()


def test_the_errors_are_the_sandwich():
    x, y = skewed(300)
    result = huber(samples.table(x, y), small_sample=False)
    scale = result.inference.scale
    r = y - x @ result.beta()
    inner = x[np.abs(r) <= 1.345 * scale]
    z = np.linalg.solve(inner.T @ inner, x.T * np.clip(r, -1.345 * scale, 1.345 * scale))
    assert np.array(result.inference.own.covariance) == pytest.approx(z @ z.T)


def test_rows_that_are_not_in_memory_give_the_fit_of_all(small_memory):
    x, y = skewed(100_000)
    expected = by_statsmodels(x, y)
    result = huber(samples.table(x, y))
    assert result.passes > 1 and result.inference.own.converged
    assert (np.abs(result.beta() - expected.params) < 0.3 * expected.bse).all()
    assert result.inference.scale == pytest.approx(expected.scale, rel=1e-3)
    u = (y - x @ result.beta()) / result.inference.scale
    assert result.objective == pytest.approx(expected.model.M.rho(u).mean(), rel=1e-10)


def test_frequencies_repeat_rows():
    x, y = skewed(200)
    w = 1 + np.arange(200) % 3
    expected = by_statsmodels(x.repeat(w, axis=0), y.repeat(w))
    assert huber(samples.table(x, y, w=w), weights="w").beta() == pytest.approx(expected.params, rel=1e-7)


def test_another_efficiency_gives_the_constant_that_has_it():
    c = 0.732
    spread = integrate.quad(lambda u: min(u * u, c * c) * stats.norm.pdf(u), -9, 9, points=[-c, c])[0]
    assert (2 * stats.norm.cdf(c) - 1) ** 2 / spread == pytest.approx(0.85, abs=1e-4)
    x, y = skewed(200)
    assert huber(samples.table(x, y), efficiency=0.85).beta() == pytest.approx(by_statsmodels(x, y, c).params, rel=1e-7)


@pytest.mark.parametrize("size", [1e12, 1e300])
def test_how_far_out_an_outlier_lies_makes_no_difference(size):
    x, y = skewed(500)
    y[:40] = 1e6
    expected = huber(samples.table(x, y)).tidy()
    y[:40] = size
    result = huber(samples.table(x, y))
    assert result.tidy().to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-6)
    assert result.to_json()


@pytest.mark.parametrize("in_passes", [False, True])
def test_with_most_rows_on_one_plane_the_scale_is_zero_and_there_are_no_errors(in_passes, request):
    if in_passes:
        request.getfixturevalue("small_memory")
    x, y = skewed(10_000)
    y[1000:] = x[1000:] @ [1, 2, 3]
    result = huber(samples.table(x, y))
    assert result.beta() == pytest.approx([1, 2, 3])
    assert (result.inference.exact_fit, result.inference.inliers, result.inference.own) == (True, 9000, None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"efficiency": 0.5}, "at least 0.65"), ({"l2": 1}, "no constraints"), ({"quantile": 0.7}, "takes no `quantile`")],
)
def test_what_it_cannot_take_is_refused_before_the_data_is_fitted(settings, message):
    with pytest.raises(InputError, match=message):
        lqs_scale.fit({"y": [1.0]}, estimator="huber", **settings)
