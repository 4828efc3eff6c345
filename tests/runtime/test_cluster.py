import json
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable

import lqs_scale
from tests import samples
from tests.groups.shops import fit_groups, shops
from tests.panels.tables import FORMULA, panel
from tests.runtime.cluster import LocalCluster

pytestmark = pytest.mark.xdist_group("cluster")
ROOT = Path(__file__).parents[2]
PORTFOLIO = ["--clusters", "20,50", "--node-limit", "10"]


@pytest.fixture(scope="module")
def running():
    with tempfile.TemporaryDirectory(prefix="lqs", dir="/tmp", ignore_cleanup_errors=True) as folder:
        cluster = LocalCluster(folder)
        try:
            cluster.start_head()
            yield cluster
        finally:
            cluster.close()


@pytest.fixture
def cluster(running):
    while len(running.nodes) < 3:
        running.add_worker()
    return running


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """More rows than the driver holds, and the fit that one process makes of them."""
    folder = tmp_path_factory.mktemp("large")
    data = samples.synthetic(1_500_000, 6)[0]
    data = data.append_column("id", pa.array(np.arange(len(data))).cast(pa.string()))
    pq.write_table(data, folder / "data.parquet", row_group_size=125_000, use_dictionary=False)
    result = samples.fit(folder / "data.parquet", clusters=[20, 50], node_limit=10)
    result.save(folder / "model.json")
    return folder / "data.parquet", result


def run_on(cluster, *arguments, sabotage=None):
    """`sabotage` is tried until it says that it struck."""
    command = samples.command(*arguments, "--ray", cluster.address)
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=cluster.environment
    ) as process:
        try:
            while sabotage and not sabotage():
                assert process.poll() is None, "the command ended before anything could be killed"
                time.sleep(0.03)
            out, err = process.communicate(timeout=250)
        finally:
            process.kill()
    return process.returncode, out, err


def kill_a_node_running(cluster, title):
    def strike():
        for node, _ in cluster.busy(title):
            if not cluster.serves_a_driver(node):
                cluster.kill(node)
                return True
        return False

    return strike


def assert_same_fit(outcome, expected):
    status, out, err = outcome
    assert status == 0, err
    found = json.loads(out)
    assert (found["coefficients"], found["objective"]) == (expected.coefficients, expected.objective)
    assert [c["objective"] for c in found["candidates"]] == [c.objective for c in expected.candidates]
    assert found["inference"]["scale"] == expected.inference.scale
    assert found["passes"] <= 6


def test_several_nodes_give_the_answer_of_one_process(cluster, large):
    assert_same_fit(run_on(cluster, "fit", large[0], *PORTFOLIO, "--json"), large[1])


def test_a_solver_actor_killed_mid_solve(cluster, large):
    def strike():
        return any(actor.kill() is None for _, actor in cluster.busy("SolverActor.solve")[:1])

    assert_same_fit(run_on(cluster, "fit", large[0], *PORTFOLIO, "--json", sabotage=strike), large[1])


@pytest.mark.parametrize("after", ["SolverActor", "SolverActor.solve"], ids=["before the portfolio", "after it"])
def test_a_node_killed_mid_pass(cluster, large, after):
    kill, seen = kill_a_node_running(cluster, "SolverActor.task"), []

    def strike():
        seen[:] = seen or cluster.busy(after)
        return seen and kill()

    assert_same_fit(run_on(cluster, "fit", large[0], *PORTFOLIO, "--json", sabotage=strike), large[1])


def test_a_node_killed_mid_score(cluster, large, tmp_path):
    path, result = large
    kill = kill_a_node_running(cluster, "SolverActor.task")

    def strike():
        return any(tmp_path.glob(".lqs-scale-*/new/_part-*")) and kill()

    status, _, err = run_on(
        cluster, "score", path.with_name("model.json"), path, "--out", tmp_path / "out", sabotage=strike
    )
    assert status == 0, err
    lqs_scale.score(result, path, tmp_path / "expected")
    assert pq.read_table(tmp_path / "out").equals(pq.read_table(tmp_path / "expected"))
    assert pq.read_table(tmp_path / "out")["id"].equals(pq.read_table(path)["id"])


