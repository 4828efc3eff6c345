from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lqs_scale import InputError
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats.opening import open_source
from lqs_scale.data.synthetic import Family
from tests import samples

# Whole numbers, so that every numeric type holds them exactly.
DATA = pa.table(
    {name: np.round(column.to_numpy()) for name, column in zip("aby", Family(600, 2).table().columns, strict=True)}
)


def fitted(data, **settings):
    result = samples.fit(data, method="search", **settings)
    return result.n, result.intercept, result.coefficients


@pytest.fixture(scope="module")
def expected():
    return fitted(DATA)


def test_frames_of_every_library(expected):
    for data in (DATA.to_pandas(), pl.from_arrow(DATA), pl.from_arrow(DATA).lazy(), DATA.to_pydict()):
        assert fitted(data) == expected


def test_what_spark_writes(tmp_path, expected):
    pq.write_table(DATA.slice(0, 200), tmp_path / "part-0.snappy.parquet", row_group_size=7)
    other_types = pa.schema({"y": pa.float32(), "b": pa.int16(), "a": pa.decimal128(10, 2)})
    pq.write_table(DATA.slice(200, 200).select(["y", "b", "a"]).cast(other_types), tmp_path / "part-1.snappy.parquet")
    pq.write_table(pa.table({"unrelated": pa.array([], pa.string())}), tmp_path / "part-2.snappy.parquet")
    with pq.ParquetWriter(tmp_path / "part-3.snappy.parquet", DATA.schema) as writer:
        writer.write_table(DATA.slice(0, 0))
        writer.write_table(DATA.slice(400))
    (tmp_path / "_temporary").mkdir()
    pq.write_table(DATA, tmp_path / "_temporary" / "part-9.parquet")
    (tmp_path / ".part-0.snappy.parquet.crc").write_text("crc")
    for name in ("_SUCCESS", "part-4.snappy.parquet"):
        (tmp_path / name).touch()
    assert fitted(tmp_path) == fitted(f"{tmp_path}/*") == fitted(f"{tmp_path}/**/part-?.*.parquet") == expected


def test_hundreds_of_small_files(tmp_path, expected):
    for k in range(600):
        pq.write_table(DATA.slice(k, 1), tmp_path / f"{k:04d}.parquet")
    assert fitted(tmp_path) == expected


def test_hive_partitions_are_columns(tmp_path):
    frame = DATA.to_pandas().assign(year=np.arange(600) % 3 + 2020, site=["a/b", "c d"] * 300)
    frame["y"] += 100 * frame["year"] + 50 * (frame["site"] == "c d")
    frame.rename(columns={"y": "out"}).to_parquet(tmp_path / "set", partition_cols=["year", "site"])
    result = samples.fit(tmp_path / "set", features=["a", "b", "year", "site"], method="search")
    assert (result.target, result.levels) == ("out", {"site": ["a/b", "c d"]})
    assert [result.coefficients[name] for name in ("year", "site[c d]")] == pytest.approx([100, 50], abs=3)


@pytest.mark.parametrize("name", [None, "key"])
def test_a_stored_pandas_index_is_no_feature(tmp_path, expected, name):
    DATA.to_pandas().set_index(pd.Index(np.arange(600) ** 2, name=name)).to_parquet(tmp_path / "a.parquet")
    assert fitted(tmp_path / "a.parquet") == expected


def test_decimals_give_the_nearest_floats():
    values = np.round(DATA["a"].to_numpy() * 1.37, 2)
    decimals = pa.array([Decimal(str(value)) for value in values], pa.decimal128(12, 2))
    assert fitted(DATA.set_column(0, "a", decimals)) == fitted(DATA.set_column(0, "a", [values]))


def test_a_name_that_looks_like_a_glob_is_taken_as_it_is(tmp_path, expected):
    pq.write_table(DATA, tmp_path / "run [1] *.parquet")
    assert fitted(tmp_path / "run [1] *.parquet") == expected


def test_shards_do_not_change_the_answer(tmp_path, small_memory):
    data = Family(40_000, 5).table()
    pq.write_table(data, tmp_path / "giant.parquet", row_group_size=40_000)
    pq.write_table(data, tmp_path / "groups.parquet", row_group_size=999)
    giant, groups = (fitted(tmp_path / name) for name in ("giant.parquet", "groups.parquet"))
    assert giant[2] == pytest.approx(groups[2], rel=1e-9)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (DATA.drop_columns("b"), r"2\.parquet' lacks the column 'b'"),
        (DATA.set_column(1, "b", [["u"] * 600]), "one type"),
    ],
)
def test_files_that_disagree_are_named(tmp_path, second, message):
    pq.write_table(DATA, tmp_path / "1.parquet")
    pq.write_table(second, tmp_path / "2.parquet")
    with pytest.raises(InputError, match=message):
        fitted(tmp_path)


@pytest.mark.parametrize("kind", ["A", "B"])
def test_the_synthetic_families_are_the_papers(kind):
    data = Family(300_001, 9, kind=kind).table().to_pandas()
    noise = data["y"] - data.drop(columns="y").sum(axis=1)
    assert [(noise < -500).sum(), (noise > 500).sum()] == ([120_000, 0] if kind == "A" else [60_000, 60_000])
    assert (data["x1"] > 500).equals(noise < -500)
    assert [noise[noise.abs() < 500].var(), data["x2"].var()] == pytest.approx([10, 100], rel=0.02)


def test_shards_shrink_towards_the_end_and_hold_every_row_once(tmp_path, small_memory):
    pq.write_table(pa.table({"x": np.arange(100_000)}), tmp_path / "data.parquet", row_group_size=250)
    shards = open_source(str(tmp_path / "data.parquet"), TextFormat(), print).shards
    rows = [np.concatenate([batch["x"] for batch in shard.batches(["x"])]) for shard in shards]
    assert np.array_equal(np.concatenate(rows), np.arange(100_000))
    assert [shard.first for shard in shards] == [part[0] for part in rows]
    sizes = [len(part) for part in rows]
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] == 7000
    assert max(sizes[-3:]) <= 1000
