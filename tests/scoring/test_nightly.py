"""Partitioned output, Delta commits, checks, and runs that are killed."""

import datetime as dt
import hashlib
import json
import os
import subprocess
import sys

import boto3
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import lqs_scale
from lqs_scale import CheckFailed, InputError, LqsWarning
from lqs_scale.cli.fit import _deliver_groups
from lqs_scale.data.output import in_store, parts
from lqs_scale.data.storage.paths import contents, locate
from lqs_scale.scoring import batch
from tests import samples
from tests.aws import moto_server
from tests.groups.shops import fit_groups, shops

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"id": range(900), "x": RANDOM.normal(size=900), "day": np.repeat([1, 2, 3], 300)})
DATA["y"] = DATA.x + RANDOM.uniform(-1, 1, 900) + 20 * (DATA.id % 50 == 0)
MODEL = samples.fit(DATA, "y", ["x"], estimator="mm")
BY_DAY = {"partition_by": ["day"], "overwrite_partitions": True}


@pytest.fixture(params=["disk", "store", "delta", "delta in a store"])
def place(request, tmp_path, monkeypatch):
    """The keywords that say where and how scores are written."""
    settings = {"format": "delta" if "delta" in request.param else "parquet"}
    if "store" not in request.param:
        yield settings | {"out": str(tmp_path / "out")}
        return
    with moto_server(monkeypatch):
        boto3.client("s3").create_bucket(Bucket="bucket")
        yield settings | {"out": "s3://bucket/out"}


def read(place):
    location = locate(place["out"])
    if place["format"] == "delta":
        table = DeltaTable(place["out"], storage_options={"aws_allow_http": "true"}).to_pyarrow_table()
    else:
        table = pq.read_table(location.path, filesystem=location.filesystem)
    return table.to_pandas().sort_values("id", ignore_index=True)


def files(place):
    return {info.path for info in contents(locate(place["out"])) if info.size}


def test_only_the_partitions_of_this_run_are_replaced(place):
    lqs_scale.score(MODEL, DATA, **place, **BY_DAY, where="day <= 2")
    for _ in range(2):
        lqs_scale.score(MODEL, DATA.assign(x=DATA.x + 0.1), **place, **BY_DAY, where="day >= 2")
        found = read(place)
        assert (found.id.tolist(), found.day.tolist()) == (DATA.id.tolist(), DATA.day.tolist())
        assert found.prediction.to_numpy() == pytest.approx(MODEL.predict(DATA.assign(x=DATA.x + 0.1 * (DATA.day > 1))))
    with pytest.raises(InputError, match="already exists"):
        lqs_scale.score(MODEL, DATA, **place, partition_by="day")
    with pytest.raises(InputError, match="partitioned by"):
        lqs_scale.score(MODEL, DATA, **place, partition_by="x", overwrite_partitions=True)
    lqs_scale.score(MODEL, DATA[:10], **place, partition_by="day", overwrite=True, scaled_residual=True)
    assert len(read(place).scaled_residual) == 10


def test_a_day_without_outliers_replaces_the_alerts_of_an_earlier_run(place):
    assert lqs_scale.score(MODEL, DATA, **place, **BY_DAY, only_outliers=True).written == 18
    mended = DATA.assign(y=DATA.x).query("day == 2")
    summary = lqs_scale.score(MODEL, mended, **place, **BY_DAY, only_outliers=True)
    assert (summary.rows, summary.written) == (300, 0)
    assert read(place).id.tolist() == DATA.query("day != 2 and id % 50 == 0").id.tolist()


BAD_DAYS = {
    "have no prediction": ({"max_unscored": 0.1}, DATA.assign(x=DATA.x.where(DATA.id % 2 == 0))),
    "are outliers": ({"max_outliers": 0.1}, DATA.assign(y=DATA.y + 20)),
    "lacks the target": ({"require_target": True}, DATA.drop(columns="y")),
    "no row has a value": ({"require_target": True}, DATA.assign(y=np.nan)),
    "no rows": ({"max_unscored": 1}, DATA[:0]),
}


def test_a_failed_check_publishes_nothing(place):
    with pytest.raises(CheckFailed):
        lqs_scale.score(MODEL, DATA, **place, **BY_DAY, max_outliers=0.01)
    assert not files(place)
    lqs_scale.score(MODEL, DATA, **place, **BY_DAY, max_unscored=0, max_outliers=0.02, require_target=True)
    before = files(place), read(place)
    for said, (checks, data) in BAD_DAYS.items():
        with pytest.raises(CheckFailed, match=said):
            lqs_scale.score(MODEL, data, **place, **BY_DAY, **checks)
    assert files(place) == before[0] and read(place).equals(before[1])


