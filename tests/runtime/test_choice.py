"""Where work runs when the user does not say."""

import math

import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale import Control
from lqs_scale.core import cores
from lqs_scale.runtime import threads
from lqs_scale.runtime.choice import cluster_address
from tests import samples


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/pod/app", {"pod/cpu.max": "200000 100000", "pod/app/cpu.max": "400000 100000"}, 2),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("nonsense", {"cpu.max": ""}, math.inf),
    ],
)
def test_the_quota_of_a_container_is_read(membership, files, quota, tmp_path):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.cpu_quota(tmp_path, tmp_path / "own") == quota


def test_a_quota_limits_the_default_threads_alone(monkeypatch):
    monkeypatch.setattr(cores, "cpu_quota", lambda: 0.5)
    with threads.Threads() as default, threads.Threads(3) as asked:
        assert (default.count, asked.count) == (1, 3)


def test_a_dashboard_in_the_environment_is_passed_over(monkeypatch):
    notes = []
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:8265")
    assert cluster_address("auto", Control(on_note=notes.append)) is None
    assert "jobs/submit.py" in notes[0]
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:6379")
    assert cluster_address("auto", Control()) == "127.0.0.1:6379"


def test_scoring_on_one_machine_starts_no_ray(tmp_path, monkeypatch):
    monkeypatch.setattr("lqs_scale.runtime.on_ray.OnRay.start", None)
    data = samples.synthetic(100, 2)[0]
    pq.write_table(data, tmp_path / "data.parquet")
    assert lqs_scale.score(samples.fit(data), tmp_path / "data.parquet", tmp_path / "out", ray="auto").rows == 100


def test_a_worker_without_the_drivers_licence_uses_highs(monkeypatch):
    monkeypatch.setattr("lqs_scale.estimators.lqs.methods.choose_solver", lambda name: "gurobi")
    monkeypatch.setattr("lqs_scale.solvers.gurobi.has_full_licence", lambda: False)
    data = samples.synthetic(12, 2)[0]
    result = samples.fit(data, method="mip")
    assert {candidate.solver for candidate in result.candidates if candidate.source == "mip"} == {"highs"}
    assert result.bound_scope == "box"
    assert result.objective == pytest.approx(samples.fit(data, method="exact").objective, rel=1e-5)
