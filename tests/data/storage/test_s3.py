import pickle
from itertools import count
from urllib.parse import unquote

import boto3
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from pyarrow import fs

import lqs_scale
from lqs_scale.data.output import parts
from lqs_scale.data.storage.paths import locate, write_text
from lqs_scale.scoring import batch
from tests import samples
from tests.aws import faulty_proxy, moto_server
from tests.groups.shops import fit_groups, shops

DATA = samples.synthetic(3000, 5)[0]


@pytest.fixture
def port(monkeypatch):
    with moto_server(monkeypatch) as port:
        yield port


@pytest.fixture
def bucket(port):
    boto3.client("s3").create_bucket(Bucket="bucket")
    return locate("s3://bucket").filesystem


@pytest.fixture
def model(bucket):
    for part in range(6):
        pq.write_table(DATA.slice(500 * part, 500), f"bucket/data/{part}.parquet", filesystem=bucket)
    return samples.fit(DATA, estimator="mm")


def keys():
    return {item["Key"] for item in boto3.client("s3").list_objects_v2(Bucket="bucket")["Contents"] if item["Size"]}


def test_a_delta_table_on_s3(bucket, tmp_path):
    for rows in (500, 200):
        write_deltalake(tmp_path, samples.synthetic(rows, 2)[0], mode="overwrite")
    for path in (path for path in tmp_path.rglob("*") if path.is_file()):
        with bucket.open_output_stream(f"bucket/table/{path.relative_to(tmp_path)}") as stream:
            stream.write(path.read_bytes())
    assert samples.fit("s3://bucket/table", method="search").n == 200


def test_groups_from_hive_partitions_on_s3(bucket):
    pq.write_to_dataset(data := shops([30] * 3), "bucket/data", partition_cols=["shop"], filesystem=bucket)
    fit_groups("s3://bucket/data", estimator="mm").save("s3://bucket/groups.parquet")
    assert lqs_scale.load("s3://bucket/groups.parquet").table["mm_x"] == fit_groups(data, estimator="mm").table["mm_x"]
    assert lqs_scale.score("s3://bucket/groups.parquet", "s3://bucket/data", "s3://bucket/out").without_prediction == 0


def test_fit_and_score_on_s3(bucket):
    data = samples.synthetic(3000, 5)[0]
    for part in range(3):
        pq.write_table(data.slice(1000 * part, 1000), f"bucket/data/day=d{part}/a.parquet", filesystem=bucket)
    done = samples.run("fit", "s3://bucket/data/*/*.parquet", "--method", "search", "--out", "s3://bucket/model.json")
    assert done.returncode == 0, done.stderr
    assert lqs_scale.load("s3://bucket/model.json").coefficients == samples.fit(data, method="search").coefficients

    arguments = ("s3://bucket/model.json", "s3://bucket/data", "s3://bucket/scores")
    lqs_scale.score(*arguments)
    with pytest.raises(lqs_scale.InputError, match="`overwrite=True`"):
        lqs_scale.score(*arguments)
    lqs_scale.score(*arguments, overwrite=True)
    assert pq.read_table("bucket/scores", filesystem=bucket)["y"].equals(data["y"])
    assert {info.base_name for info in bucket.get_file_info(fs.FileSelector("bucket"))} == {
        "data",
        "model.json",
        "scores",
    }
    with pytest.raises(lqs_scale.InputError, match="does not exist"):
        samples.fit("s3://bucket/absent")