@pytest.mark.parametrize("said", ["have no prediction", "are outliers, against 2.0% in the fit"])
def test_without_checks_a_bad_day_is_warned_of(said, tmp_path):
    data = DATA.assign(x=np.nan) if "prediction" in said else DATA.assign(y=DATA.y + 20)
    with pytest.warns(LqsWarning, match=said):
        lqs_scale.score(MODEL, data, tmp_path / "out")


def test_the_command_ends_with_status_3_and_prints_the_counts(tmp_path):
    MODEL.save(tmp_path / "m.json")
    DATA.to_parquet(tmp_path / "a.parquet")
    arguments = ["score", tmp_path / "m.json", tmp_path / "a.parquet", "--out", tmp_path / "out", "--json"]
    failed = samples.run(*arguments, "--max-outliers", 0.01)
    assert (failed.returncode, json.loads(failed.stdout)["outliers"]) == (3, 18)
    assert "over --max-outliers 0.01" in failed.stderr and not (tmp_path / "out").exists()
    assert json.loads(samples.run(*arguments, "--where", "day = 1").stdout)["written"] == 300
    metadata = pq.read_schema(tmp_path / "out/part-000000.parquet").metadata
    assert (
        metadata[b"lqs_scale.model_sha256"].decode() == hashlib.sha256((tmp_path / "m.json").read_bytes()).hexdigest()
    )
    assert json.loads(metadata[b"lqs_scale.lineage"])["where"] == "day = 1"


@pytest.mark.parametrize("format", ["parquet", "delta"])
@pytest.mark.parametrize(
    "values",
    [
        ["../up", "a b=c%20", "é/ü", None],
        [dt.date(2024, 1, 1), dt.date(2024, 1, 2), None, None],
        [dt.datetime(2024, 1, 1, tzinfo=dt.UTC), dt.datetime(2024, 1, 1, 10, 30, tzinfo=dt.UTC)] * 2,
        [True, False, True, None],
    ],
)
def test_keys_of_any_kind_come_back_and_are_replaced(values, format, tmp_path):
    data = pa.table({"id": range(4), "x": [1.0] * 4, "key": values})
    for _ in range(2):
        lqs_scale.score(MODEL, data, tmp_path / "out", partition_by="key", overwrite_partitions=True, format=format)
    scores = pl.read_delta(str(tmp_path / "out")) if format == "delta" else pl.read_parquet(tmp_path / "out")
    found = scores.sort("id")["key"].to_list()
    assert [one.replace(tzinfo=dt.UTC) if isinstance(one, dt.datetime) else one for one in found] == values
    assert os.listdir(tmp_path) == ["out"]


def test_more_partitions_than_open_files(tmp_path, monkeypatch, small_memory):
    monkeypatch.setattr(parts, "_MOST_OPEN_FILES", 3)
    monkeypatch.setattr(parts, "_GROUP_BYTES", 1)
    table = pa.Table.from_batches(pa.table(DATA.assign(shop=DATA.id % 7)).to_batches(100))
    lqs_scale.score(MODEL, table, tmp_path / "out", partition_by=["shop", "is_outlier"], keep="id")
    found = duckdb.sql(f"SELECT id, shop, is_outlier FROM '{tmp_path}/out/**/*.parquet' ORDER BY id").fetchall()
    assert found == [(k, k % 7, str(k % 50 == 0).lower()) for k in range(900)]


def test_delta_gets_one_commit_in_its_own_types(tmp_path, small_memory):
    data = pa.table(DATA.assign(small=np.uint8(200), at=pd.Timestamp("2024-01-01"), level=pd.Categorical(["a"] * 900)))
    lqs_scale.score(MODEL, pa.concat_tables([data] * 20), tmp_path / "t", format="delta")
    table = DeltaTable(tmp_path / "t")
    assert (table.version(), len(table.file_uris())) == (0, 3)
    assert pl.read_delta(str(tmp_path / "t"))["small", "at", "level"].unique().rows() == [
        (200, dt.datetime(2024, 1, 1), "a")
    ]
    with pytest.raises(InputError, match="cannot hold the column 'wait'"):
        lqs_scale.score(MODEL, DATA.assign(wait=pd.Timedelta("1h")), tmp_path / "t", format="delta", overwrite=True)
    table.alter.add_constraint({"positive": "id >= 0"})
    with pytest.raises(InputError, match="constraints"):
        lqs_scale.score(MODEL, data, tmp_path / "t", format="delta", overwrite=True)


