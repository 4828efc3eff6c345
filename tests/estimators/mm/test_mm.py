import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import optimize, stats
from sklearn.utils.estimator_checks import parametrize_with_checks

import lqs_scale
from lqs_scale import InputError, MMRegressor
from lqs_scale.estimators.mm.bisquare import Bisquare
from lqs_scale.inference.loss import normal_means
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
FROM_LMROB = {
    "datasets stackloss": (
        [-41.52462, 0.9388453, 0.5795532, -0.1129218],
        [5.297798, 0.1174292, 0.2629635, 0.06988986],
        1.912355,
        0.9592785,
    ),
    "robustbase starsCYG": ([-4.969388, 2.253161], [3.410035, 0.7690606], 0.4714579, 0.3737352),
    "robustbase phosphor": ([64.73239, 1.277758, -0.05424675], [11.7238, 0.2658083, 0.347862], 12.71875, 0.5291089),
    "datasets trees": ([-56.92991, 4.591005, 0.3435853], [13.58036, 0.4245151, 0.1533059], 3.636615, 0.9382936),
}


def line(n, bad=0.0, shift=10.0, seed=0, p=3):
    generator = np.random.default_rng(seed)
    x = np.c_[np.ones(n), generator.normal(size=(n, p - 1))]
    return x, x.sum(axis=1) + generator.normal(size=n) + shift * (np.arange(n) < bad * n)


def mm_of(data, **settings):
    return samples.fit(data, **{"estimator": "mm"} | settings)


def rho(u, c=1.54764):
    return 1 - (1 - np.minimum(np.abs(u) / c, 1) ** 2) ** 3


@pytest.mark.parametrize("estimator", ["mm", "lqs", "lts", "s"])
@pytest.mark.parametrize("name", FROM_LMROB)
def test_equals_lmrob(name, estimator):
    """The values are those of robustbase 0.95-0."""
    beta, errors, scale, r_squared = FROM_LMROB[name]
    result = samples.fit(samples.real(*name.split()), estimator=estimator, small_sample=False)
    mm = result.inference.mm
    assert result.beta("mm") == pytest.approx(beta, rel=1e-4)
    assert [*mm.standard_errors, mm.scale, mm.r_squared] == pytest.approx([*errors, scale, r_squared], rel=1e-4)
    t = np.array(beta) / errors
    assert mm.p_values == pytest.approx(2 * stats.t.sf(np.abs(t), result.n - len(beta)), rel=1e-2)
    assert mm.converged and not mm.guarded


def test_the_tuning_constants_are_the_published_ones():
    loss = Bisquare.with_efficiency(0.95)
    means = normal_means(loss)
    assert (loss.c, means.weight / means.psi_prime) == pytest.approx((4.685061, 1.207617), abs=5e-6)
    assert Bisquare.with_efficiency(0.85).c == pytest.approx(3.443689, abs=5e-6)


@pytest.mark.parametrize("in_passes", [False, True])
def test_objectives_are_those_of_the_returned_coefficients(in_passes, request):
    if in_passes:
        request.getfixturevalue("small_memory")
    x, y = line(30_000, 0.1)
    s, mm = (samples.fit(samples.table(x, y), estimator=name, efficiency=0.85) for name in ("s", "mm"))
    scale = optimize.brentq(lambda scale: rho((y - x @ s.beta()) / scale).sum() - (len(y) - 3) / 2, 0.1, 10, xtol=1e-14)
    assert s.objective == pytest.approx(scale, rel=1e-9)
    u = (y - x @ mm.beta()) / mm.inference.mm.scale
    assert mm.objective == pytest.approx(rho(u, Bisquare.with_efficiency(0.85).c).mean(), rel=1e-9)
    assert np.array_equal(mm.beta(), mm.beta("mm"))
    assert mm.inference.inliers == (np.abs(y - x @ mm.beta()) <= mm.outlier_threshold()).sum()


