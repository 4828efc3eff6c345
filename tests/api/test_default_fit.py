"""A model that is fitted with `use` gives one answer, by every route."""

import pickle
import re

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import lqs_scale
from lqs_scale import Control, InputError
from lqs_scale.core.options import FITS
from lqs_scale.data.source import table_source
from lqs_scale.report.diagnostics import diagnose
from lqs_scale.report.page import render
from tests import samples
from tests.groups.shops import fit_groups, shops

STARS = pa.table(samples.real("robustbase", "starsCYG")).rename_columns(["x", "y"])
X = np.c_[np.ones(47), STARS["x"]]
OUTLIERS = {"lqs": [6, 10, 19, 29, 33], "refit": [6, 10, 19, 29, 33], "mm": [10, 19, 29, 33]}


@pytest.fixture(scope="module")
def models():
    return {use: samples.fit(STARS, use=use) for use in (None, *FITS)}


def scored(model, data, folder, **settings):
    lqs_scale.score(model, data, folder / "scores", overwrite=True, control=Control(), **settings)
    return pd.read_parquet(folder / "scores")


def assert_applies(model, use, folder, /, **settings):
    """Every route predicts and flags as the fit `use` does."""
    expected = X @ model.beta(use)
    assert model.predict(STARS, **settings) == pytest.approx(expected)
    with duckdb.connect() as database:
        database.register("stars", STARS)
        in_sql = database.sql(model.to_sql("stars", **settings)).df()
    for frame in (model.augment(STARS, **settings), scored(model, STARS, folder, **settings), in_sql):
        assert frame["prediction"].to_numpy() == pytest.approx(expected)
        assert np.flatnonzero(frame["is_outlier"]).tolist() == OUTLIERS[use]
    found = diagnose(model, table_source(STARS, "stars"), None, **settings)
    assert found.fitted == pytest.approx(expected[found.sample.position])
    assert found.outliers == len(OUTLIERS[use])


@pytest.mark.parametrize("use", FITS)
def test_every_route_applies_the_kept_fit(models, use, tmp_path):
    models[use].save(tmp_path / "model.json")
    for model in (models[use], lqs_scale.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(models[use]))):
        assert_applies(model, use, tmp_path)


@pytest.mark.parametrize(("kept", "use"), [("mm", "lqs"), ("lqs", "refit"), ("refit", "mm")])
def test_the_call_overrides_the_kept_fit(models, kept, use, tmp_path):
    assert_applies(models[kept], use, tmp_path, use=use)


def test_without_a_kept_fit_each_method_has_its_released_default(models):
    model = models[None]
    assert model.predict(STARS) == pytest.approx(X @ model.beta("lqs"))
    assert model.augment(STARS)["prediction"].to_numpy() == pytest.approx(X @ model.beta("mm"))
    assert model.predict(STARS, interval=0.9)["prediction"].to_numpy() == pytest.approx(X @ model.beta("mm"))


def test_beta_and_the_threshold_ignore_the_kept_fit(models):
    assert np.array_equal(models["mm"].beta(), models[None].beta("lqs"))
    assert models["mm"].outlier_threshold() == models[None].outlier_threshold(use="lqs")


@pytest.mark.parametrize("use", ["lqs", "refit"])
def test_an_interval_never_changes_the_kept_fit(models, use):
    with pytest.raises(InputError, match=f"fitted with `use='{use}'`.*give `use='mm'`, or drop `interval`"):
        models[use].predict(STARS, interval=0.9)
    assert models[use].predict(STARS, "mm", 0.9).equals(models["mm"].predict(STARS, interval=0.9))


def test_an_estimator_with_its_own_errors_has_intervals_for_its_own_fit():
    assert len(samples.fit(STARS, estimator="huber", use="lqs").predict(STARS, interval=0.9)) == 47
    with pytest.raises(InputError, match="give `use='lqs'`"):
        samples.fit(STARS, estimator="huber", use="refit").predict(STARS, interval=0.9)


