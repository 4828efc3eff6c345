"""What the release of format 2 wrote keeps opening, and scores as it did. `format_2/` holds that release's output."""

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
FOLDER = Path(__file__).with_name("format_2")
DATA = FOLDER / "data.csv"
MODELS = ["portfolio", "formula", "clustered", "advised", "ls"]
SCORES = pd.read_csv(FOLDER / "scores.csv")


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def assert_scores_as_it_did(name, model, folder):
    for use, interval in [("lqs", None)] if name == "ls" else [("lqs", None), ("mm", 0.9)]:
        lqs_scale.score(model, DATA, folder / use, interval=interval)
        scored = pd.read_parquet(folder / use)
        assert np.array_equal(scored["is_outlier"], SCORES[f"{name} {use} is_outlier"])
        for column in ["prediction", "prediction_low", "prediction_high"] if interval else ["prediction"]:
            # Older versions of SciPy know Student's t to ten digits.
            allowed = 1e-11 if column == "prediction" else 1e-9
            assert scored[column].to_numpy() == pytest.approx(SCORES[f"{name} {use} {column}"].to_numpy(), abs=allowed)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_opens_whole_and_scores_as_it_did(name, tmp_path):
    path = FOLDER / f"{name}.json"
    model = lqs_scale.load(path)
    assert json.loads(model.to_json()) == json.loads(path.read_text())
    assert model.summary()
    assert_scores_as_it_did(name, path, tmp_path)


@pytest.mark.parametrize("name", ["portfolio", "formula", "advised"])
def test_a_pickled_result_is_its_model_file(name, tmp_path):
    result = unpickled("FitResult")[name]
    assert isinstance(result, lqs_scale.FitResult)
    assert result == lqs_scale.load(FOLDER / f"{name}.json") == pickle.loads(pickle.dumps(result))
    assert_scores_as_it_did(name, result, tmp_path)


@pytest.mark.parametrize("pickled", [False, True])
def test_groups_open_whole_and_score_as_they_did(pickled, tmp_path):
    fits = unpickled("GroupFits") if pickled else lqs_scale.load(FOLDER / "groups.parquet")
    assert isinstance(fits, lqs_scale.GroupFits)
    assert list(fits) == ["north", "south", "west"]
    assert "3 fitted" in fits.summary()
    for key, text in zip(fits, fits.table["model_json"].to_pylist(), strict=True):
        assert isinstance(fits[key], lqs_scale.FitResult)
        assert json.loads(fits[key].to_json()) == json.loads(text)
    assert_scores_as_it_did("groups", fits, tmp_path)


@pytest.mark.parametrize("name", ["LQSRegressor", "MMRegressor"])
def test_a_pickled_regressor_predicts_and_can_be_fitted_again(name):
    model = unpickled(name)
    data = pd.read_csv(DATA)
    features = data[["x", "z", "shop"]]
    assert type(model) is getattr(lqs_scale, name)
    assert model.predict(features) == pytest.approx(SCORES[name].to_numpy(), abs=1e-11)
    again = clone(model).fit(features, data["y"])
    # Under LQS one shop's level can move a little without changing the objective, so rounding decides where it ends.
    assert again.result_.objective == pytest.approx(model.result_.objective, rel=1e-9)
    assert again.coef_[:2] == pytest.approx(model.coef_[:2], rel=1e-6)
    assert again.coef_ == pytest.approx(model.coef_, abs=0.05)


def test_a_checkpoint_is_taken_up_under_the_same_settings_and_refused_under_others(tmp_path):
    """The stored manifest lacks only the entry for the data, which holds the file's path and time."""
    shutil.copy(FOLDER / "checkpoint.json", tmp_path)
    settings = {"target": "y", "features": ["x", "z"], "method": "search"}
    with pytest.raises(lqs_scale.InputError, match=r"other data or settings \(cutoff\)"):
        lqs_scale.fit(DATA, checkpoint=str(tmp_path), cutoff=3, **settings)
    assert (
        lqs_scale.fit(DATA, checkpoint=str(tmp_path), **settings).objective == lqs_scale.fit(DATA, **settings).objective
    )
