import os

import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from moto.server import ThreadedMotoServer
from pyarrow import fs

import lqs_scale
from lqs_scale.data.storage import locate
from tests import samples


@pytest.fixture
def bucket(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    for name in [name for name in os.environ if name.startswith("AWS_") and name != "AWS_EC2_METADATA_DISABLED"]:
        monkeypatch.delenv(name)
    for name, value in (
        ("ENDPOINT_URL", endpoint),
        ("REGION", "us-east-1"),
        ("ACCESS_KEY_ID", "a"),
        ("SECRET_ACCESS_KEY", "b"),
    ):
        monkeypatch.setenv(f"AWS_{name}", value)
    fs.S3FileSystem(region="us-east-1", endpoint_override=endpoint, allow_bucket_creation=True).create_dir("bucket")
    yield locate("s3://bucket").filesystem
    server.stop()


def test_a_delta_table_on_s3(bucket, tmp_path):
    for rows in (500, 200):
        write_deltalake(tmp_path, samples.synthetic(rows, 2)[0], mode="overwrite")
    for path in (path for path in tmp_path.rglob("*") if path.is_file()):
        with bucket.open_output_stream(f"bucket/table/{path.relative_to(tmp_path)}") as stream:
            stream.write(path.read_bytes())
    assert samples.fit("s3://bucket/table", method="search").n == 200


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