@pytest.mark.parametrize(
    ("use", "line"),
    [
        (None, "use the LQS column by default; for MM give `use='mm'`."),
        ("lqs", "use the LQS column by default; for MM give `use='mm'`."),
        ("mm", "use the MM column by default; for LQS give `use='lqs'`."),
        ("refit", "use the column 'refit on inliers' by default; for LQS give `use='lqs'`."),
    ],
)
def test_the_summary_names_the_column_that_predicts(models, use, line):
    summary = models[use].summary()
    assert line in summary
    assert ("refit on inliers" in summary.splitlines()[2]) == (use == "refit")


@pytest.mark.parametrize(("estimator", "use"), [("lqs", "lqs"), ("lqs", "refit"), ("lqs", "mm"), ("mm", "mm")])
def test_the_summary_counts_the_outliers_that_score_flags(estimator, use, tmp_path):
    model = samples.fit(STARS, estimator=estimator, use=use)
    count = scored(model, STARS, tmp_path)["is_outlier"].sum()
    threshold = model.outlier_threshold(use=use)
    name = "MM" if use == "mm" else "LQS"
    line = f"{count} rows ({count / 47:.1%}) are outliers: over {threshold:.4g} from the {name} fit."
    assert line in model.summary()
    assert line in model._repr_html_()


@pytest.mark.parametrize("use", FITS)
def test_the_report_follows_the_kept_fit(models, use):
    page = render(models[use], table_source(STARS, "stars"))
    assert f"{len(OUTLIERS[use])} of 47 rows lie beyond {models[use].outlier_threshold(use=use):.4g}" in page
    worst = re.findall(r'"row">(\d+)</td><td data-title="outlier">(\w+)</td><td data-title="residual">(.*?)<', page)
    residuals = STARS["y"].to_numpy() - X @ models[use].beta(use)
    assert sorted(int(row) - 1 for row, flag, _ in worst if flag == "yes") == OUTLIERS[use]
    assert all(float(shown) == pytest.approx(residuals[int(row) - 1], rel=1e-4) for row, _, shown in worst)


def test_the_plots_follow_the_kept_fit(models):
    kept = models["mm"].plots(STARS)
    assert kept == models[None].plots(STARS, use="mm")
    assert kept[0].png != models["mm"].plots(STARS, use="lqs")[0].png


def test_groups_keep_their_fit(tmp_path):
    data = shops([30] * 4)
    plain = fit_groups(data)
    fits = fit_groups(data, use="refit")
    fits.save(tmp_path / "groups.parquet")
    for kept in (fits, lqs_scale.load(tmp_path / "groups.parquet"), pickle.loads(pickle.dumps(fits))):
        assert np.array_equal(kept.predict(data), plain.predict(data, use="refit"))
        assert np.array_equal(kept.predict(data, use="lqs"), plain.predict(data))
    with pytest.raises(InputError, match="give `use='mm'`"):
        fits.predict(data, interval=0.9)


@pytest.mark.parametrize("estimator", ["lqs", "mm"])
def test_the_table_of_groups_counts_the_outliers_that_score_flags(estimator, tmp_path):
    data = shops([12, 15, 20, 30] * 10)
    fits = fit_groups(data, estimator=estimator, use="mm")
    flagged = scored(fits, data, tmp_path).groupby("shop")["is_outlier"].sum()
    assert fits.table["outliers"].to_pylist() == flagged.tolist()
    assert fits.table["scale"].to_pylist() == pytest.approx([fits[shop].require_mm().noise for shop in fits])


def test_a_group_without_the_named_fit_gets_its_own(tmp_path):
    data = shops([30] * 60).to_pandas()
    is_exact = (data["shop"] == 3).to_numpy()
    data.loc[is_exact, "y"] = data["x"]
    fits = fit_groups(data, use="mm")
    assert (fits[3].use, fits[4].use) == (None, "mm")
    predictions = scored(fits, data, tmp_path)["prediction"].to_numpy()
    assert predictions[is_exact] == pytest.approx(data["y"][is_exact].to_numpy())
    assert predictions[~is_exact] == pytest.approx(fit_groups(data[~is_exact]).predict(data[~is_exact], use="mm"))
