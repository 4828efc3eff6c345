import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from lqs_scale import LQSRegressor, LqsWarning, QuantileRegressor
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
_, _X, Y = samples.synthetic(400, 3)
X = _X[:, 1:]


@parametrize_with_checks([LQSRegressor(), QuantileRegressor()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_weights_remove_and_repeat_rows():
    w = np.random.default_rng(0).integers(0, 3, len(Y))
    weighted, repeated = LQSRegressor().fit(X, Y, w), LQSRegressor().fit(X.repeat(w, 0), Y.repeat(w))
    assert np.array_equal(weighted.coef_, repeated.coef_)
    assert (weighted.objective_, weighted.scale_) == (repeated.objective_, repeated.scale_)
    assert np.array_equal(weighted.inlier_mask_.repeat(w), repeated.inlier_mask_)


def test_pipeline_grid_search_and_pickle():
    grid = {"lqsregressor__quantile": [0.5, 0.95]}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), LQSRegressor()), grid, scoring="neg_median_absolute_error", cv=2
    )
    search.fit(X, Y)
    assert search.best_params_ == {"lqsregressor__quantile": 0.5}
    assert np.array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_predictions_and_flags_follow_from_the_coefficients():
    model = LQSRegressor(cutoff=3).fit(X, Y)
    assert model.predict(X) == pytest.approx(X @ model.coef_ + model.intercept_)
    assert np.array_equal(model.inlier_mask_, np.abs(Y - model.predict(X)) <= model.result_.outlier_threshold())
    assert 3 * model.scale_ <= model.result_.outlier_threshold() < 3.3 * model.scale_
    near = np.abs(Y - model.predict(X)) <= 3 * model.scale_
    refit = np.linalg.lstsq(_X[near], Y[near])[0]
    assert model.predict(X, use="refit") == pytest.approx(_X @ refit)
    assert model.score(X, Y, use="refit") == model.set_params(use="refit").score(X, Y)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_with_text_and_booleans(library):
    group, flag = np.array(["u", "v"] * 200), np.arange(400) % 3 == 0
    frame = library.DataFrame({"y": X[:, 0], "b": X[:, 1], "c": X[:, 2], "g": group, "flag": flag})
    model = LQSRegressor().fit(frame, Y + 40 * (group == "v") - 30 * flag)
    assert list(model.feature_names_in_) == ["y", "b", "c", "g", "flag"]
    assert model.coef_ == pytest.approx([1, 1, 1, 40, -30], abs=3)
    new = {"y": [0.0], "b": [0.0], "c": [0.0], "g": ["w"], "flag": [True]}
    with pytest.warns(LqsWarning, match="1 rows"):
        assert np.isnan(model.predict(library.DataFrame(new))).all()
    with pytest.raises(ValueError, match="NaN"):
        model.predict(library.DataFrame(new | {"b": [np.nan]}))
