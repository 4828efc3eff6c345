"""The Ray that a command starts for itself."""

import json
import os
import secrets
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lqs_scale.groups.each import Recipe
from tests import samples
from tests.groups.shops import Deadly, fit_groups, shops


def survivors(mark):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("LQS_TEST_MARK") == mark:
                found.append(process.cmdline())
    return found


def marked(**more):
    return os.environ | {"LQS_TEST_MARK": secrets.token_hex(8)} | more


def test_a_small_table_gets_its_portfolio_without_ray(monkeypatch):
    monkeypatch.setattr("lqs_scale.runtime.on_ray.OnRay.start", lambda *_: pytest.fail("Ray was started"))
    result = samples.fit(samples.synthetic(1000, 7)[0], ray="auto")
    assert result.method == "aggregate" and any(candidate.source == "mip" for candidate in result.candidates)


def test_the_method_aggregate_runs_on_ray_and_equals_the_default_without(tmp_path):
    data = samples.synthetic(1000, 7)[0]
    pq.write_table(data, tmp_path / "data.parquet")
    environment = marked(HOME=str(tmp_path))
    ray_processes = set()
    with subprocess.Popen(
        samples.command("fit", tmp_path / "data.parquet", "--method", "aggregate", "--json"),
        stdout=subprocess.PIPE,
        env=environment,
    ) as process:
        while process.poll() is None:
            with suppress(psutil.Error, subprocess.TimeoutExpired):
                for child in psutil.Process(process.pid).children(recursive=True):
                    ray_processes.update(child.cmdline()[:3])
                    ray_processes |= {c.laddr.ip for c in child.net_connections() if c.status == "LISTEN"}
                process.wait(0.5)
        on_ray = json.load(process.stdout)
    assert any(name.startswith("ray::SolverActor") for name in ray_processes)
    assert not ray_processes & {"0.0.0.0", "::"}
    assert survivors(environment["LQS_TEST_MARK"]) == []
    assert not (tmp_path / ".ray").exists()

    in_process = samples.fit(data, ray="off")
    assert on_ray["coefficients"] == in_process.coefficients
    assert [c["raw_objective"] for c in on_ray["candidates"]] == [c.raw_objective for c in in_process.candidates]
    assert not any(c["error"] for c in on_ray["candidates"])


def test_an_actor_killed_in_a_pass_changes_nothing(tmp_path):
    """The solver actors also run the passes."""
    pq.write_table(samples.synthetic(1_500_000, 6)[0], tmp_path / "data.parquet", row_group_size=125_000)
    flags = ["--clusters", "20,40", "--node-limit", "5", "--ray", "local", "--threads", "2", "--json"]
    environment, struck = marked(), False
    command = samples.command("fit", tmp_path / "data.parquet", *flags)
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        while not struck:
            assert process.poll() is None, "the command ended before anything could be killed"
            with suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    if not struck and "SolverActor.task" in " ".join(child.cmdline()[:1]):
                        child.kill()
                        struck = True
            time.sleep(0.05)
        found = json.load(process.stdout)
    expected = samples.fit(tmp_path / "data.parquet", clusters=[20, 40], node_limit=5)
    assert (found["coefficients"], found["objective"]) == (expected.coefficients, expected.objective)
    assert survivors(environment["LQS_TEST_MARK"]) == []


PROGRAM = """
import os, signal, ray, lqs_scale
from concurrent.futures import ThreadPoolExecutor
from lqs_scale.data.synthetic import Family
from lqs_scale.estimators.lqs import portfolio

signal.signal(signal.SIGTERM, print)
before, data = dict(os.environ), Family(2000, 5).table()

def fit(seed):
    result = lqs_scale.fit(data, clusters=[8, 10, 12], node_limit=1, ray="local", threads=1, seed=seed)
    assert [c.error for c in result.candidates] == [None] * len(result.candidates)

with ThreadPoolExecutor(1) as pool:
    other = pool.submit(fit, 1)
    fit(0)
    other.result()
portfolio.admitted = None
try:
    lqs_scale.fit(data, clusters=[10], node_limit=1, ray="local", threads=1)
except TypeError:
    assert not ray.is_initialized()
    assert dict(os.environ) == before and signal.getsignal(signal.SIGTERM) is print
    print("stopped")
"""


def test_two_fits_at_once_on_one_cpu_each_and_an_error_leave_nothing_behind():
    environment = marked()
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=environment, timeout=250)
    assert done.stdout == "stopped\n", done.stderr
    assert survivors(environment["LQS_TEST_MARK"]) == []