@pytest.mark.parametrize(("bad", "shift", "guarded"), [(0.3, 1000, False), (0.3, 6, True)])
def test_passes_reach_the_fit_of_all_rows(bad, shift, guarded, request):
    data = samples.table(*line(100_000, bad, shift))
    whole = mm_of(data).inference.mm
    request.getfixturevalue("small_memory")
    found = samples.fit(data, method="search").inference.mm
    apart = np.array(
        [found.intercept - whole.intercept, *(found.coefficients[k] - v for k, v in whole.coefficients.items())]
    )
    assert (np.abs(apart) < 0.1 * np.array(whole.standard_errors)).all()
    assert found.standard_errors == pytest.approx(whole.standard_errors, rel=0.03)
    assert (found.guarded, whole.guarded, found.converged) == (guarded, guarded, True)


def test_frequencies_repeat_rows_and_relative_weights_do_not():
    x, y = line(200, 0.1)
    w = np.arange(200) % 3 + 1
    repeated = mm_of(samples.table(x.repeat(w, 0), y.repeat(w))).inference.mm
    assert mm_of(samples.table(x, y, w=w), weights="w").inference.mm == repeated
    relative = mm_of(samples.table(x, y, w=w / 7), weights="w").inference.mm
    assert relative.degrees_of_freedom == 197
    assert relative.coefficients == pytest.approx(repeated.coefficients, abs=0.01)
    # Σw²/Σw is 7/3 for these weights.
    assert np.divide(relative.standard_errors, repeated.standard_errors) == pytest.approx(np.sqrt(7 / 3), rel=0.1)


@pytest.mark.parametrize("where", ["memory", "passes", "shared slots"])
def test_copies_within_a_cluster_add_no_information(where, request, monkeypatch):
    x, y = line(6000)
    alone = mm_of(samples.table(x, y)).inference.mm
    if where != "memory":
        request.getfixturevalue("small_memory")
    if where == "shared slots":
        monkeypatch.setattr("lqs_scale.passes.clusters._MOST_VALUES", 3 * 2000)
    names = [f"shop {k}" for k in range(6000)]
    data = samples.table(np.tile(x, (4, 1)), np.tile(y, 4), shop=[*(names * 4)[:-1], None])
    result = mm_of(data, cluster_errors="shop")
    mm, rough = result.inference.mm, where == "shared slots"
    assert (mm.errors, result.rows_dropped, result.features) == ("clustered", 1, ["x1", "x2"])
    assert mm.degrees_of_freedom + 1 == mm.clusters == pytest.approx(6000, rel=0.07 * rough)
    assert mm.standard_errors == pytest.approx(alone.standard_errors, rel=0.06 if rough else 0.003)


@pytest.mark.parametrize("estimator", ["mm", "lqs"])
def test_rare_levels_aliased_terms_and_the_test_of_a_factor(estimator):
    x, y = line(5000, 0.1)
    level = np.array(["a", "b"] * 2497 + ["rare"] * 5 + ["single"])
    data = samples.table(x, y + 50 * (level == "rare") - 30 * (level == "single"), g=level, twice=2 * x[:, 1])
    result = mm_of(data, estimator=estimator, method="search", features=["x1", "twice", "x2", "g"])
    mm = result.inference.mm
    assert [mm.coefficients[f"g[{name}]"] for name in ("rare", "single")] == pytest.approx([50, -30], abs=3)
    assert (mm.coefficients["twice"], mm.standard_errors[2], mm.covariance[2]) == (0, None, [None] * 7)
    assert 0.2 < mm.standard_errors[-2] < 0.9 and 0.5 < mm.standard_errors[-1] < 1.5
    beta, covariance = result.beta("mm")[4:], np.array(mm.covariance, float)[4:, 4:]
    f = beta @ np.linalg.solve(covariance, beta) / 3
    test = mm.wald_tests["g"]
    assert (test.f, test.terms, test.p_value) == pytest.approx((f, 3, stats.f.sf(f, 3, 4994)))
    assert np.isfinite(result.predict(data, interval=0.9)["prediction_low"]).all()


