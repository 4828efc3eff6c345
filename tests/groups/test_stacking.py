"""Scoring many groups from columns of their numbers, against reading each model on its own."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale import Control, InputError
from lqs_scale.groups.stacking import stacked_models
from lqs_scale.groups.table import GroupTable
from lqs_scale.scoring.wanted import Wanted
from tests.groups.shops import fit_groups, shops


@pytest.fixture(scope="module")
def data():
    """Two sets of levels; and groups with an aliased term, with an exact fit, and with no fit."""
    frame = shops([*[30] * 150, 2]).to_pandas()
    frame["zone"] = np.where(frame.index % 2, "a", np.where(frame.shop % 2, "b", 'c"\n'))
    frame.loc[frame.shop.isin([0, 77]), "z"] = 1.0
    frame.loc[frame.shop == 5, "y"] = frame.x
    return frame


@pytest.fixture(scope="module")
def fits(data):
    return fit_groups(data, formula="y ~ x + z + zone", estimator="mm")


@pytest.fixture(scope="module")
def lqs_fits():
    """Groups whose three fits all differ."""
    data = shops([30] * 180)
    return data, fit_groups(data, formula="y ~ x")


WANTED = [{}, {"use": "refit", "cutoff": 1.0}, {"use": "mm"}, {"interval": 0.9, "robustness_weights": True}]


@pytest.mark.parametrize("settings", [*WANTED, {"interval": 0.8, "interval_kind": "mean"}], ids=str)
def test_the_scores_are_those_of_the_models_read_one_by_one(data, fits, settings, tmp_path, monkeypatch):
    assert sum(len(stack.groups) for stack in stacked_models(GroupTable(fits.table), Wanted(**settings))) > 140
    at_once = lqs_scale.score(fits, data, tmp_path / "at once", control=Control(), **settings)
    monkeypatch.setattr("lqs_scale.groups.scoring.stacked_models", lambda *all: [])
    assert lqs_scale.score(fits, data, tmp_path / "singly", control=Control(), **settings) == at_once
    assert pq.read_table(tmp_path / "at once").equals(pq.read_table(tmp_path / "singly"))


@pytest.mark.parametrize("settings", [{}, {"use": "lqs"}, {"robustness_weights": True}], ids=str)
@pytest.mark.parametrize("uses", [(None, "mm", "refit"), ("refit", "lqs", None), ("mm",)], ids=str)
def test_each_group_gets_the_fit_that_it_keeps(uses, settings, lqs_fits, tmp_path):
    data, fits = lqs_fits
    models = [json.loads(text) for text in fits.table["model_json"].to_pylist()]
    texts = [json.dumps(model | {"use": uses[shop % len(uses)]}) for shop, model in enumerate(models)]
    table = fits.table.set_column(fits.table.column_names.index("model_json"), "model_json", pa.array(texts))
    assert sum(len(stack.groups) for stack in stacked_models(GroupTable(table), Wanted(**settings))) > 100

    lqs_scale.score(lqs_scale.GroupFits(table), data, tmp_path / "kept", **settings)
    scored = pq.read_table(tmp_path / "kept")
    for place, use in enumerate(uses):
        lqs_scale.score(fits, data, tmp_path / str(place), **{"use": use} | settings)
        rows = data["shop"].to_numpy() % len(uses) == place
        assert scored.filter(rows).equals(pq.read_table(tmp_path / str(place)).filter(rows))


@pytest.mark.parametrize("change", [{"intercept": "a"}, {"coefficients": {}}, {"format_version": 99}], ids=str)
def test_a_damaged_model_among_many_is_named(data, fits, change, tmp_path):
    texts = fits.table["model_json"].to_pylist()
    texts[100] = json.dumps(json.loads(texts[100]) | change)
    place = fits.table.column_names.index("model_json")
    pq.write_table(fits.table.set_column(place, "model_json", pa.array(texts)), tmp_path / "groups.parquet")
    with pytest.raises(InputError, match="row 101 of the groups file"):
        lqs_scale.score(tmp_path / "groups.parquet", data, tmp_path / "out")