SITE = """
import os, random, time

def add(given):
    return {"env_vars": {"FROM_THE_SITE": "yes"}}

def work(slow, size):
    time.sleep(2 * (size == slow))
    return random.Random(size).randbytes(size), os.getpid(), os.environ.get("FROM_THE_SITE")
"""
SPREAD_WORK = """
import random
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.on_ray import OnRay
from lqs_scale.runtime.threads import Threads
from site_hook import work

sizes = [7, 0, 95_900, 96_000, 1_000_000, 2_303_900, 2_304_000, 5_000_000, *range(10, 40)]
with OnRay(None, InProcess(Threads(2))) as runtime:
    list(runtime.map(work, 1, [1, 1]))
    payloads, workers, marks = zip(*runtime.map(work, 7, sizes))
assert list(payloads) == [random.Random(size).randbytes(size) for size in sizes]
assert workers[:16].count(workers[0]) <= 2, "the other worker should have gone on while the first was slow"
assert set(marks) == {"yes"}
print("done")
"""


def test_results_of_any_size_come_back_in_order_under_a_sites_runtime_environment(tmp_path):
    (tmp_path / "site_hook.py").write_text(SITE)
    environment = marked(RAY_RUNTIME_ENV_HOOK="site_hook.add", PYTHONPATH=str(tmp_path))
    command = [sys.executable, "-c", SPREAD_WORK]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=100)
    assert done.stdout == "done\n", done.stderr
    assert survivors(environment["LQS_TEST_MARK"]) == []


def test_many_groups_move_to_a_private_ray_midway(monkeypatch):
    data, here, usual = shops([40] * 60), [], Recipe.fit
    expected = fit_groups(data, estimator="mm").table
    monkeypatch.setattr("lqs_scale.groups.fitting._RAY_FROM_SECONDS", 0)
    # Only this process is slowed, so that the groups outlast Ray's start.
    monkeypatch.setattr(Recipe, "fit", lambda *all: here.append(time.sleep(1)) or usual(*all))
    assert fit_groups(data, estimator="mm", ray="auto", threads=2).table.equals(expected)
    assert 2 < len(here) < 60


def test_ray_exchanges_the_groups_and_one_that_kills_its_worker_stops_no_other(tmp_path, monkeypatch, small_memory):
    """The first group is too large for a worker, and the second, which has no complete row, too."""
    data = shops([20_000, 5000, 700, *[40] * 10, 41, *[40] * 9], pa.array([*range(22), None]))
    data = data.set_column(3, "y", [np.where(np.array(data["shop"]) == 1, np.nan, data["y"])])
    pq.write_table(data, path := tmp_path / "data.parquet", row_group_size=3000)
    monkeypatch.setattr("lqs_scale.groups.fitting._TASKS", 5)
    monkeypatch.setattr("lqs_scale.data.grouping.partition.BUCKET_VALUES", 1500)
    expected = fit_groups(path, estimator="mm").table
    with monkeypatch.context() as patch:
        patch.setattr("lqs_scale.groups.fitting.Recipe", Deadly)
        patch.setattr("lqs_scale.data.grouping.shuffle.PARTITION_VALUES", 12_000)
        patch.setattr("lqs_scale.data.grouping.partition._ExternalSort", None)
        found = fit_groups(path, estimator="mm", ray="local", threads=2, checkpoint=tmp_path / "saved").table
    others = [group for group in range(23) if group != 13]
    assert "kept killing its worker" in found["error"][13].as_py()
    assert found.take(others).to_pylist() == expected.take(others).to_pylist()
    assert fit_groups(path, estimator="mm", checkpoint=tmp_path / "saved").table.equals(expected)


@pytest.mark.parametrize("fault", ["raise OSError('no sockets')", "import os; os._exit(9)"])
def test_a_ray_that_dies_while_starting_leaves_its_work_to_threads(fault, tmp_path, monkeypatch, small_memory):
    (tmp_path / "ray.py").write_text(fault)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "ray", raising=False)
    pq.write_table(shops([5000, 5000]), path := tmp_path / "data.parquet", row_group_size=2000)
    settings = {"clusters": [10], "node_limit": 1}
    for data in (path, pq.read_table(path)):
        found = samples.fit(data, ray="local", **settings)
        assert found.coefficients == samples.fit(data, **settings).coefficients
        assert sum("Ray did not start" in warning for warning in found.warnings) == 1
    assert fit_groups(path, estimator="mm", ray="local").table.equals(fit_groups(path, estimator="mm").table)
