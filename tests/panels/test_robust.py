"""The MM and Huber estimates of a panel."""

import numpy as np
import pytest
from scipy import optimize

import lqs_scale
from lqs_scale.panels.centres import SideCosts, level_centres, level_medians
from tests.panels.tables import BETA, FORMULA, dummies, panel

pytestmark = pytest.mark.filterwarnings("error::lqs_scale.LqsWarning")


def spoilt(column, by, share, seed=0, **settings):
    frame = panel(seed=seed, **settings)
    bad = np.random.default_rng(100 + seed).random(len(frame)) < share
    frame.loc[bad, column] += by
    return frame, bad


@pytest.mark.parametrize(
    ("column", "by", "share"), [("y", 10, 0.2), ("x1", 10, 0.15), (["y", "x1", "x2"], 1e200, 0.05)]
)
def test_outliers_neither_drag_the_fit_nor_escape_their_flags(column, by, share):
    frame, bad = spoilt(column, by, share, firms=150)
    result = lqs_scale.fit(frame, formula=FORMULA)
    table = result.tidy()
    flags = result.augment(frame)["is_outlier"].to_numpy(bool)
    assert result.estimator == "mm"
    assert (np.abs(table["estimate"] - BETA) < 3 * table["standard_error"]).all()
    assert table["standard_error"].max() < 0.06
    assert flags[bad].mean() > 0.9
    assert flags[~bad].mean() < 0.05
    assert flags.sum() == result.n - result.inference.inliers


def test_huber_minimises_its_loss_over_the_slopes_and_all_effects():
    frame, _ = spoilt("y", 10, 0.1, firms=20)
    result = lqs_scale.fit(frame, formula=FORMULA, estimator="huber")
    x = np.hstack([frame[["x1", "x2"]], dummies(frame, "firm", "year")])
    unit = result.quoted.scale * np.sqrt(1 - 1 / 6)
    found = optimize.least_squares(
        lambda b: (frame["y"] - x @ b) / unit, np.zeros(x.shape[1]), loss="huber", f_scale=1.345
    )
    assert result.beta() == pytest.approx(found.x[:2], abs=1e-3)
    assert result.objective == pytest.approx(found.cost / len(frame), rel=1e-4)


def test_effects_and_units_move_the_fit_as_they_should():
    frame, _ = spoilt("x1", 10, 0.1)
    moved = frame.assign(y=1e6 * (frame["y"] + 1000 * frame["firm"] + frame["year"] ** 2 + 3 * frame["x2"]))
    own, other = (lqs_scale.fit(one, formula=FORMULA) for one in (frame, moved))
    assert other.beta() / 1e6 - [0, 3] == pytest.approx(own.beta(), abs=0.1 * own.tidy()["standard_error"].min())


def test_intervals_cover():
    tables = [lqs_scale.fit(spoilt("y", 10, 0.15, seed)[0], formula=FORMULA).tidy() for seed in range(100)]
    assert 0.9 <= np.mean([(table["low"] < BETA) & (table["high"] > BETA) for table in tables]) <= 0.99


def test_precisions_say_how_far_off_a_row_may_lie():
    frame = panel(firms=300)
    frame["w"] = np.where(np.arange(len(frame)) % 5, 1, 0.01)
    frame["y"] += np.sqrt(1 / frame["w"] - 1) * np.random.default_rng(1).normal(size=len(frame))
    result = lqs_scale.fit(frame, formula=FORMULA, weights="w", weight_kind="precision")
    assert result.quoted.scale == pytest.approx(1, abs=0.1)
    assert result.augment(frame)["is_outlier"].mean() < 0.03


def test_many_levels_in_both_factors():
    random = np.random.default_rng(0)
    frame, _ = spoilt("x1", 10, 0.05, firms=3000)
    frame["plant"] = random.integers(1200, size=len(frame))
    frame["y"] += random.normal(size=1200)[frame["plant"]]
    result = lqs_scale.fit(frame, formula=f"{FORMULA} + plant")
    assert result.beta() == pytest.approx(BETA, abs=0.03)
    assert result.quoted.scale == pytest.approx(1, abs=0.1)


def test_a_response_that_seldom_changes_has_no_scale():
    frame = panel().assign(y=lambda rows: (rows["firm"] % 2) + (np.arange(len(rows)) % 17 == 0))
    with pytest.warns(lqs_scale.LqsWarning, match="exact fit.*estimator='ls'"):
        result = lqs_scale.fit(frame, formula=FORMULA)
    assert result.quoted is None
    assert result.beta() == pytest.approx([0, 0], abs=1e-9)


def test_level_medians_are_medians_of_repeated_rows():
    random = np.random.default_rng(0)
    starts = np.cumsum([0, 1, 2, 5, 8, 500])
    values = random.normal(size=starts[-1])
    w = random.integers(1, 4, len(values))
    expected = [
        np.median(own.repeat(count))
        for own, count in zip(*(np.split(a, starts[1:-1]) for a in (values, w)), strict=True)
    ]
    assert level_medians(values, w.astype(float), starts) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("values", "costs", "centre"),
    [
        ([0, 1, 20, 40, 60], SideCosts(), 0.5),
        ([0, 1, 20, 21, 22], SideCosts(), 20),
        ([0, 1, 20, 21, 22], SideCosts(below=1.75), 0.5),
        ([0, 20], SideCosts(), 10),
    ],
)
def test_a_level_starts_with_the_rows_that_agree(values, costs, centre):
    found = level_centres(
        np.array(values, float), np.ones(len(values)), np.array([0, len(values)]), np.array([2.0]), costs
    )
    assert found.tolist() == [centre]
