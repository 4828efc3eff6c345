"""The guard acts on a second population, and on nothing else. The MM estimate does not depend on q."""

import numpy as np
import pytest

import lqs_scale
from tests import samples


def test_zeros_in_hours_worked_are_data():
    """The values are those of robustbase 0.95-0."""
    data = samples.real("wooldridge", "mroz")
    result = samples.fit(data, formula="hours ~ educ + exper + age + kidslt6 + nwifeinc", method="search")
    exper = result.tidy().loc["exper"]
    assert (exper.estimate, exper.standard_error) == pytest.approx((57.0, 5.2), abs=0.05)
    assert not result.inference.mm.guarded and result.inference.mm.unguarded is None
    assert "'hours' is 0 in 43% of the rows" in result.warnings[-1]


@pytest.mark.parametrize(
    ("item", "formula"), [("fertil1", "kids ~ educ + age + black + farm"), ("k401k", "prate ~ mrate + age + ltotemp")]
)
def test_other_tied_responses_leave_it_idle(item, formula):
    result = samples.fit(samples.real("wooldridge", item), formula=formula, estimator="mm")
    assert not result.inference.mm.guarded and "tied" in result.warnings[0]


def test_a_censored_response_keeps_its_slopes():
    *x, noise = np.random.default_rng(0).normal(size=(4, 2000))
    data = {"a": x[0], "b": x[1], "c": x[2], "y": np.maximum(0, 0.5 + sum(x) + noise)}
    assert samples.fit(data, estimator="mm").beta()[1:] == pytest.approx(0.55, abs=0.1)


@pytest.mark.parametrize("kind", ["t2", "skewed", "unequal"])
def test_tails_that_only_thin_out_leave_it_idle(kind):
    for seed in range(25):
        generator = np.random.default_rng(seed)
        x, noise = generator.normal(size=(2, 1000))
        noise = {"t2": generator.standard_t(2, 1000), "skewed": np.exp(noise), "unequal": noise * np.exp(x / 2)}[kind]
        assert not samples.fit({"x": x, "y": x + noise}, estimator="mm").inference.mm.guarded


def test_the_fit_that_it_sets_aside_is_shown_and_can_be_had(tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    data = {"x": x, "y": x + noise + 6 * (np.arange(1000) < 300)}
    samples.fit(data, estimator="mm").save(tmp_path / "model.json")
    result = lqs_scale.load(tmp_path / "model.json")
    plain = samples.fit(data, estimator="mm", guard=False)
    assert abs(result.intercept) < 0.15 < 0.5 < plain.intercept and not plain.inference.mm.guarded
    assert result.inference.mm.unguarded == pytest.approx(plain.tidy()["estimate"].to_dict())
    assert "unguarded" in result.summary() and f"{plain.intercept:.6g}" in result.summary()


@pytest.mark.parametrize("estimator", ["lqs", "lts"])
def test_mm_does_not_inherit_a_broken_fit(estimator):
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(1000), generator.normal(size=(1000, 19))]
    y = x.sum(axis=1) + 0.2 * generator.normal(size=1000)
    x[:400, 1] += 10
    data = samples.table(x, y)
    broken = samples.fit(data, estimator=estimator, method="search", quantile=0.75)
    assert broken.coefficients["x1"] < 0.2 and any("broken down" in warning for warning in broken.warnings)
    assert broken.beta("mm") == pytest.approx(samples.fit(data, estimator="mm").beta(), abs=1e-5)
    assert broken.beta("mm") == pytest.approx(1, abs=0.05)
    assert not samples.fit(data, estimator=estimator, method="search", quantile=0.55).warnings


def test_an_exact_fit_of_a_few_rows_leaves_the_mm_estimate():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    data = {"x": x, "y": x + noise * (np.arange(200) >= 40)}
    result = samples.fit(data, method="search", q=30)
    assert result.inference.exact_fit
    assert result.beta("mm") == pytest.approx(samples.fit(data, estimator="mm").beta(), abs=1e-6)
