"""What the release of format 3 wrote keeps opening, and scores as it did. `format_3/` holds that release's output.

Each column of `scores.csv` is named for a model, a way of scoring, and the column that `score` added.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import lqs_scale

pytestmark = pytest.mark.filterwarnings(
    "ignore::lqs_scale.LqsWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)
FOLDER = Path(__file__).with_name("format_3")
DATA = FOLDER / "data.csv"
SCORES = pd.read_csv(FOLDER / "scores.csv")
MODELS = sorted(path.stem for path in FOLDER.glob("*.json") if path.stem != "checkpoint")
SCORINGS = {"default": {}, "interval": {"interval": 0.9}, "weights": {"robustness_weights": True}}


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def assert_scores_as_it_did(name, model, folder):
    assert f"{name} default prediction" in SCORES
    for scoring, settings in SCORINGS.items():
        expected = SCORES.filter(regex=f"^{name} {scoring} ")
        if expected.empty:
            continue
        if name == "quantile" and scoring == "interval":
            settings = settings | {"interval_kind": "mean"}
        lqs_scale.score(model, DATA, folder / scoring, **settings)
        scored = pd.read_parquet(folder / scoring)[[column.split()[-1] for column in expected]]
        assert scored.to_numpy(float) == pytest.approx(expected.to_numpy(), abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_opens_whole_and_scores_as_it_did(name, tmp_path):
    path = FOLDER / f"{name}.json"
    model = lqs_scale.load(path)
    assert json.loads(model.to_json()) == json.loads(path.read_text())
    assert model.target in model.summary()
    assert_scores_as_it_did(name, path, tmp_path)


@pytest.mark.parametrize("name", ["portfolio", "panel"])
def test_augment_flags_what_it_did(name):
    flags = lqs_scale.load(FOLDER / f"{name}.json").augment(DATA)["is_outlier"].astype(float)
    assert np.array_equal(flags, SCORES[f"{name} augment is_outlier"], equal_nan=True)


@pytest.mark.parametrize("name", ["portfolio", "formula", "quantile", "panel"])
def test_a_pickled_result_is_its_model_file(name, tmp_path):
    result = unpickled("FitResult")[name]
    assert isinstance(result, lqs_scale.FitResult)
    assert result == lqs_scale.load(FOLDER / f"{name}.json") == pickle.loads(pickle.dumps(result))
    assert json.loads(result.to_json()) == json.loads((FOLDER / f"{name}.json").read_text())
    assert_scores_as_it_did(name, result, tmp_path)


@pytest.mark.parametrize(("name", "pickled"), [("groups", False), ("groups", True), ("quantile_groups", False)])
def test_groups_open_whole_and_score_as_they_did(name, pickled, tmp_path):
    fits = unpickled("GroupFits") if pickled else lqs_scale.load(FOLDER / f"{name}.parquet")
    assert list(fits) == ["north", "south", "west"]
    assert "3 fitted" in fits.summary()
    for key, text in zip(fits, fits.table["model_json"].to_pylist(), strict=True):
        assert json.loads(fits[key].to_json()) == json.loads(text)
    assert_scores_as_it_did(name, fits, tmp_path)


@pytest.mark.parametrize("name", ["LQSRegressor", "MMRegressor", "QuantileRegressor"])
def test_a_pickled_regressor_predicts_and_can_be_fitted_again(name):
    model = unpickled(name)
    data = pd.read_csv(DATA)
    features = data[["x", "z", "shop"]]
    assert type(model) is getattr(lqs_scale, name)
    assert model.predict(features) == pytest.approx(SCORES[name].to_numpy(), abs=1e-9)
    is_fitted = data["x"] != -999
    again = clone(model).fit(features[is_fitted], data["y"][is_fitted])
    assert again.objective_ == pytest.approx(model.objective_, rel=1e-7)


def test_a_pickled_test_and_a_pickled_summary_are_what_today_gives(tmp_path):
    test = lqs_scale.load(FOLDER / "clustered.json").test("x = 2")
    assert type(unpickled("HypothesisTest")) is type(test)
    assert unpickled("HypothesisTest").p_value == pytest.approx(test.p_value)
    assert unpickled("ScoreSummary") == lqs_scale.score(FOLDER / "ls.json", DATA, tmp_path / "scores")


def test_a_checkpoint_is_taken_up_under_the_same_settings_and_refused_under_others(tmp_path):
    """The stored manifest lacks only the entry for the data, which holds the file's path and time."""
    shutil.copy(FOLDER / "checkpoint.json", tmp_path)
    settings = {"target": "y", "features": ["x", "z"], "estimator": "mm", "missing": [-999]}
    with pytest.raises(lqs_scale.InputError, match=r"other data or settings \(cutoff\)"):
        lqs_scale.fit(DATA, checkpoint=str(tmp_path), cutoff=3, **settings)
    resumed = lqs_scale.fit(DATA, checkpoint=str(tmp_path), **settings)
    assert resumed.objective == lqs_scale.fit(DATA, **settings).objective
