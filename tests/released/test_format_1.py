"""What the release of format 1 wrote keeps opening, and scores as it did. `format_1/` holds that release's output."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import lqs_scale

FOLDER = Path(__file__).with_name("format_1")
MODELS = ["portfolio", "lts", "constrained"]
SCORES = pd.read_csv(FOLDER / "scores.csv")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    model = lqs_scale.load(FOLDER / f"{name}.json")
    assert json.loads(model.to_json()) == json.loads((FOLDER / f"{name}.json").read_text())
    model.save(tmp_path / "again.json")
    assert lqs_scale.load(tmp_path / "again.json") == model


@pytest.mark.parametrize("use", ["lqs", "refit"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_scores_as_it_did(name, use, tmp_path):
    lqs_scale.score(FOLDER / f"{name}.json", FOLDER / "data.csv", tmp_path / "out", use=use)
    scored = pd.read_parquet(tmp_path / "out")
    assert scored["prediction"].to_numpy() == pytest.approx(SCORES[f"{name} {use} prediction"].to_numpy(), rel=1e-13)
    assert np.array_equal(scored["is_outlier"], SCORES[f"{name} {use} is_outlier"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_regressor_predicts_and_can_be_fitted_again():
    model, data = pickle.loads((FOLDER / "regressor.pickle").read_bytes()), pd.read_csv(FOLDER / "data.csv")
    features = data[["x", "z", "shop"]]
    assert model.predict(features) == pytest.approx(SCORES["regressor"].to_numpy(), rel=1e-13)
    assert isinstance(model.result_, lqs_scale.FitResult)
    assert json.loads(model.result_.to_json())["objective"] == model.objective_
    assert clone(model).set_params(method="exact").fit(features, data["y"]).objective_ <= model.objective_ * (1 + 1e-9)


def test_asking_format_1_for_the_mm_estimate_says_to_refit(tmp_path):
    with pytest.raises(lqs_scale.InputError, match="refit it"):
        lqs_scale.score(FOLDER / "lts.json", FOLDER / "data.csv", tmp_path / "out", use="mm")
    assert "refit on inliers" in lqs_scale.load(FOLDER / "lts.json").summary()
