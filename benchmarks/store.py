"""Fits and scores from a slow store, against the same from disk and one scan of the store by `pyarrow.dataset`."""

import argparse
import json
import os
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq
from common import command, header, row, watched
from slow_store import slow_store

from lqs_scale.data.synthetic import Family

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.runtime.cluster import LocalCluster

FEATURES = 10
LAYOUTS = {"small-groups": (4, 122_880), "large-groups": (4, 1_525_000), "small-files": (2000, 122_880)}
"""The number of files, and the rows in a row group."""
SCAN = """
import os, time
import pyarrow.dataset as ds
from pyarrow import fs
store = fs.S3FileSystem(region="us-east-1", endpoint_override=os.environ["AWS_ENDPOINT_URL"])
began = time.perf_counter()
for batch in ds.dataset("bucket/data", filesystem=store).to_batches():
    pass
print(time.perf_counter() - began)
"""


class Run(NamedTuple):
    text: bytes
    seconds: float
    megabytes: float
    requests: int
    fetched: int


def write(folder, table, files, group_rows):
    folder.mkdir()
    size = len(table) // files
    for number in range(files):
        part = table.slice(number * size, size)
        pq.write_table(part, folder / f"{number:04}.parquet", row_group_size=group_rows, use_dictionary=False)
    return sum(path.stat().st_size for path in folder.iterdir())


def measured(store, arguments):
    store.requests = store.fetched = 0
    text, seconds, peaks = watched(arguments)
    return Run(text, seconds, max(peaks), store.requests, store.fetched)


@contextmanager
def two_nodes():
    """The address of a cluster on loopback, each of whose workers has its own folder for a cache."""
    with tempfile.TemporaryDirectory(prefix="lqs", dir="/tmp") as folder, closing(LocalCluster(folder)) as cluster:
        cluster.start_head()
        for _ in range(2):
            cluster.environment["TMPDIR"] = tempfile.mkdtemp(dir=folder)
            cluster.add_worker()
        os.environ.update({name: value for name, value in cluster.settings.items() if name.startswith("RAY_")})
        yield cluster.address


def compare(layout, folder, size, store, works):
    os.environ.update(store.environment)
    scan = measured(store, [sys.executable, "-c", SCAN])
    scan_seconds = float(scan.text)
    row(layout, "scan", "-", scan_seconds, "-", scan.requests, scan.fetched / size, round(scan.megabytes), "-")
    model = folder / "model.json"
    fit_mm = ["--estimator", "mm", "--json"]
    from_disk = measured(store, command("fit", folder / "data", *fit_mm))
    model.write_bytes(from_disk.text)

    def report(work, local, remote, scans, same):
        ratio = remote.seconds / (local.seconds + scans * scan_seconds)
        megabytes = round(remote.megabytes)
        row(layout, work, local.seconds, remote.seconds, ratio, remote.requests, remote.fetched / size, megabytes, same)

    for work, flags in {"mm": fit_mm, "cache-off": [*fit_mm, "--cache", "off"], "default": ["--json"]}.items():
        if work in works:
            local = measured(store, command("fit", folder / "data", *flags)) if work == "default" else from_disk
            remote = measured(store, command("fit", "s3://bucket/data", *flags))
            ours, theirs = (json.loads(run.text) for run in (remote, local))
            scans = ours["passes"] if work == "cache-off" else 1
            report(work, local, remote, scans, ours["coefficients"] == theirs["coefficients"])
    if "two-nodes" in works:
        with two_nodes() as address:
            remote = measured(store, command("fit", "s3://bucket/data", *fit_mm, "--ray", address))
        same = json.loads(remote.text)["coefficients"] == json.loads(from_disk.text)["coefficients"]
        row(layout, "mm on two nodes", "-", remote.seconds, "-", remote.requests, remote.fetched / size, "-", same)
    if "score" in works:
        local = measured(store, command("score", model, folder / "data", "--out", folder / "scores"))
        remote = measured(store, command("score", model, "s3://bucket/data", "--out", "s3://bucket/scores"))
        report("score", local, remote, 1, "-")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=16_000_000)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--works", nargs="+", default=["mm", "cache-off", "default", "two-nodes", "score"])
    given = parser.parse_args()
    table = Family(given.rows, FEATURES).table()
    header(
        "Layout",
        "Work",
        "From disk, s",
        "From the store, s",
        "Over disk and scans",
        "Requests",
        "Bytes over size",
        "MB",
        "Same",
    )
    for layout in given.layouts:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            size = write(folder / "data", table, *LAYOUTS[layout])
            with slow_store(folder) as store:
                compare(layout, folder, size, store, given.works)
