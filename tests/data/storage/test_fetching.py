"""Reading Parquet from a store: few requests, a bounded memory, and a cache that cannot outlive its run."""

import os
import signal
import subprocess
import sys
import time
from collections import Counter
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

import lqs_scale
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats import opening, parquet_shard
from lqs_scale.data.storage import cache, fetching
from lqs_scale.data.storage.paths import Location
from lqs_scale.data.storage.ranges import Range, requests_for
from tests import samples

DATA = samples.synthetic(30_000, 3)[0]


@pytest.fixture
def store(tmp_path, monkeypatch):
    """A folder that is read as a store is. Any path names what lies in it."""
    (folder := tmp_path / "store").mkdir()
    filesystem = fs.SubTreeFileSystem(str(folder), fs.LocalFileSystem())
    monkeypatch.setattr(opening, "locate", lambda path: Location(filesystem, str(path), str(path)))
    return folder


@pytest.fixture
def fetched(monkeypatch):
    """The ranges that are fetched."""
    ranges = []
    fetch = fetching.StoreFile.fetch
    monkeypatch.setattr(fetching.StoreFile, "fetch", lambda file, wanted: ranges.append(wanted) or fetch(file, wanted))
    return ranges


def read(path, columns):
    source = opening.open_source(path, TextFormat(), print)
    return pa.Table.from_batches(batch for shard in source.shards for batch in shard.batches(columns))


@pytest.mark.parametrize("seed", range(20))
def test_requests_cover_once_what_is_wanted_and_not_at_hand(seed):
    random = np.random.default_rng(seed)
    unit = 2**18
    edges = np.cumsum(random.integers(1, random.choice([3, 40]), 25)).tolist()
    ranges = [Range(start * unit, end * unit) for start, end in pairwise(edges)]
    wanted = [one for one in ranges if random.random() < 0.8]
    at_hand = [Range(edges[3] * unit, (edges[6] + 1) * unit)]
    requests = requests_for([wanted[:9], wanted[9:]], at_hand, 2**25)

    def times_covered(some):
        counts = np.zeros(edges[-1] * unit + 1, np.int8)
        for one in some:
            counts[one.start : one.end] += 1
        return counts

    missing = times_covered(wanted) > times_covered(at_hand)
    asked = times_covered(request.range for request in requests)
    assert asked.max() == asked[missing].min() == 1
    assert sum(request.wanted for request in requests) == missing.sum() >= asked.sum() / 1.1


@pytest.mark.parametrize("options", [{}, {"row_group_size": 700, "compression": "zstd"}, {"use_dictionary": False}])
def test_the_rows_are_those_of_the_file_and_only_their_columns_are_fetched(store, fetched, options):
    table = DATA.append_column("a.b", DATA["y"]).append_column("a", [[{"b": [k, k]} for k in range(len(DATA))]])
    table = table.append_column("text", [np.arange(len(DATA)).astype(str)])
    pq.write_table(table, store / "a.parquet", write_page_checksum=True, **options)
    assert read("a.parquet", table.column_names).equals(table)
    assert len(fetched) <= 2
    fetched.clear()
    assert read("a.parquet", ["x1", "text"]).equals(table.select(["x1", "text"]))
    assert sum(one.size for one in fetched) < (store / "a.parquet").stat().st_size / 3


def test_a_giant_row_group_streams_within_the_budget(store, fetched, monkeypatch):
    table = samples.synthetic(1_000_000, 3)[0]
    pq.write_table(table, store / "a.parquet", row_group_size=len(table), use_dictionary=False)
    budget = 6 * 2**20
    monkeypatch.setattr(parquet_shard, "_BYTES_AHEAD", 0)
    monkeypatch.setattr(parquet_shard, "_LEAST_BYTES_AHEAD", budget)
    (shard,) = opening.open_source("a.parquet", TextFormat(), print).shards
    decoded = 0
    for batch in shard.batches(table.column_names):
        decoded += batch.nbytes
        assert sum(one.size for one in fetched) < decoded + 2.5 * budget
    assert decoded >= 32_000_000 > 0.99 * sum(one.size for one in fetched)


