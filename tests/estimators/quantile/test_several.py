"""Several quantiles in one fit."""

import json

import numpy as np
import pandas as pd
import pytest

import lqs_scale
from tests import samples

ENGEL = samples.real("quantreg", "engel")
ON_INCOME = "foodexp ~ income"
TAUS = [0.2, 0.5, 0.8]


def table(n, seed=0):
    """The noise grows with x, and not with z."""
    random = np.random.default_rng(seed)
    x = random.uniform(0, 2, n)
    z, noise = random.normal(size=(2, n))
    return pd.DataFrame({"x": x, "z": z, "y": x + z + (1 + x) * noise, "g": np.arange(n) % 40, "t": np.arange(n) // 40})


def fit(data, tau=TAUS, formula="y ~ x + z", **settings):
    return samples.fit(data, formula=formula, estimator="quantile", tau=tau, **settings)


@pytest.fixture(scope="module")
def fits():
    return fit(table(400))


KINDS = {
    "independent": {},
    "weighted": {"weights": "x"},
    "clustered": {"cluster_errors": "g"},
    "two-way": {"cluster_errors": "g,t"},
    "serial": {"serial_errors": "t", "lags": 2},
    "bootstrap": {"bootstrap": 60},
    "panel": {"formula": "y ~ x + z | g"},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [300, 9000])
def test_each_fit_is_what_it_is_alone_and_they_share_the_passes(kind, n, small_memory):
    together = fit(table(n), **KINDS[kind])
    for tau in TAUS:
        alone = fit(table(n), tau, **KINDS[kind])
        assert together[tau].status == "optimal"
        assert together.tidy().loc[tau].to_numpy() == pytest.approx(alone.tidy().to_numpy(), rel=1e-6, nan_ok=True)
    assert together[0.5].passes <= alone.passes + 2 * (kind == "bootstrap")


@pytest.mark.parametrize("kind", KINDS)
def test_the_joint_covariance_gives_the_spread_of_a_difference(kind):
    """The scores at τ and 1 − τ have the correlation τ/(1 − τ), and on symmetric noise so do the estimates."""
    together = fit(table(12_000), [0.4, 0.6], **KINDS[kind] | ({"bootstrap": 150} if kind == "bootstrap" else {}))
    test = together.test_equal("z")
    lower, upper = together.tidy().xs("z", level="term").itertuples()
    assert test.estimate == pytest.approx(upper.estimate - lower.estimate)
    each = np.hypot(lower.standard_error, upper.standard_error)
    assert test.standard_error == pytest.approx(each * np.sqrt(1 - 2 / 3), rel=0.25)
    assert together.test_equal().p_value < 1e-4 and together.test_equal().terms == 2


def test_the_joint_meat_is_the_sum_over_the_rows_where_fits_cross():
    data = table(3000)
    taus = [0.5, 0.501, 0.502, 0.7]
    together = fit(data, taus, small_sample=False)
    x = np.c_[np.ones(len(data)), data.x, data.z]
    residuals = np.array([data.y - x @ together[tau].beta() for tau in taus])
    assert (np.diff(residuals, axis=0) > 1e-9).any()
    psi = (np.array(taus)[:, None] - (residuals < 0)) * (np.abs(residuals) > 1e-9)
    scores = (psi[:, None] * x.T).reshape(12, -1)
    covariance = np.array(together.joint.covariance)

    def canonical_correlations(matrix, first, second):
        """They do not depend on the two breads."""
        a, b = slice(3 * first, 3 * first + 3), slice(3 * second, 3 * second + 3)
        product = np.linalg.solve(matrix[a, a], matrix[a, b]) @ np.linalg.solve(matrix[b, b], matrix[b, a])
        return np.sort(np.linalg.eigvals(product).real)

    for pair in ((0, 1), (1, 2), (0, 3)):
        assert canonical_correlations(covariance, *pair) == pytest.approx(
            canonical_correlations(scores @ scores.T, *pair)
        )


@pytest.mark.parametrize("taus", [[0.25, 0.5, 0.75], [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]])
def test_engels_slopes_differ(taus):
    """quantreg's anova gives p < 0.001 for both."""
    together = fit(ENGEL, taus, "foodexp ~ income")
    assert together.test_equal().p_value < 0.01
    assert together.least_squares["income"] == pytest.approx(np.polyfit(ENGEL.income, ENGEL.foodexp, 1)[0])


def test_a_bootstrap_of_one_quantile_brings_the_same_draws_for_all():
    together = fit(table(1500), [0.5, 0.95])
    assert [together[tau].quoted.errors for tau in together] == ["sandwich", "bootstrap"]
    assert together.joint.errors == "bootstrap" and together.test_equal("x").p_value < 0.001


def test_predictions_never_cross(fits):
    far = {"x": [-50.0, 1.0, np.nan], "z": [0.0] * 3}
    unsorted = np.transpose([fits[tau].predict(far) for tau in TAUS])
    assert unsorted[0, 0] > unsorted[0, 2]
    assert fits.predict(far) == pytest.approx(np.sort(unsorted), nan_ok=True)


def test_a_file_scores_and_evaluates(fits, tmp_path):
    fits.save(tmp_path / "band.json")
    assert lqs_scale.load(tmp_path / "band.json") == fits
    data = table(2000, seed=1)
    data.loc[0, "y"] = np.nan
    summary = lqs_scale.score(tmp_path / "band.json", data, tmp_path / "scored")
    scored = pd.read_parquet(tmp_path / "scored")
    assert list(scored)[len(data.columns) :] == ["prediction_q20", "prediction_q50", "prediction_q80", "is_outside"]
    predictions = fits.predict(data)
    is_outside = (data.y < predictions[:, 0]) | (data.y > predictions[:, 2])
    assert scored.is_outside.tolist() == [None, *is_outside[1:]] and summary.outside == is_outside.sum()
    frame = lqs_scale.evaluate(fits, data[1:])
    assert frame.share_below.to_dict() == pytest.approx(
        dict(zip(TAUS, (data.y.to_numpy()[:, None] < predictions)[1:].mean(axis=0), strict=True))
    )
    assert frame.share_outside[0.5] == pytest.approx(is_outside[1:].mean())
    by_group = lqs_scale.evaluate(fits, data[1:], by="g", against=fits)
    assert by_group.index[:2].tolist() == [(0, 0.2), (0, 0.5)]
    assert by_group.share_below.equals(by_group.against_share_below)
    assert by_group.share_below[3, 0.8] == pytest.approx((data.y < predictions[:, 2])[data.g == 3].mean())


def test_by_groups(tmp_path):
    data = table(3000).assign(g=np.arange(3000) % 60)
    data.loc[data.g == 59, "y"] = np.nan
    settings = {"formula": "y ~ x + z", "estimator": "quantile", "tau": TAUS}
    with pytest.warns(lqs_scale.LqsWarning, match="no fit in 1 group"):
        lqs_scale.fit_groups(data, "g", **settings).save(tmp_path / "groups.parquet")
    groups = lqs_scale.load(tmp_path / "groups.parquet")
    own = data[data.g == 7]
    alone = fit(own)
    assert groups[7].tidy().equals(alone.tidy()) and groups[7].test_equal() == alone.test_equal()
    assert groups.table["coef_x_q80"][7].as_py() == alone[0.8].coefficients["x"]
    with pytest.warns(lqs_scale.LqsWarning, match="50 rows belong to a group that has no fit"):
        assert groups.predict(data)[7::60] == pytest.approx(alone.predict(own))
    assert groups.augment(own).equals(alone.augment(own))
    assert lqs_scale.evaluate(groups, own).share_below.equals(lqs_scale.evaluate(alone, own).share_below)


def test_the_regressor(fits):
    data = table(400)
    model = lqs_scale.QuantileRegressor(tau=TAUS).fit(data[["x", "z"]], data.y)
    assert model.coef_[2] == pytest.approx(fits[0.8].beta()[1:]) and model.intercept_.shape == (3,)
    assert model.predict(data[["x", "z"]]) == pytest.approx(fits.predict(data))
    assert 0 < model.score(data[["x", "z"]], data.y) < 1


def test_the_commands(tmp_path):
    data, model = tmp_path / "engel.parquet", tmp_path / "band.json"
    ENGEL.to_parquet(data)
    printed = samples.run(
        "fit", data, "--estimator", "quantile", "--tau", "0.9,0.1", "--tau", 0.5, "--out", model
    ).stdout
    assert printed == lqs_scale.load(model).summary() + "\n" and "0.56018" in printed
    assert "all slopes are the same at τ = 0.1, 0.5, 0.9" in samples.run("test", model).stdout
    assert [one["tau"] for one in json.loads(samples.run("evaluate", model, data, "--json").stdout)["all"]] == [
        0.1,
        0.5,
        0.9,
    ]
    samples.run("report", model, data, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Coefficients by quantile" in page and "all, tau=0.9" in page


def test_a_range_of_quantiles_can_be_looked_up_as_it_is_typed():
    together = fit(table(200), np.arange(1, 4) * 0.05 + 0.3)
    assert together.taus == [0.35, 0.4, 0.45] and together[0.35].tau == 0.35
    with pytest.raises(KeyError, match="not among"):
        together[0.5]


def test_constraints_give_fits_without_errors():
    together = fit(table(100), constraints=["z = 1"])
    assert together.tidy().estimate.xs("z", level="term").tolist() == pytest.approx([1] * 3)
    assert "no errors" in together.test_equal().reason and "τ = 0.8" in together.summary()


@pytest.mark.parametrize(
    ("tau", "message"),
    [
        ([0.1, 1.5], "between 0 and 1"),
        ([0.1, "high"], "between 0 and 1"),
        ([0.5, 0.1, 0.5], "holds 0.5 twice"),
        ([], "from 1 to 99"),
        (np.linspace(0.1, 0.9, 100), "from 1 to 99"),
    ],
)
def test_bad_lists_are_refused(tau, message):
    with pytest.raises(lqs_scale.InputError, match=message):
        fit(ENGEL, tau)


@pytest.mark.parametrize("key", ["fits", "joint"])
def test_a_file_whose_parts_disagree_is_damaged(fits, key, tmp_path):
    content = json.loads(fits.to_json())
    (content["fits"] if key == "fits" else content["joint"]["covariance"][0]).pop()
    (tmp_path / "band.json").write_text(json.dumps(content))
    with pytest.raises(lqs_scale.InputError, match="contradict"):
        lqs_scale.load(tmp_path / "band.json")


def test_numpys_numbers_are_taken_as_they_print():
    assert list(fit(ENGEL, np.array([0.1, 0.9], np.float32), ON_INCOME)) == [0.1, 0.9]
    assert fit(ENGEL, np.array(0.25), ON_INCOME).coefficients == fit(ENGEL, 0.25, ON_INCOME).coefficients


def test_an_equation_is_sent_to_one_quantile(fits):
    with pytest.raises(lqs_scale.InputError, match=r"fits\[tau\]\.test"):
        fits.test_equal("income = 0")


def test_fits_that_were_stopped_are_not_compared():
    test = fit(ENGEL, [0.1, 0.9], ON_INCOME, time_limit=1e-9).test_equal()
    assert test.p_value is None and "stopped" in test.reason
