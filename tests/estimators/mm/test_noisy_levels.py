"""The guard against a level that is far noisier than the other rows."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import lqs_scale
from tests import samples

FORMULA = "y ~ x + g"

pytestmark = pytest.mark.filterwarnings("ignore:.*their own scale:lqs_scale.LqsWarning")


def table(noisy="a", noise=20, n=600, seed=0):
    """Four levels with no effect, of which `a` is the reference."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": random.normal(size=n), "g": random.choice(list("abcd"), n)})
    return frame.assign(y=frame.x + random.normal(size=n) * np.where(frame.g == noisy, noise, 1))


def own_factors(result, frame, noisy):
    (level,) = result.inference.mm.own_scales
    return np.where(frame.g == noisy, level.scale_factor, 1.0)


@pytest.mark.parametrize(("noisy", "name"), [("a", "the reference level of g"), ("c", r"g\[c\] = 1")])
def test_the_fit_minimises_the_loss_at_each_rows_own_scale(noisy, name):
    frame = table(noisy)
    with pytest.warns(lqs_scale.LqsWarning, match=f"own scale.*{name}"):
        result = lqs_scale.fit(frame, formula=FORMULA, estimator="mm")
    scales = result.quoted.scale * own_factors(result, frame, noisy)
    assert scales == pytest.approx(np.where(frame.g == noisy, 20, 1), rel=0.25)
    x = np.column_stack([np.ones(len(frame)), frame.x, pd.get_dummies(frame.g, drop_first=True, dtype=float)])

    def loss(beta):
        t = np.minimum(np.abs(frame.y - x @ beta) / (4.685 * scales), 1) ** 2
        return np.mean(1 - (1 - t) ** 3)

    found = optimize.minimize(loss, [0, 1, 0, 0, 0], tol=1e-10)
    assert result.beta() == pytest.approx(found.x, abs=2e-3)
    assert result.objective == pytest.approx(found.fun, rel=1e-3)
    assert result.tidy().standard_error["g[c]"] == pytest.approx(20 / np.sqrt(150), rel=0.25)


@pytest.mark.parametrize("values", [(0, 1), (1, 0), (7.5, -2)])
def test_either_value_of_a_term_that_has_two(values):
    frame = table()
    frame["g"] = np.where(frame.g == "a", *values)
    (level,) = lqs_scale.fit(frame, formula=FORMULA, estimator="mm").inference.mm.own_scales
    assert level.name == f"g = {values[0]}"


def test_without_the_guard_the_rejected_level_is_warned_of():
    with pytest.warns(lqs_scale.LqsWarning, match=r"only \d+ of the \d+ rows with 'g' = 'a' are inliers"):
        plain = lqs_scale.fit(table(), formula=FORMULA, estimator="mm", guard=False)
    guarded = lqs_scale.fit(table(), formula=FORMULA, estimator="mm")
    assert plain.inference.mm.own_scales is None
    assert list(guarded.inference.mm.unguarded.values()) == pytest.approx(plain.beta())


@pytest.mark.parametrize("seed", range(5))
def test_outliers_in_every_level_or_mildly_unequal_noise_are_no_evidence(seed):
    frame = table(noise=2, seed=seed)
    frame.loc[np.random.default_rng(seed + 10).random(600) < 0.2, "y"] += 50
    assert lqs_scale.fit(frame, formula=FORMULA, estimator="mm").inference.mm.own_scales is None