def test_one_request_in_five_may_fail(port, bucket, model, monkeypatch):
    faults, numbers = [(503, "SlowDown"), "reset", "cut", (500, "InternalError")], count(1)
    lqs_scale.score(model, "s3://bucket/data", "s3://bucket/calm")
    with faulty_proxy(monkeypatch, port, lambda *_: None if (k := next(numbers)) % 5 else faults[k // 5 % 4]):
        write_text(locate("s3://bucket/model.json"), samples.fit("s3://bucket/data", estimator="mm").to_json())
        lqs_scale.score("s3://bucket/model.json", "s3://bucket/data", "s3://bucket/rough")
    assert next(numbers) > 50
    assert lqs_scale.load("s3://bucket/model.json").coefficients == model.coefficients
    assert pq.read_table("bucket/rough", filesystem=bucket).equals(pq.read_table("bucket/calm", filesystem=bucket))


def test_a_worker_outlasts_silence_and_a_run_of_failures(port, model, monkeypatch):
    monkeypatch.setattr("lqs_scale.data.storage.remote._SILENT_SECONDS", 1)
    faults = iter([100, *[(503, "SlowDown")] * 5])
    with faulty_proxy(monkeypatch, port, lambda *_: next(faults, None)):
        shipped = pickle.loads(pickle.dumps(locate("s3://bucket").filesystem))
        assert pq.read_table("bucket/data/0.parquet", filesystem=shipped).equals(DATA.slice(0, 500))


@pytest.mark.parametrize(
    ("fault", "said"),
    [((403, "AccessDenied"), "access is denied"), ((400, "ExpiredToken"), "have expired"), ("reset", "the network")],
)
def test_a_fault_of_the_store_is_not_blamed_on_the_file(port, model, monkeypatch, fault, said):
    monkeypatch.setattr("lqs_scale.data.storage.remote._ATTEMPTS", 2)
    with (
        faulty_proxy(
            monkeypatch, port, lambda method, path: fault if (method, path[-7:]) == ("GET", "parquet") else None
        ),
        pytest.raises(lqs_scale.InputError, match=said) as caught,
    ):
        samples.fit("s3://bucket/data")
    assert "damaged" not in str(caught.value)


def test_writing_takes_only_the_rights_to_list_and_put_under_the_prefix(port, bucket, model, monkeypatch):
    def policy(method, path):
        lists = method == "GET" and "prefix=results/" in unquote(path)
        puts = method in ("PUT", "POST") and path.startswith("/bucket/results/")
        return None if lists or puts else (403, "AccessDenied")

    with faulty_proxy(monkeypatch, port, policy):
        write_text(locate("s3://bucket/results/model.json"), model.to_json())
        lqs_scale.score(model, DATA, "s3://bucket/results/scores")
        with pytest.raises(lqs_scale.InputError, match="access is denied"):
            lqs_scale.score(model, DATA, "s3://bucket/elsewhere")
    assert lqs_scale.load("s3://bucket/results/model.json") == model
    assert pq.read_table("bucket/results/scores", filesystem=bucket).num_rows == len(DATA)


def test_a_failed_overwrite_leaves_the_old_scores(bucket, model, monkeypatch):
    lqs_scale.score(model, DATA, "s3://bucket/scores")
    before, write = keys(), batch.write_part
    monkeypatch.setattr(batch, "write_part", lambda *arguments: write(*arguments) and 1 / 0)
    with pytest.raises(ZeroDivisionError):
        lqs_scale.score(model, DATA, "s3://bucket/scores", overwrite=True)
    assert keys() == before and bucket.get_file_info("bucket/scores/_SUCCESS").is_file


def test_folder_markers_are_not_data(bucket, model):
    for key in ("data", "data/", "data/empty/", "scores", "scores/", "scores/old/"):
        boto3.client("s3").put_object(Bucket="bucket", Key=key, Body=b"")
    assert lqs_scale.score(model, "s3://bucket/data", "s3://bucket/scores").rows == len(DATA)


def test_other_stores_are_located_without_a_request():
    for uri, kind, path in (
        ("gs://anonymous@bucket/a b/*.parquet", "gcs", "bucket/a b/*.parquet"),
        ("abfs://box@account.dfs.core.windows.net/day=?/x", "abfs", "box/day=?/x"),
    ):
        assert (locate(uri).filesystem.type_name, locate(uri).path) == (kind, path)


def test_a_part_goes_up_in_pieces_that_keep_the_order(bucket, model, monkeypatch):
    for limit in ("_GROUP_BYTES", "_UPLOAD_BYTES"):
        monkeypatch.setattr(parts, limit, 1)
    lqs_scale.score(model, "s3://bucket/data", "s3://bucket/scores")
    assert len([key for key in keys() if key.startswith("scores/part-")]) == 6
    assert pq.read_table("bucket/scores", filesystem=bucket)["y"].equals(DATA["y"])
