"""Joint tests, and the comparison with least squares."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lqs_scale
from lqs_scale.estimators.registry import quoted_loss
from tests import samples


def table(n, levels=3, seed=0):
    data = pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 3)), columns=["a", "b", "y"])
    return data.assign(g=[f"g{i % levels}" for i in range(n)], site=np.arange(n) * 8 // n, y=data.y + data.a + data.b)


@pytest.fixture(scope="module")
def fits():
    data = table(600)
    return samples.fit(data, formula="y ~ a * g + b", estimator="ls"), smf.ols("y ~ a * g + b", data).fit(
        cov_type="HC2", use_t=True
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("a = b", "a = b"),
        (["a + 2*b = 3", "intercept = 0.1"], "a + 2*b = 3, Intercept = 0.1"),
        ("a = b = 1", "a = b, b = 1"),
        (["a = 1", "b = 1", "a = b"], "a = 1, b = 1"),
        ("g", "g[T.g1] = 0, g[T.g2] = 0, a:g[T.g1] = 0, a:g[T.g2] = 0"),
        ("a:g", "a:g[T.g1] = 0, a:g[T.g2] = 0"),
        ("g[g1] = g[g2]", "g[T.g1] = g[T.g2]"),
    ],
)
def test_agrees_with_statsmodels(fits, ours, theirs):
    test = fits[0].test(ours)
    expected = fits[1].f_test(theirs)
    found = test.f, test.terms, test.degrees_of_freedom, test.p_value
    assert found == pytest.approx((expected.fvalue, expected.df_num, expected.df_denom, expected.pvalue))
    assert (test.estimate is None) == (test.terms > 1)


def test_one_equation_has_an_estimate_and_an_interval(fits):
    test = fits[0].test("a + 2*b = 3")
    expected = fits[1].t_test("a + 2*b = 3")
    found = test.estimate, test.standard_error, *test.interval
    assert found == pytest.approx((expected.effect.item(), expected.sd.item(), *expected.conf_int()[0]))


def test_the_summary_tests_a_column_with_all_its_terms_whatever_the_origin_of_the_other():
    data = table(400)
    results = [
        samples.fit(data.assign(a=data.a + by), formula="y ~ a * g + poly(b, 2)", estimator="mm") for by in (0, 50)
    ]
    here, there = (result.quoted.wald_tests for result in results)
    assert {name: test.terms for name, test in here.items()} == {"a": 3, "g": 4, "poly(b,2)": 2, "a:g": 2}
    assert here["g"].f == pytest.approx(there["g"].f, rel=1e-4)
    assert (results[0].test("g").p_value, results[0].test("b").f) == pytest.approx(
        (here["g"].p_value, here["poly(b,2)"].f)
    )


@pytest.mark.parametrize(
    ("n", "levels", "clusters", "most_withheld"),
    [(100, 20, None, 1), (280, 7, "site", 1), (280, 3, "site", 0), (60, 4, None, 0)],
)
def test_a_true_hypothesis_is_seldom_rejected(n, levels, clusters, most_withheld):
    settings = {"formula": "y ~ a + b + g", "estimator": "mm", "cluster_errors": clusters}
    tests = [samples.fit(table(n, levels, seed), **settings).quoted.wald_tests["g"] for seed in range(100)]
    assert np.mean([test.p_value is not None and test.p_value < 0.05 for test in tests]) <= 0.1
    assert np.mean([test.p_value is None for test in tests]) <= most_withheld
    assert all((test.p_value is None) == bool(test.reason) for test in tests)


@pytest.mark.parametrize(
    ("hypotheses", "cause"),
    [
        ("a <= 1", "no equation"),
        ("c = 1", "unknown coefficient"),
        ("gg", "did you mean 'g'"),
        ("a * b = 1", "linear equation"),
        (["a = 1", "2*a = 3"], "contradict"),
        ("1 = 1", "no coefficient"),
        ([], "give a text"),
    ],
)
def test_bad_hypotheses_are_refused(fits, hypotheses, cause):
    with pytest.raises(lqs_scale.InputError, match=cause):
        fits[0].test(hypotheses)


def test_an_aliased_term_has_no_test():
    data = table(100)
    test = samples.fit(data.assign(c=2 * data.a), formula="y ~ a + c", estimator="mm").test("c = 0")
    assert (test.p_value, test.estimate) == (None, None) and "aliased" in test.reason


def test_the_command_needs_only_the_model_file(fits, tmp_path):
    fits[0].save(tmp_path / "model.json")
    printed = json.loads(samples.run("test", tmp_path / "model.json", "-a = -1", "g", "--json").stdout)
    assert (printed["terms"], printed["p_value"]) == (5, fits[0].test(["a = 1", "g"]).p_value)
    assert "95% interval" in samples.run("test", tmp_path / "model.json", "a = b").stdout


@pytest.mark.parametrize("estimator", ["mm", "huber", "lts"])
@pytest.mark.parametrize("n", [2000, 12_000])
def test_the_comparison_with_least_squares_agrees_with_a_bootstrap_of_the_difference(estimator, n, small_memory):
    data = table(n)
    data["y"] += np.random.default_rng(1).normal(size=n) * 2 * np.abs(data.a)
    data.loc[: n // 50, "y"] += 8 * data.a
    errors = samples.fit(data, formula="y ~ a + b", estimator=estimator, method="search").quoted
    loss = quoted_loss(samples.fit(data[:200], formula="y ~ a + b", estimator=estimator, method="search"))
    x = np.c_[np.ones(n), data.a, data.b]
    y = data.y.to_numpy()

    def regression(w):
        return np.linalg.solve(x.T * w @ x, x.T * w @ y)

    def difference(w):
        beta = np.array([errors.intercept, *errors.coefficients.values()])
        for _ in range(15):
            beta = regression(w * loss.at((y - x @ beta) / errors.scale).weight)
        return (beta - regression(w))[1:]

    draws = [difference(w) for w in np.random.default_rng(2).exponential(size=(200, n))]
    found = difference(np.ones(n))
    test = errors.against_least_squares
    assert test.terms == 2
    assert test.chi_squared == pytest.approx(found @ np.linalg.solve(np.cov(np.transpose(draws)), found), rel=0.3)


@pytest.mark.parametrize("noise", ["normal", "unequal", "heavy", "leverage"])
def test_only_bad_rows_often_make_a_fit_differ_from_least_squares(noise):
    differing = 0
    for seed in range(40):
        data = table(300, seed=seed)
        random = np.random.default_rng([1, seed])
        more = {"unequal": random.normal(size=300) * np.exp(data.a), "heavy": random.standard_t(2, 300)}
        data["y"] += more.get(noise, 0)
        data.loc[:14, "a"] += 10 * (noise == "leverage")
        differing += "It differs significantly" in samples.fit(data, formula="y ~ a + b", estimator="mm").summary()
    assert differing >= 38 if noise == "leverage" else differing <= 4