@pytest.mark.filterwarnings("ignore:only .* are inliers:lqs_scale.LqsWarning")
@pytest.mark.parametrize("noisy", ["a", "c"])
@pytest.mark.parametrize("options", [{"estimator": "mm"}, {"estimator": "lts", "use": "mm"}])
def test_every_way_to_flag_uses_the_own_scale(noisy, options, tmp_path):
    frame = table(noisy)
    lqs_scale.fit(frame, formula=FORMULA, **options).save(tmp_path / "model.json")
    result = lqs_scale.load(tmp_path / "model.json")
    thresholds = result.outlier_threshold(use="mm") * own_factors(result, frame, noisy)
    expected = ((frame.y - result.predict(frame)).abs() > thresholds).tolist()
    assert 0 < sum(expected) < 20
    assert result.augment(frame).is_outlier.tolist() == expected
    assert duckdb.sql(result.to_sql("frame", dialect="duckdb")).df().is_outlier.tolist() == expected
    assert lqs_scale.score(result, frame, tmp_path / "scored").outliers == sum(expected)
    assert f"{sum(expected)} rows" in result.summary()
    assert "outliers gather" not in result.summary() or options["estimator"] == "lts"


def test_intervals_for_new_rows_hold_in_both_kinds_of_level():
    result = lqs_scale.fit(table(), formula=FORMULA, estimator="mm")
    new = table(n=4000, seed=1)
    scored = result.predict(new, interval=0.9).to_pandas()
    shares = new.y.between(scored.prediction_low, scored.prediction_high).groupby(new.g).mean()
    assert shares.tolist() == pytest.approx([0.9] * 4, abs=0.06)


def test_the_inlier_mask_of_scikit_learn():
    frame = table()
    model = lqs_scale.MMRegressor().fit(frame[["x"]].assign(g=1.0 * (frame.g == "a")), frame.y)
    assert model.inlier_mask_.sum() == model.result_.inference.inliers > 580


def test_in_passes(tmp_path, request):
    frame = table(n=6000)
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=1500)
    whole = lqs_scale.fit(frame, formula=FORMULA, estimator="mm")
    request.getfixturevalue("small_memory")
    passes = lqs_scale.fit(tmp_path / "rows.parquet", formula=FORMULA, estimator="mm")
    errors = whole.tidy().standard_error.to_numpy()
    assert passes.passes > whole.passes
    assert np.abs((passes.beta() - whole.beta()) / errors).max() < 0.1
    assert passes.tidy().standard_error.to_numpy() == pytest.approx(errors, rel=0.03)
    assert passes.augment(frame).is_outlier.sum() == passes.n - passes.inference.inliers


def test_each_group_is_scored_by_its_own_levels(tmp_path):
    noisy = ["a", "c", *["none"] * 58]
    frame = pd.concat([table(level, n=120, seed=shop).assign(shop=shop) for shop, level in enumerate(noisy)])
    frame = frame.reset_index(drop=True)
    fits = lqs_scale.fit_groups(frame, by="shop", formula=FORMULA, estimator="mm")
    assert fits[0].inference.mm.own_scales and fits[1].inference.mm.own_scales
    lqs_scale.score(fits, frame, tmp_path / "scored")
    one_by_one = pd.concat([fits[shop].augment(rows) for shop, rows in frame.groupby("shop")])
    assert pd.read_parquet(tmp_path / "scored").is_outlier.tolist() == one_by_one.is_outlier.tolist()


@pytest.mark.parametrize("cell", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_any_cell_of_an_interaction_may_be_the_noisy_one(cell):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(0, 2, (400, 2)), columns=["treated", "after"])
    is_noisy = (frame == list(cell)).all(axis=1)
    frame["y"] = random.normal(size=400) * np.where(is_noisy, 20, 1)
    result = lqs_scale.fit(frame, formula="y ~ treated * after", estimator="mm")
    assert result.tidy().standard_error["treated:after"] == pytest.approx(20 / np.sqrt(is_noisy.sum()), rel=0.25)
    flags = result.augment(frame).is_outlier
    assert flags.mean() < 0.04
    assert duckdb.sql(result.to_sql("frame")).df().is_outlier.tolist() == flags.tolist()


def test_the_warnings_and_the_advice_follow_the_fit_that_the_model_keeps():
    plain, kept = (samples.fit(table(), formula=FORMULA, method="search", use=use) for use in (None, "mm"))
    assert plain.advice.cause == "level" and any("are inliers" in text for text in plain.warnings)
    assert kept.advice is None and not any("are inliers" in text for text in kept.warnings)
