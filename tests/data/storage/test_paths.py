"""Paths as Windows writes them, and stores that are reached without a request."""

import ntpath
import pickle

import pytest
from pyarrow import fs

from lqs_scale.data.formats.table_formats import delta_table_of
from lqs_scale.data.storage import remote
from lqs_scale.data.storage.listing import list_files
from lqs_scale.data.storage.paths import Location, local_path, locate


@pytest.mark.parametrize(
    ("text", "path"),
    [
        (r"C:\data\*\part-?.parquet", "C:/data/*/part-?.parquet"),
        ("C:/data\\x\\..\\t\\", "C:/data/t"),
        ("file:///C:/data/t", "C:/data/t"),
        (r"\\server\share\t", "//server/share/t"),
        (r"~\t", "D:/Users/me/t"),
    ],
)
def test_windows_paths_get_forward_slashes(text, path, monkeypatch):
    monkeypatch.setenv("USERPROFILE", r"D:\Users\me")
    assert local_path(text, ntpath) == path


@pytest.mark.parametrize("text", [r"C:\lake\t\day=1", r"C:\lake\t\day=*\*.parquet"])
def test_a_part_of_a_delta_table_is_recognised_under_a_windows_path(text, tmp_path):
    for file in ("day=1/a.parquet", "_delta_log/0.json"):
        (path := tmp_path / "C:/lake/t" / file).parent.mkdir(parents=True)
        path.write_text("x")
    location = Location(fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem()), local_path(text, ntpath), text)
    root, files = list_files(location)
    assert [info.path for info in files if info.is_file] == ["C:/lake/t/day=1/a.parquet"]
    assert delta_table_of(location, root, files) == "C:/lake/t"


def test_a_buckets_region_is_looked_up_rather_than_taken_from_the_caller(monkeypatch):
    def resolve(bucket):
        if bucket == "hidden":
            raise OSError
        return "eu-west-2"

    monkeypatch.setattr(fs, "resolve_s3_region", resolve)
    monkeypatch.setattr(remote, "endpoint", lambda: None)
    monkeypatch.setenv("AWS_REGION", "us-west-1")
    assert [locate(f"s3://{bucket}/t").filesystem.region for bucket in ("far", "hidden")] == ["eu-west-2", "us-west-1"]


def test_azures_kind_of_credential_reaches_a_worker():
    location = locate("abfss://box@account.dfs.core.windows.net/t?credential_kind=anonymous")
    assert pickle.loads(pickle.dumps(location)).filesystem.base_fs.equals(location.filesystem.base_fs)
    assert location.path == "box/t"