def test_a_node_killed_with_the_rows_of_some_groups_changes_nothing(cluster, tmp_path):
    pq.write_table(shops([2500] * 120), path := tmp_path / "data.parquet", row_group_size=50_000)
    kill = kill_a_node_running(cluster, "SolverActor.task")

    def strike():
        begun = any((tmp_path / "saved").glob("*-groups-*"))
        return begun and kill()

    flags = ["--by", "shop", "--estimator", "mm", "--checkpoint", tmp_path / "saved", "--out", tmp_path / "out"]
    status, _, err = run_on(cluster, "fit", path, *flags, sabotage=strike)
    assert status == 0, err
    assert lqs_scale.load(tmp_path / "out").table.equals(fit_groups(path, estimator="mm").table)


def test_partitions_a_delta_table_and_an_evaluation_on_ray(cluster, large, tmp_path):
    model = large[0].with_name("model.json")
    data = pq.read_table(large[0])[:300_000]
    data = data.append_column("day", [np.arange(len(data)) % 3])
    pq.write_table(data, tmp_path / "days.parquet", row_group_size=100_000)
    flags = ["--where", "x2 > 0", "--partition-by", "day", "--only-outliers", "--format", "delta"]
    status, _, err = run_on(cluster, "score", model, tmp_path / "days.parquet", "--out", tmp_path / "t", *flags)
    assert status == 0, err
    is_wanted = large[1].augment(data, use="lqs").is_outlier.to_numpy() & (data["x2"].to_numpy() > 0)
    assert sorted(DeltaTable(tmp_path / "t").to_pyarrow_table()["id"].to_pylist()) == sorted(
        data["id"].filter(is_wanted).to_pylist()
    )
    found = json.loads(run_on(cluster, "evaluate", model, tmp_path / "days.parquet", "--by", "day", "--json")[1])
    assert found["all"] == lqs_scale.evaluate(model, data).attrs["all"]


def test_scoring_on_ray_keeps_other_columns_as_they_are(cluster, tmp_path):
    samples.fit(samples.synthetic(100, 2)[0]).save(tmp_path / "model.json")
    pq.write_table(carried := samples.awkward_columns(), tmp_path / "a.parquet")
    status, _, err = run_on(
        cluster, "score", tmp_path / "model.json", tmp_path / "a.parquet", "--out", tmp_path / "out"
    )
    assert status == 0, err
    assert pq.read_table(tmp_path / "out").select(carried.column_names).equals(carried)


def test_the_exact_search_spreads_over_ray_workers(cluster, tmp_path):
    data = samples.synthetic(50, 10, outliers=0.5)[0]
    pq.write_table(data, tmp_path / "data.parquet")
    seen = lambda: cluster.busy("SolverActor.task")  # noqa: E731
    flags = ["--method", "exact", "--q", "30", "--no-intercept", "--json"]
    found = json.loads(run_on(cluster, "fit", tmp_path / "data.parquet", *flags, sabotage=seen)[1])
    assert found["status"] == "optimal"
    assert found["objective"] == pytest.approx(samples.fit(data, method="exact", q=30, intercept=False).objective)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_path_that_workers_cannot_see(cluster, large):
    """/proc/self/cwd is this folder for the driver, and another one for the workers."""
    command = samples.command("fit", "/proc/self/cwd/data.parquet", "--ray", cluster.address)
    done = subprocess.run(command, capture_output=True, text=True, env=cluster.environment, cwd=large[0].parent)
    assert done.returncode == 1
    assert "use shared storage" in done.stderr and "Traceback" not in done.stderr


