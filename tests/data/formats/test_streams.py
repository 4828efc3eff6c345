"""Lazy inputs, which are held if they are small and otherwise go through a temporary file."""

import gc

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale.data.formats import streams
from tests import samples

DATA = samples.synthetic(3000, 2)[0].append_column("g", [np.array(list("abc") * 1000)])
MAKERS = {
    "lazy frame": lambda path: pl.scan_parquet(path),
    "relation": lambda path: duckdb.connect().read_parquet(str(path)),
    "dataset": ds.dataset,
    "scanner": lambda path: ds.dataset(path).scanner(batch_size=500),
    "reader": lambda path: pa.RecordBatchReader.from_batches(DATA.schema, DATA.to_batches(500)),
}


@pytest.mark.parametrize("held", [0, 2**27])
@pytest.mark.parametrize("kind", MAKERS)
def test_a_stream_gives_what_its_table_does_and_leaves_no_file(kind, held, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "HELD_BYTES", held)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    pq.write_table(DATA, path := tmp_path / "a.parquet")
    settings = {"formula": "y ~ x1 + x2 + g", "estimator": "mm", "where": "g <> 'a'"}
    result = samples.fit(MAKERS[kind](path), **settings)
    assert (result.n, result.coefficients) == (2000, samples.fit(DATA, **settings).coefficients)
    lqs_scale.score(result, MAKERS[kind](path), tmp_path / "out", where="g <> 'a'")
    assert pq.read_table(tmp_path / "out")["g"].to_pylist() == list("bc") * 1000
    gc.collect()
    assert not list(tmp_path.glob("lqs-scale-*"))


def test_a_large_stream_is_never_held(monkeypatch):
    monkeypatch.setattr(streams, "HELD_BYTES", 10**6)
    monkeypatch.setattr(streams, "_GROUP_BYTES", 10**6)
    before = pa.total_allocated_bytes()
    held = []

    def batches():
        for _ in range(300):
            held.append(pa.total_allocated_bytes() - before)
            yield from DATA.take(np.arange(len(DATA))).to_batches()

    assert samples.fit(pa.RecordBatchReader.from_batches(DATA.schema, batches()), estimator="ls").n == 900_000
    assert max(held) < 300 * DATA.nbytes / 4


def test_a_stream_that_is_used_up_or_breaks_off_is_an_error(tmp_path):
    stream = MAKERS["reader"](None)
    model = samples.fit(stream, estimator="ls")
    with pytest.raises(lqs_scale.InputError, match="only once"):
        lqs_scale.score(model, stream, tmp_path / "out")

    def breaking():
        yield DATA.to_batches()[0]
        raise RuntimeError("the connection was lost")

    with pytest.raises(lqs_scale.InputError, match="connection was lost"):
        lqs_scale.score(model, pa.RecordBatchReader.from_batches(DATA.schema, breaking()), tmp_path / "out")
    with pytest.raises(lqs_scale.InputError, match="absent"):
        samples.fit(pl.LazyFrame(DATA).select("absent"))
    assert not list(tmp_path.iterdir())


def test_one_row_as_a_dict():
    model = samples.fit(DATA, formula="y ~ x1 + g", estimator="ls")
    assert model.predict({"x1": 2, "g": "b"}) == model.predict({"x1": [2], "g": ["b"]})
    assert np.isnan(model.predict({"x1": None, "g": "b"})).all()
