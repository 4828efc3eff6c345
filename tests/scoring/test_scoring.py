import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale import InputError, LqsWarning
from lqs_scale.scoring import batch
from tests import samples

DATA, X, Y = samples.synthetic(20_000, 2)


@pytest.fixture(scope="module")
def model():
    return samples.fit(DATA, method="search")


@pytest.mark.parametrize("use", ["lqs", "refit"])
def test_every_row_is_written_once_in_order_with_its_columns(tmp_path, model, small_memory, use):
    shuffled = pa.table({"id": [f"r{k}" for k in range(len(Y))], "y": Y, "X2": X[:, 2], "x1": X[:, 1]})
    summary = lqs_scale.score(model, shuffled, tmp_path / "out", use=use, cutoff=2)
    scored = pq.read_table(tmp_path / "out")
    assert scored.select(shuffled.column_names).equals(shuffled)
    assert scored["prediction"].to_numpy() == pytest.approx(X @ model.beta(use))
    assert scored["residual"].to_numpy() == pytest.approx(Y - X @ model.beta(use), abs=1e-9)
    flags = np.abs(Y - X @ model.beta()) > 2 * model.inference.scale
    assert np.array_equal(scored["is_outlier"], flags)
    assert summary.outliers == flags.sum()


def test_missing_values_give_nulls(tmp_path, model):
    lqs_scale.score(model, {"x1": [None, np.inf, 1.0], "x2": [1, 1, 1], "y": [1.0, 1, None]}, tmp_path / "a")
    scored = pq.read_table(tmp_path / "a").to_pydict()
    assert scored["prediction"] == [None, None, pytest.approx(model.beta().sum())]
    assert scored["residual"] == scored["is_outlier"] == [None] * 3
    lqs_scale.score(model, DATA.drop_columns("y").slice(0, 0), tmp_path / "b")
    assert pq.read_table(tmp_path / "b").column_names == ["x1", "x2", "prediction"]


def test_an_unseen_level_gets_a_null_and_a_counted_warning(tmp_path):
    levels = pa.DictionaryArray.from_arrays(np.arange(len(Y)) % 2, ["a", "b", "unused"])
    model = samples.fit(DATA.append_column("g", levels), features=["x1", "x2", "g"], method="search")
    assert model.levels == {"g": ["a", "b"]}
    with pytest.warns(LqsWarning, match="2 rows have a level of 'g'"):
        lqs_scale.score(model, {"x1": [0.0] * 4, "x2": [0.0] * 4, "g": ["a", "unused", "new", None]}, tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["prediction"].to_pylist() == [model.intercept, None, None, None]


def test_nothing_is_replaced_unasked_or_left_half_written(tmp_path, model, small_memory, monkeypatch):
    out, write = tmp_path / "out", batch.write_part
    lqs_scale.score(model, DATA.slice(0, 5), out)
    with pytest.raises(InputError, match="`overwrite=True`"):
        lqs_scale.score(model, DATA, out)
    with pytest.raises(InputError, match="would replace"):
        lqs_scale.score(model, out, out, overwrite=True, prefix="new_")
    with pytest.raises(InputError, match="`prefix`"):
        lqs_scale.score(model, out, tmp_path / "again")
    with pytest.raises(InputError, match="lacks the model's feature 'x2'"):
        lqs_scale.score(model, DATA.drop_columns("x2"), tmp_path / "again")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(batch, "write_part", lambda folder, k, *rest: 1 / 0 if k == 2 else write(folder, k, *rest))
        lqs_scale.score(model, DATA, out, overwrite=True)
    assert list(tmp_path.iterdir()) == [out]
    assert pq.read_table(out).num_rows == 5
    lqs_scale.score(model, DATA, out, overwrite=True)
    assert pq.read_table(out).num_rows == len(Y)


def test_other_columns_keep_their_values_and_types(tmp_path, model):
    carried = samples.awkward_columns()
    pq.write_table(carried, tmp_path / "a.parquet")
    for name, data in (("table", carried), ("file", tmp_path / "a.parquet")):
        lqs_scale.score(model, data, tmp_path / name)
        assert pq.read_table(tmp_path / name).select(carried.column_names).equals(carried)


@pytest.mark.parametrize(
    ("moment", "unit"), [("9999-12-31T00:00:00.000001", "us"), ("2020-01-01T00:00:00.000000001", "ns")]
)
def test_int96_timestamps_keep_far_years_and_nanoseconds(tmp_path, model, moment, unit):
    moments = pa.array(np.array([moment, "1970-01-02"], f"datetime64[{unit}]"))
    data = pa.table({"x1": [1, 2], "x2": [1, 2], "at": moments, "inside": pa.ListArray.from_arrays([0, 2, 2], moments)})
    pq.write_table(data, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    lqs_scale.score(model, tmp_path / "a.parquet", tmp_path / "out")
    assert pq.read_table(tmp_path / "out").select(data.column_names).equals(data)


def test_a_frames_named_index_and_nullable_integers_survive(tmp_path, model):
    frame = pd.DataFrame({"x1": 1, "x2": 2, "id": pd.array([2**62 + 1, None])}, index=pd.RangeIndex(5, 7, name="order"))
    lqs_scale.score(model, frame, tmp_path / "out")
    scored = pd.read_parquet(tmp_path / "out")
    assert scored["order"].tolist() == [5, 6] and scored["id"].equals(frame["id"].reset_index(drop=True))


def test_keep_carries_only_those_columns_and_reads_no_other(tmp_path):
    data = samples.synthetic(100, 2)[0]
    model = samples.fit(data)
    data = data.append_column("id", [range(100)]).append_column("prediction", [["a"] * 100])
    pq.write_table(data, path := tmp_path / "data.parquet", write_page_checksum=True)
    start = pq.read_metadata(path).row_group(0).column(4).dictionary_page_offset
    content = path.read_bytes()
    path.write_bytes(content[:start] + b"\xff" * 8 + content[start + 8 :])

    new = ["prediction", "residual", "is_outlier"]
    for keep, names in ((["id", "x2"], ["id", "x2"]), ("ID, x2, id", ["id", "x2"]), ([], [])):
        lqs_scale.score(model, path, tmp_path / "out", keep=keep, overwrite=True)
        scored = pq.read_table(tmp_path / "out")
        assert scored.column_names == [*names, *new] and scored.select(names).equals(data.select(names))
        assert scored["prediction"].to_numpy() == pytest.approx(model.predict(data))
    with pytest.raises(InputError, match="cannot read"):
        lqs_scale.score(model, path, tmp_path / "out", prefix="new_", overwrite=True)
    with pytest.raises(InputError, match="x1"):
        lqs_scale.score(model, path, tmp_path / "other", keep=["x11"])