DATASETS = """
import sys, ray, lqs_scale, pyarrow as pa
ray.init(address=sys.argv[1])
result = lqs_scale.fit(ray.data.read_parquet(sys.argv[2]), method="search")
xs = [[0, 1, 2, 4], [0.5, 1, 2.5, 4]]
blocks = [pa.table({"k": [k] * 4, "x": x, "y": [2 * one for one in x]}) for k, x in enumerate(xs)]
groups = lqs_scale.fit_groups(ray.data.from_arrow(blocks), "k", "y", ["x"], estimator="ls")
print(result.n, result.objective, groups[1].coefficients["x"], ray.is_initialized())
"""


def test_ray_datasets_on_a_ray_that_is_already_initialised(cluster, large):
    """The second has whole numbers in one block and fractions in the other."""
    arguments = [sys.executable, "-c", DATASETS, cluster.address, large[0]]
    done = subprocess.run(arguments, capture_output=True, text=True, env=cluster.environment, timeout=250)
    assert done.returncode == 0, done.stderr
    n, objective, slope, still_up = done.stdout.split()[-4:]
    assert (int(n), float(objective), still_up) == (large[1].n, pytest.approx(large[1].objective, rel=1e-3), "True")
    assert float(slope) == pytest.approx(2)


LOSING_BLOCKS = """
import sys, ray, lqs_scale
ray.init(address=sys.argv[1])
print(lqs_scale.fit(ray.data.read_parquet(sys.argv[2], override_num_blocks=12), estimator="mm").n)
"""


def test_the_actors_leave_ray_data_a_cpu_to_make_lost_blocks_again(cluster, large):
    arguments = [sys.executable, "-c", LOSING_BLOCKS, cluster.address, large[0]]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=cluster.environment) as process:
        try:
            while not cluster.busy("SolverActor"):
                assert process.poll() is None
                time.sleep(0.03)
            cluster.kill(cluster.nodes[-1])
            assert process.communicate(timeout=200)[0].split()[-1] == str(large[1].n)
        finally:
            process.kill()


IN_TASKS = """
import sys, ray, lqs_scale
from lqs_scale.data.synthetic import Family

@ray.remote(num_cpus=1)
class Holder:
    def fit(self):
        return lqs_scale.fit(Family(2000, 5).table(), clusters=[10], node_limit=1).objective

ray.init(address=sys.argv[1])
holders = [Holder.remote() for _ in range(2)]
print(*ray.get([holder.fit.remote() for holder in holders]))
"""


def test_a_fit_does_not_hang_when_its_callers_hold_every_cpu(cluster):
    arguments = [sys.executable, "-c", IN_TASKS, cluster.address]
    done = subprocess.run(arguments, capture_output=True, text=True, env=cluster.environment, timeout=200)
    expected = samples.fit(samples.synthetic(2000, 5)[0], clusters=[10], node_limit=1).objective
    assert [float(word) for word in done.stdout.split()[-2:]] == [expected] * 2, done.stderr


def submit_to(cluster, *arguments, **variables):
    command = [sys.executable, ROOT / "jobs/submit.py", "--address", f"http://127.0.0.1:{cluster.dashboard}"]
    environment = cluster.environment | variables
    return subprocess.run([*command, *arguments], capture_output=True, text=True, env=environment, timeout=280)