@pytest.mark.parametrize("estimator", ["mm", "lqs", "lts"])
@pytest.mark.parametrize("kind", ["30% by 6", "40% by 10", "second plane"])
def test_the_guard_keeps_many_near_outliers_from_dragging_the_fit(kind, estimator):
    x, y = line(2000, *{"30% by 6": (0.3, 6), "40% by 10": (0.4, 10), "second plane": (0, 0)}[kind])
    y[:800] += 5 * x[:800, 1] * (kind == "second plane")
    result = mm_of(samples.table(x, y), estimator=estimator, method="search")
    assert result.inference.mm.guarded and "guard" in result.warnings[0] and "guard" in result.summary()
    assert result.beta("mm") == pytest.approx(1, abs=0.15)
    assert result.inference.mm.noise == pytest.approx(1, abs=0.1)


def test_many_bad_leverage_points_with_thirty_coefficients():
    assert mm_of(samples.synthetic(5000, 29, kind="A")[0]).beta()[1:] == pytest.approx(1, abs=0.03)


def test_small_clean_samples_are_covered_and_seldom_flagged():
    covered, flagged, guarded = [], [], []
    for seed in range(60):
        x, y = line(30, seed=seed, p=5)
        result = samples.fit(samples.table(x, y), method="exact")
        covered += [low < 1 < high for low, high in result.inference.mm.intervals_95]
        flagged.append(1 - result.inference.inliers / 30)
        guarded.append(result.inference.mm.guarded)
    assert np.mean(covered) > 0.9 and np.mean(flagged) < 0.05 and not any(guarded)


def test_scoring_with_the_mm_estimate_and_intervals(tmp_path):
    x, y = line(300)
    result = samples.fit(data := samples.table(x, y), method="search")
    result.save(tmp_path / "model.json")
    lqs_scale.score(tmp_path / "model.json", data, tmp_path / "out", interval=0.9)
    scored, mm, fitted = pq.read_table(tmp_path / "out"), result.inference.mm, x @ result.beta("mm")
    half = stats.t.ppf(0.95, 297) * np.sqrt(np.einsum("ij,jk,ik->i", x, mm.covariance, x) + mm.scale**2)
    for table in (scored, result.predict(data, interval=0.9)):
        ends = np.array([table[f"prediction{end}"] for end in ("_low", "", "_high")])
        assert ends == pytest.approx(np.array([fitted - half, fitted, fitted + half]))
    assert np.array_equal(scored["is_outlier"], np.abs(y - fitted) > 2.5 * mm.scale)
    assert result.predict({"x1": [0, None], "x2": [0, 0]}) == pytest.approx([result.intercept, np.nan], nan_ok=True)
    for settings, message in (({"use": "refit", "interval": 0.9}, "only the MM"), ({"interval": 95}, "such as 0.95")):
        with pytest.raises(InputError, match=message):
            result.predict(data, **settings)


@pytest.mark.parametrize(
    ("settings", "exact", "cause"),
    [
        ({"constraints": "x1 <= 5"}, False, "constraints"),
        ({"estimator": "ls"}, False, "trims nothing"),
        ({}, True, "one plane"),
        ({"estimator": "mm"}, True, "one plane"),
    ],
)
def test_where_there_is_no_mm_estimate_the_error_says_why(settings, exact, cause):
    x, y = samples.small("exact" if exact else "general", 60, 3, 0)
    result = samples.fit(samples.table(x, y), **settings)
    assert result.inference.mm is None and result.inference.exact_fit == exact and result.summary()
    with pytest.raises(InputError, match=cause):
        result.beta("mm")


@pytest.mark.parametrize("size", [1e3, 1e300])
def test_gross_values_and_large_offsets(size):
    x, y = line(500, 0.2, size)
    x[:50, 1] = -size * (1 + np.abs(x[:50, 1]))
    frame = pd.DataFrame({"a": x[:, 1], "b": x[:, 2] + 1e9, "y": y})
    result = mm_of(frame)
    assert result.beta()[1:] == pytest.approx(1, abs=0.2) and result.to_json()
    assert result.inference.mm.standard_errors[1:] == pytest.approx([0.05] * 2, rel=0.3)


@parametrize_with_checks([MMRegressor()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
