"""The groups file, and scoring and reporting from it."""

import json

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale import Control, InputError
from lqs_scale.groups.table import GroupTable
from lqs_scale.report import groups, groups_page
from tests.groups.shops import fit_groups, rows_of, shops

KEYS = ["<script>alert(1)</script>", "b", "few", None]


@pytest.fixture(scope="module")
def data():
    data = shops([60, 60, 2, 60], pa.array(KEYS))
    zones = [("v" if key == "b" else "u") if k % 2 else "w" for k, key in enumerate(data["shop"].to_pylist())]
    return data.append_column("zone", [zones])


@pytest.fixture(scope="module")
def saved(data, tmp_path_factory):
    fit_groups(data, formula="y ~ x + z + zone").save(path := tmp_path_factory.mktemp("groups") / "groups.parquet")
    return path


@pytest.mark.parametrize("settings", [{}, {"use": "refit", "cutoff": 1.0}, {"interval": 0.9}], ids=str)
def test_each_row_is_scored_by_its_own_model(data, saved, settings, tmp_path):
    new = pa.concat_tables([data, data.slice(0, 5).set_column(0, "shop", [["unseen"] * 5])])
    summary = lqs_scale.score(saved, new, tmp_path / "all", control=(control := Control()), **settings)
    scored = pq.read_table(tmp_path / "all")
    assert scored.select(new.column_names).equals(new)
    assert (summary.rows, summary.without_prediction, summary.unseen_groups, summary.failed_groups) == (187, 7, 5, 2)
    assert summary.outliers == scored["is_outlier"].to_pylist().count(True) and len(control.warnings) == 2
    for k, key in enumerate([*KEYS, "unseen"]):
        found = rows_of(scored, key).drop_columns(new.column_names[1:])
        if key in ("few", "unseen"):
            assert all(column.null_count == len(found) for column in found.columns)
            continue
        lqs_scale.score(lqs_scale.load(saved)[key], rows_of(new, key), tmp_path / str(k), **settings)
        expected = pq.read_table(tmp_path / str(k)).drop_columns(new.column_names[1:])
        pd.testing.assert_frame_equal(found.to_pandas(), expected.to_pandas(), rtol=1e-12, atol=1e-12)


def test_keys_of_another_type_match_and_a_missing_key_is_named():
    fits = fit_groups(shops([30] * 3), estimator="mm")
    new = {"x": [1.0, 1.0], "z": [0.0, 0.0]}
    for keys in (pa.array([2, 1], pa.uint8()), pa.array([2.0, 1.0]), pa.array(["2", "01"])):
        assert fits.predict(pa.table(new | {"shop": keys})).round().tolist() == [2, 1]
    with pytest.raises(InputError, match="lacks the key 'shop'"):
        fits.predict(new)


def test_other_tools_open_the_file(saved):
    expected = lqs_scale.load(saved).table
    for frame in (pd.read_parquet(saved), pl.read_parquet(saved).to_pandas(), duckdb.read_parquet(str(saved)).df()):
        assert list(frame) == expected.column_names
        assert frame["shop"][:3].tolist() == KEYS[:3] and pd.isna(frame["shop"][3])
        assert np.array_equal(frame["mm_x"], expected["mm_x"].to_numpy(), equal_nan=True)


def test_a_newer_a_damaged_and_a_foreign_file_are_refused(saved, data, tmp_path):
    table, path = pq.read_table(saved), tmp_path / "other.parquet"
    newer = json.dumps(json.loads(table.schema.metadata[b"lqs_scale"]) | {"format_version": 99})
    for other, message in (
        (table.replace_schema_metadata({"lqs_scale": newer}), "upgrade"),
        (table.drop_columns("model_json"), "not those of a groups file"),
        (data, "not one of groups"),
    ):
        pq.write_table(other, path)
        with pytest.raises(InputError, match=message):
            lqs_scale.load(path)
    path.write_bytes(saved.read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged"):
        lqs_scale.load(path)


def test_a_failed_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    def full(table, stream, **settings):
        stream.write(b"PAR1")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "groups.parquet").write_bytes(b"old")
    monkeypatch.setattr(pq, "write_table", full)
    with pytest.raises(InputError, match="No space"):
        lqs_scale.load(saved).save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_the_page_keeps_keys_as_text(saved):
    page = groups_page.render(GroupTable(lqs_scale.load(saved).table))
    assert "<script" not in page and "&lt;script&gt;" in page
    assert "data:image/png" in page and "3 fitted" in page


def test_the_group_with_another_slope_differs_most():
    frame = shops([50] * 12).to_pandas()
    frame["y"] -= (frame.shop - 3 * (frame.shop == 7)) * frame.x
    first = groups.differing_rows(GroupTable(fit_groups(frame, estimator="mm").table), 3)[1]
    assert (first[0], first[2], round(float(first[3]))) == ("shop=7", "x", 3)