def fitted_from_the_store(store, **options):
    pq.write_table(DATA, store / "a.parquet", row_group_size=5000)
    return samples.fit("a.parquet", estimator="mm", **options)


def test_a_fit_reads_the_store_once_and_leaves_nothing(store, fetched, small_memory, tmp_path):
    cached = fitted_from_the_store(store, cache=tmp_path / "cache")
    once = sum(one.size for one in fetched)
    assert once < (store / "a.parquet").stat().st_size
    assert not os.listdir(tmp_path / "cache")
    fetched.clear()
    uncached = fitted_from_the_store(store, cache="off")
    assert sum(one.size for one in fetched) >= uncached.passes * once > once
    assert cached.coefficients == uncached.coefficients


def test_a_full_disk_only_means_fetching_again(store, fetched, small_memory, monkeypatch):
    expected = fitted_from_the_store(store)
    monkeypatch.setattr(cache, "_LEAST_FREE_BYTES", 2**70)
    monkeypatch.setattr(cache, "_MOST_FREE_BYTES", 2**70)
    fetched.clear()
    assert fitted_from_the_store(store).coefficients == expected.coefficients
    assert min(Counter(fetched).values()) >= expected.passes


def test_a_file_that_changes_after_it_was_cached_is_an_error(store, small_memory, monkeypatch):
    opened_if_it_has = cache.CachedFile.opened_if_it_has

    def changing(file, wanted):
        local = opened_if_it_has(file, wanted)
        if local is not None:
            os.utime(store / "a.parquet", (1e9, 1e9))
        return local

    monkeypatch.setattr(cache.CachedFile, "opened_if_it_has", changing)
    with pytest.raises(lqs_scale.InputError, match=r"a\.parquet' changed"):
        fitted_from_the_store(store)


@pytest.mark.parametrize(
    "content", [b"PAR1", b"PAR1 and no footer", b"PAR1\xff\xff\xff\x7fPAR1", b"PAR1abcd\x04\0\0\0PAR1"]
)
def test_a_damaged_file_is_named(store, content):
    (store / "a.parquet").write_bytes(content)
    with pytest.raises(lqs_scale.InputError, match=r"a\.parquet.*damaged"):
        samples.fit("a.parquet")


def test_a_folder_that_cannot_be_made_is_named(store, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(lqs_scale.InputError, match=r"cannot keep a cache in .*file.*cache='off'"):
        fitted_from_the_store(store, cache=tmp_path / "file")


HOLDER = """
import pathlib, sys
from lqs_scale.data.storage import leases
leases.hold(pathlib.Path(sys.argv[1]))
print(flush=True)
input()
"""


def test_a_private_folder_goes_once_its_last_user_is_killed(tmp_path):
    folder = tmp_path / "cache"
    users = []
    for _ in range(2):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        users.append(subprocess.Popen([sys.executable, "-c", HOLDER, folder], start_new_session=True, **pipes))
        users[-1].stdout.readline()
    for user in users:
        time.sleep(0.3)
        assert folder.stat().st_mode & 0o777 == 0o700
        os.killpg(user.pid, signal.SIGKILL)
        user.communicate()
    deadline = time.monotonic() + 30
    while folder.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not folder.exists()


def test_a_reader_of_the_first_rows_fetches_little_more(store, fetched):
    table = samples.synthetic(1_000_000, 1)[0]
    pq.write_table(table, store / "a.parquet", row_group_size=len(table), use_dictionary=False)
    (shard,) = opening.open_source("a.parquet", TextFormat(), print).shards
    batches = shard.head(1000).batches(table.column_names)
    assert next(batches)["y"][:1000].equals(table["y"].chunk(0)[:1000])
    batches.close()
    assert sum(one.size for one in fetched) < table.nbytes / 4
    assert pa.Table.from_batches(shard.head(1000).batches(table.column_names)).equals(table)


def test_a_filter_does_not_fetch_its_columns_twice(store, fetched, small_memory):
    fitted_from_the_store(store, where="x1 > -20 AND x2 > -20 AND y < 900")
    assert sum(one.size for one in fetched) < 1.1 * (store / "a.parquet").stat().st_size
