"""Jobs on a cluster of separate hosts, undisturbed and while its parts fail. `make test-cluster` runs these."""

import tempfile
import time
from itertools import count

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lqs_scale
from tests.hosts.deployment import BUCKET, Cluster, Store
from tests.hosts.network import Network, wait_until

pytestmark = pytest.mark.timeout(1200)
ROWS = 6_000_000
FILES = 6
FORMULA = "y ~ x1 + x2 + x3"
JOBS = {
    "fit": ["fit", "DATA", "--formula", FORMULA, "--clusters", "20,50", "--node-limit", "5"],
    "groups": ["fit", "DATA", "--formula", FORMULA, "--by", "shop", "--estimator", "huber"],
    "panel": ["fit", "DATA", "--formula", f"{FORMULA} | firm + year"],
    "score": ["score", f"s3://{BUCKET}/model.json", "DATA"],
}
BYTES_OF_A_NODE_AT_WORK = 12e6
"""By then it has finished some tasks, and holds their rows."""
OUTPUTS = count()


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x = random.normal(size=(3, ROWS))
    y = x.sum(axis=0) + random.normal(size=ROWS) + 20 * (random.random(ROWS) < 0.1)
    keys = {name: random.integers(0, size, ROWS) for name, size in {"shop": 400, "firm": 50_000, "year": 10}.items()}
    return pa.table({"x1": x[0], "x2": x[1], "x3": x[2], "y": y, **keys})


@pytest.fixture(scope="module")
def network():
    # Ray's sockets lie under it, and their paths must be short.
    with tempfile.TemporaryDirectory(prefix="lqs", dir="/tmp", ignore_cleanup_errors=True) as folder:
        yield Network(folder)


@pytest.fixture(scope="module")
def store(network, data):
    store = Store(network)
    size = ROWS // FILES
    for number in range(FILES):
        path = f"{BUCKET}/data/{number}.parquet"
        part = data.slice(number * size, size)
        pq.write_table(part, path, filesystem=store.filesystem, row_group_size=100_000, use_dictionary=False)
    with store.filesystem.open_output_stream(f"{BUCKET}/model.json") as stream:
        stream.write(lqs_scale.fit(data[:5000], formula=FORMULA, estimator="mm").to_json().encode())
    with pytest.MonkeyPatch.context() as patch:
        for name, value in store.variables.items():
            patch.setenv(name, value)
        yield store


@pytest.fixture(scope="module")
def running(network, store):
    return Cluster(network, store)


@pytest.fixture
def cluster(running):
    while len(running.workers) < 2:
        running.add_worker()
    return running


def result_of(job, cluster, store, fault=None):
    """What the job writes. The fault strikes once the first worker is well into it."""
    out = f"{BUCKET}/out-{next(OUTPUTS)}"
    arguments = [f"s3://{BUCKET}/data" if word == "DATA" else word for word in JOBS[job]]
    victim = cluster.workers[0]
    enough = victim.bytes_received + BYTES_OF_A_NODE_AT_WORK
    submitted = cluster.submit(*arguments, "--out", f"s3://{out}")
    if fault:
        wait_until(lambda: victim.bytes_received > enough or not submitted.is_running, "the worker is at work")
        assert submitted.is_running, submitted.finish()
        fault(cluster, store, victim)
    assert "shipped" not in submitted.finish()
    if job == "score":
        scores = pq.read_table(out, filesystem=store.filesystem)
        store.filesystem.delete_dir(out)
        return scores
    model = lqs_scale.load(f"s3://{out}")
    return model.table if job == "groups" else (model.coefficients, model.objective, model.tidy().to_dict())


@pytest.fixture(scope="module")
def undisturbed():
    return {}


@pytest.fixture
def expected(job, cluster, store, undisturbed):
    if job not in undisturbed:
        undisturbed[job] = result_of(job, cluster, store)
    return undisturbed[job]


def test_a_fit_reads_the_store_once_and_leaves_no_cache(cluster, store, data, undisturbed):
    sent = store.host.bytes_sent
    received = [worker.bytes_received for worker in cluster.workers]
    undisturbed["fit"] = result_of("fit", cluster, store)
    share = (store.host.bytes_sent - sent) / data.select(["x1", "x2", "x3", "y"]).nbytes
    print(f"The store sent {share:.3f} times the bytes of the model's columns.")
    assert share < 1.15
    assert all(one.bytes_received > before + 10e6 for one, before in zip(cluster.workers, received, strict=True))
    hosts = [cluster.head, *cluster.workers]
    wait_until(lambda: not any(any(one.folder.glob("tmp/lqs-scale-cache-*")) for one in hosts), "the caches are gone")


@pytest.mark.parametrize("job", JOBS)
def test_a_job_gives_what_one_process_does(job, expected, data):
    if job == "score":
        assert expected.select(data.column_names).equals(data)
        predictions = lqs_scale.load(f"s3://{BUCKET}/model.json").predict(data)
        np.testing.assert_allclose(expected["prediction"], predictions, atol=1e-12)
    elif job == "groups":
        here = lqs_scale.fit_groups(data, "shop", formula=FORMULA, estimator="huber").table
        np.testing.assert_allclose(expected["coef_x1"], here["coef_x1"], rtol=1e-9)
    else:
        here = lqs_scale.fit(data, formula=JOBS[job][3], estimator="mm").tidy()
        for term, row in here.iterrows():
            assert expected[2]["estimate"][term] == pytest.approx(row.estimate, abs=0.1 * row.standard_error)


def kill_a_worker(cluster, store, victim):
    cluster.remove(victim)


def cut_a_worker_off_for_a_minute(cluster, store, victim):
    victim.unplug()
    time.sleep(60)
    victim.plug_in()


def add_a_worker(cluster, store, victim):
    cluster.add_worker()


def restart_the_store(cluster, store, victim):
    store.restart()


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("fault", [kill_a_worker, cut_a_worker_off_for_a_minute, add_a_worker, restart_the_store])
def test_a_fault_changes_no_result(fault, job, cluster, store, expected):
    victim = cluster.workers[0]
    try:
        assert result_of(job, cluster, store, fault) == expected
    finally:
        # The head has given up on a node that was cut off, and the next test begins with two workers.
        if fault is not restart_the_store:
            cluster.remove(victim)