def test_jobs_are_submitted_followed_and_report_their_status(cluster, tmp_path):
    submit = partial(submit_to, cluster)
    data, model = tmp_path / "it's $data; here.parquet", tmp_path / "model.json"
    pq.write_table(samples.synthetic(2000, 5)[0], data)
    done = submit("fit", data, "--clusters", "10", "--no-polish", "--out", model)
    assert done.returncode == 0 and "candidates" in done.stdout, done.stdout + done.stderr
    assert lqs_scale.load(model).coefficients == samples.fit(data, clusters=[10], polish=False).coefficients
    assert "shipped" not in done.stderr, "the nodes have this very package, and its compiled kernels"
    assert submit("score", model, data, "--out", tmp_path / "scores").returncode == 0
    assert pq.read_table(tmp_path / "scores").num_rows == 2000
    checked = ["score", model, data, "--out", tmp_path / "checked", "--max-outliers", "0.01"]
    assert submit(*checked).returncode == 3
    named = ["evaluate", model, data, "--json", "--submission-id", "night-1"]
    assert submit("--no-wait", *named).stdout == "night-1\n"
    joined = submit(*named)
    assert (joined.returncode, "Joined night-1" in joined.stderr, '"rows": 2000' in joined.stdout) == (0, True, True)
    assert "another command" in submit("--submission-id", "night-1", *checked).stderr
    assert "--formula" in submit("fit", "--help").stdout
    assert "deleted when it ends" in submit("fit", data, "--out", "model.json").stderr


def test_a_package_that_the_nodes_lack_is_shipped(cluster, tmp_path):
    """Scoring compiles nothing. The failure shows which code ran, and that its status comes back."""
    shutil.copytree(ROOT / "lqs_scale", tmp_path / "lqs_scale", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "lqs_scale/__init__.py").write_text(
        (ROOT / "lqs_scale/__init__.py").read_text() + "print('other code')\n"
    )
    done = submit_to(cluster, "score", "no-model", "no-data", "--out", tmp_path / "out", PYTHONPATH=str(tmp_path))
    assert (done.returncode, done.stderr.count("is shipped"), done.stdout.count("other code")) == (1, 1, 2)
    assert "no-model" in done.stdout


FIRST_PASS = """
import sys
from lqs_scale import Control
from lqs_scale.api.fits import run_fit
from lqs_scale.core.options import Options

control = Control(on_stage=lambda stage: stage.startswith("Pass 1 ") or sys.exit(stage))
run_fit(sys.argv[2], Options.of(ray=sys.argv[1], method="search"), control)
"""


def test_an_autoscaler_adds_workers_to_a_bare_head_for_the_first_pass(large, tmp_path):
    """The driver reads alone until they come, so the pass must be long. It is not waited for."""
    (data := tmp_path / "data").mkdir()
    for k in range(1000):
        (data / f"{k}.parquet").symlink_to(large[0])
    with tempfile.TemporaryDirectory(prefix="lqs", dir="/tmp", ignore_cleanup_errors=True) as folder:
        cluster, readers = LocalCluster(folder), set()
        try:
            cluster.start_autoscaling_head(workers=2)
            assert len(cluster.processes("raylet")) == 1
            arguments = [sys.executable, "-c", FIRST_PASS, cluster.address, data]
            with subprocess.Popen(arguments, env=cluster.environment) as fit:
                while len(readers) < 2 and fit.poll() is None:
                    for actor in cluster.processes("ray::SolverActor.task"):
                        readers |= {actor.ppid() for file in actor.open_files() if file.path.endswith(".parquet")}
                    time.sleep(0.1)
                fit.terminate()
            assert len(readers) == 2
        finally:
            cluster.close()


def test_a_panel_and_a_quantile_are_fitted_on_the_nodes_as_in_one_process(cluster, tmp_path):
    data = panel(firms=90_000, periods=10).sample(frac=1, random_state=0)
    data.to_parquet(tmp_path / "panel.parquet", row_group_size=150_000, index=False)
    for settings in ({"formula": FORMULA}, {"formula": "y ~ x1 + x2", "estimator": "quantile", "tau": 0.9}):
        flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
        status, _, err = run_on(cluster, "fit", tmp_path / "panel.parquet", *flags, "--out", tmp_path / "model.json")
        assert status == 0, err
        there, here = lqs_scale.load(tmp_path / "model.json").tidy(), samples.fit(data, **settings).tidy()
        assert (abs(there["estimate"] - here["estimate"]) < 0.1 * here["standard_error"]).all()
        assert there["standard_error"].to_numpy() == pytest.approx(here["standard_error"], rel=0.02)
