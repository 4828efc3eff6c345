import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize

import lqs_scale
from tests import samples


def test_constrained_least_squares_equals_a_general_solver():
    x, y = samples.small("general", 200, 3, 0)
    result = samples.fit(samples.table(x, y), estimator="ls", constraints="x1 + x2 <= 1")
    inside = {"type": "ineq", "fun": lambda beta: 1 - beta[1] - beta[2]}
    expected = minimize(lambda beta: ((y - x @ beta) ** 2).mean(), np.zeros(3), constraints=inside, tol=1e-14)
    assert result.beta() == pytest.approx(expected.x, abs=1e-5)


FORMULA = "lwage ~ educ + exper + tenure + female"


@pytest.fixture(scope="module")
def wages():
    data = samples.real("wooldridge", "wage1")
    return data.assign(w=1 + np.arange(len(data)) % 3)


@pytest.mark.parametrize(("small_sample", "kind"), [(False, "HC0"), (True, "HC2")])
def test_the_errors_are_whites(wages, small_sample, kind):
    expected = smf.ols(FORMULA, wages).fit(cov_type=kind, use_t=True)
    result = samples.fit(wages, formula=FORMULA, estimator="ls", small_sample=small_sample)
    wanted = np.c_[expected.params, expected.bse, expected.tvalues, expected.pvalues, expected.conf_int()]
    assert result.tidy().to_numpy() == pytest.approx(wanted, rel=1e-7)
    errors = result.inference.own
    assert (errors.r_squared, errors.noise**2) == pytest.approx((expected.rsquared, expected.scale))


@pytest.mark.parametrize("in_passes", [False, True])
def test_clustered_errors_are_those_of_statsmodels_but_for_its_factor(in_passes, request):
    data = samples.real("wooldridge", "wagepan")
    if in_passes:
        request.getfixturevalue("small_memory")
    formula = "lwage ~ educ + exper + union"
    expected = smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data["nr"]})
    result = samples.fit(data, formula=formula, estimator="ls", cluster_errors="nr", small_sample=False)
    factor = np.sqrt((len(data) - 1) / (len(data) - 4))
    assert result.tidy()["standard_error"].to_numpy() * factor == pytest.approx(expected.bse.to_numpy(), rel=1e-8)
    assert (result.inference.own.clusters, result.passes > 1) == (545, in_passes)


def test_relative_weights_give_weighted_least_squares_and_frequencies_repeat_rows(wages):
    settings = {"formula": FORMULA, "estimator": "ls", "weights": "w", "small_sample": False}
    relative = samples.fit(wages, weight_kind="relative", **settings).tidy()["standard_error"].to_numpy()
    assert relative == pytest.approx(
        smf.wls(FORMULA, wages, weights=wages["w"]).fit(cov_type="HC0").bse.to_numpy(), rel=1e-6
    )
    repeated = smf.ols(FORMULA, wages.loc[wages.index.repeat(wages["w"])]).fit(cov_type="HC0")
    assert samples.fit(wages, **settings).tidy()["standard_error"].to_numpy() == pytest.approx(repeated.bse.to_numpy())


def test_its_own_fit_has_intervals_and_survives_the_file(wages, tmp_path):
    result = samples.fit(wages, formula=FORMULA, estimator="ls")
    result.save(tmp_path / "model.json")
    assert lqs_scale.load(tmp_path / "model.json") == result
    expected = smf.ols(FORMULA, wages).fit(cov_type="HC2", use_t=True).get_prediction(wages).conf_int(obs=True)
    found = result.predict(wages, interval=0.95)
    assert np.c_[found["prediction_low"], found["prediction_high"]] == pytest.approx(expected)
    groups = lqs_scale.fit_groups(wages, "female", "lwage", ["educ"], estimator="ls")
    assert groups.table["se_educ"].to_pylist() == [groups[key].tidy().loc["educ", "standard_error"] for key in (0, 1)]
    assert np.isfinite(groups.predict(wages, interval=0.9)["prediction_low"]).all()


def test_a_fit_without_residuals_has_no_errors():
    result = samples.fit({"x": [1.0, 2, 3, 4, 5, 6], "y": [2.0, 4, 6, 8, 10, 12]}, estimator="ls")
    assert result.inference.own is None and result.inference.exact_fit and result.summary()


def test_a_sum_of_squares_that_overflows_is_an_error():
    with pytest.raises(lqs_scale.InputError, match="beyond float64"):
        samples.fit({"x": [1.0, 2, 3, 4, 5, 6], "y": [1, 2, 3, 4, 5, 1e200]}, estimator="ls")