@pytest.mark.parametrize("out", ["lake/t/day=2", "lake/t", "lake", "link/new"])
def test_plain_scores_never_touch_a_delta_table(out, tmp_path):
    write_deltalake(tmp_path / "lake/t", DATA, partition_by=["day"])
    (tmp_path / "link").symlink_to(tmp_path / "lake/t/day=1")
    with pytest.raises(InputError, match="would damage a Delta table"):
        lqs_scale.score(MODEL, DATA, tmp_path / out, overwrite=True)
    assert len(DeltaTable(tmp_path / "lake/t").to_pyarrow_table()) == 900


def test_scaled_residuals_rank_alerts_across_groups(tmp_path):
    data = shops([200] * 60).to_pandas()
    data["y"] *= 1 + data.shop
    fits = fit_groups(data, estimator="mm")
    lqs_scale.score(fits, data, tmp_path / "out", scaled_residual=True)
    scores = pd.read_parquet(tmp_path / "out")
    scales = np.array([fits[shop].inference.scale for shop in fits])
    assert scores.scaled_residual.to_numpy() == pytest.approx(scores.residual / scales[scores.shop])
    assert scores.is_outlier.equals(scores.scaled_residual.abs() > 2.5)
    own = data.shop == 3
    pd.testing.assert_frame_equal(fits.augment(data)[own], fits[3].augment(data[own]))


KILLED = """
import os, signal, sys
import lqs_scale, pandas

model, data, out, step = sys.argv[1:]
model, data = lqs_scale.load(model), pandas.read_parquet(data)
left = [int(step)]

def count(event, arguments):
    if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir"):
        left[0] -= 1
        if not left[0]:
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(count)
lqs_scale.score(model, data, out, partition_by="day", overwrite_partitions=True)
"""


def test_a_run_that_is_killed_at_any_step_loses_no_day_and_leaves_nothing_after_the_next(tmp_path):
    """The next run is of one day, so it must put back any other that was moved aside."""
    MODEL.save(tmp_path / "m.json")
    DATA[:600].to_parquet(tmp_path / "a.data")
    out = tmp_path / "lake/out"
    lqs_scale.score(MODEL, DATA, out, **BY_DAY)
    statuses = []
    while 0 not in statuses:
        step = str(5 + 2 * len(statuses))
        statuses.append(
            subprocess.run(
                [sys.executable, "-c", KILLED, tmp_path / "m.json", tmp_path / "a.data", out, step]
            ).returncode
        )
        lqs_scale.score(MODEL, DATA[600:], out, **BY_DAY)
        assert os.listdir(out.parent) == ["out"]
        counted = duckdb.sql(f"SELECT count(*), count(DISTINCT id) FROM '{out.parent}/**/*.parquet'").fetchall()[0]
        assert counted == (900, 900) and len(pl.read_parquet(out)) == len(pq.read_table(out)) == 900
    assert set(statuses) == {-9, 0} and len(statuses) > 6


def test_the_staging_of_a_run_that_is_alive_is_left_alone(tmp_path, monkeypatch):
    write = batch.write_part

    def with_another_run(*arguments):
        monkeypatch.undo()
        written = write(*arguments)
        assert not list(tmp_path.rglob("*.parquet"))
        lqs_scale.score(MODEL, DATA[300:], tmp_path / "out", **BY_DAY)
        return written

    monkeypatch.setattr(batch, "write_part", with_another_run)
    lqs_scale.score(MODEL, DATA[:300], tmp_path / "out", **BY_DAY)
    assert len(pq.read_table(tmp_path / "out")) == 900


def test_a_first_run_into_a_store_that_was_killed_does_not_block_the_next(monkeypatch):
    with moto_server(monkeypatch):
        client = boto3.client("s3")
        client.create_bucket(Bucket="bucket")
        for key, body in {"_UNFINISHED": b"", "part-000000-0000-0123456789ab.parquet": b"PAR1"}.items():
            client.put_object(Bucket="bucket", Key=f"out/{key}", Body=body)
        lqs_scale.score(MODEL, DATA, "s3://bucket/out")
        assert len(read({"out": "s3://bucket/out", "format": "parquet"})) == 900
        with pytest.raises(InputError, match="already exists"):
            lqs_scale.score(MODEL, DATA, "s3://bucket/out")


def test_a_run_that_is_cut_short_replaces_no_whole_groups_file(tmp_path):
    pq.write_table(shops([30] * 3000), tmp_path / "a.parquet")
    fit_groups(shops([30] * 3), estimator="ls").save(tmp_path / "g.parquet")
    before = (tmp_path / "g.parquet").read_bytes()
    done = samples.run(
        "fit", tmp_path / "a.parquet", "--by", "shop", "--out", tmp_path / "g.parquet", "--time-limit", 1e-3
    )
    assert (done.returncode, "nothing was written" in done.stderr) == (1, True)
    partial = fit_groups(tmp_path / "a.parquet", time_limit=1)
    assert set(partial.table["status"].to_pylist()) > {"not reached"}
    with pytest.raises(InputError, match=r"g\.partial\.parquet"):
        _deliver_groups(partial, str(tmp_path / "g.parquet"), as_json=False)
    assert (tmp_path / "g.parquet").read_bytes() == before
    assert lqs_scale.load(tmp_path / "g.partial.parquet").table.equals(partial.table)


def test_a_path_is_recorded_without_its_credentials():
    location = locate("s3://key:se%2Fcret@bucket/data?region=us-east-1&endpoint_override=127.0.0.1:9")
    assert location.origin == location.text == "s3://bucket/data"


def test_a_filter_changes_no_folders_name(tmp_path):
    DATA.assign(day=pd.to_datetime("2024-01-0" + DATA.day.astype(str)).dt.date).to_parquet(
        tmp_path / "in", partition_cols=["day"]
    )
    lqs_scale.score(MODEL, tmp_path / "in", tmp_path / "out", **BY_DAY)
    lqs_scale.score(MODEL, tmp_path / "in", tmp_path / "out", **BY_DAY, where="day = DATE '2024-01-02'")
    assert sorted(os.listdir(tmp_path / "out")) == ["_SUCCESS", *sorted(os.listdir(tmp_path / "in"))]
    with pytest.raises(InputError, match="name the folder above"):
        lqs_scale.score(MODEL, tmp_path / "in/day=2024-01-02", tmp_path / "out", **BY_DAY)
    with pytest.raises(InputError, match="would replace"):
        lqs_scale.score(MODEL, ds.dataset(tmp_path / "in"), tmp_path / "in", overwrite=True)


@pytest.mark.parametrize(
    ("by", "said"), [("is_outlier", "leave its old copy"), ("_day", "would skip"), ("a/b", "misread")]
)
def test_partitions_that_would_mislead_are_refused(by, said, tmp_path):
    with pytest.raises(InputError, match=said):
        lqs_scale.score(
            MODEL, DATA.assign(**{"_day": 1, "a/b": 1}), tmp_path / "out", partition_by=[by], overwrite_partitions=True
        )


def test_a_day_with_other_columns_is_warned_of_and_one_of_nulls_keeps_its_type(tmp_path):
    lqs_scale.score(MODEL, DATA[300:].assign(note="a"), tmp_path / "out", **BY_DAY)
    lqs_scale.score(MODEL, DATA[:300].assign(note=None), tmp_path / "out", **BY_DAY)
    assert pq.read_table(tmp_path / "out")["note"].null_count == 300
    with pytest.warns(LqsWarning, match="in the columns 'is_outlier', 'note', 'residual', 'y'"):
        lqs_scale.score(MODEL, DATA[:300].drop(columns="y"), tmp_path / "out", **BY_DAY)


@pytest.mark.parametrize("steps_done", [0, 1])
def test_the_next_run_completes_what_one_in_a_store_began_to_publish(monkeypatch, steps_done):
    place = {"out": "s3://bucket/out", "format": "parquet"}
    at_once, left = in_store._at_once, [steps_done]

    def dying(request, items):
        if not left[0]:
            request(items[0])
            raise KeyboardInterrupt
        left[0] -= 1
        at_once(request, items)

    with moto_server(monkeypatch):
        client = boto3.client("s3")
        client.create_bucket(Bucket="bucket")
        client.put_object(Bucket="bucket", Key="out", Body=b"an object in the folder's place")
        lqs_scale.score(MODEL, DATA, **place, partition_by="day", overwrite=True)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(in_store, "_at_once", dying)
            lqs_scale.score(MODEL, DATA[:600].assign(y=DATA.x), **place, **BY_DAY)
        assert "out/_SUCCESS" not in {item["Key"] for item in client.list_objects_v2(Bucket="bucket")["Contents"]}
        lqs_scale.score(MODEL, DATA[600:], **place, **BY_DAY)
        found = read(place)
        assert (found.id.tolist(), found.is_outlier.sum(), len(files(place))) == (DATA.id.tolist(), 6, 3)


@pytest.mark.parametrize(
    ("where", "out"), [("day = 1", "day=2"), ("day = 1", "day=2/half=0"), ("id < 300", "day=2")], ids=str
)
def test_input_that_a_filter_rules_out_is_still_not_replaced(where, out, tmp_path):
    DATA.assign(half=DATA.id % 2).to_parquet(tmp_path / "in", partition_cols=["day", "half"])
    with pytest.raises(InputError, match="would replace"):
        lqs_scale.score(MODEL, tmp_path / "in", tmp_path / "in" / out, where=where, overwrite=True)
    assert len(pq.read_table(tmp_path / "in")) == len(DATA)
