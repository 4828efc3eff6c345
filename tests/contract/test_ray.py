"""Fit on Ray, and the fit is the same as in one process.

One cluster serves all the fits. They run in a child process, because a process that joins Ray stays changed by it.
"""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from lqs_scale.estimators.registry import ESTIMATORS
from tests.contract import designs
from tests.contract.cases import meets
from tests.contract.comparing import EXACTLY, assert_same
from tests.contract.estimators import STAND_INS_ON_RAY
from tests.contract.fitting import read
from tests.runtime.cluster import LocalCluster

pytestmark = pytest.mark.xdist_group("contract_on_ray")
ROOT = Path(__file__).parents[2]
TRIED = [estimator for estimator in ESTIMATORS if estimator not in STAND_INS_ON_RAY]
BOOTSTRAPPED = {"mm": designs.FIRMS, "quantile": designs.TREATMENT}


def design_for(estimator):
    """Each fit starts an actor, which takes seconds. So an estimator gets one design: the first that it can fit."""
    candidates = designs.FIRMS, designs.LARGE, designs.FEW_ROWS_IN_GROUPS
    return next(design for design in candidates if meets(estimator, design))


@pytest.fixture(scope="module")
def cluster():
    # Ray puts sockets in this folder, so its path must be short.
    with tempfile.TemporaryDirectory(prefix="lqs", dir="/tmp", ignore_cleanup_errors=True) as folder:
        cluster = LocalCluster(folder)
        try:
            cluster.start_head("--include-dashboard=false")
            cluster.add_worker()
            yield cluster
        finally:
            cluster.close()


@pytest.fixture(scope="module")
def results(cluster, tmp_path_factory):
    """For each estimator, its results in one process and on Ray."""
    folder = tmp_path_factory.mktemp("on_ray")
    jobs = {estimator: design_for(estimator) for estimator in TRIED}
    (folder / "jobs").write_bytes(pickle.dumps(jobs))
    (folder / "bootstraps").write_bytes(pickle.dumps(BOOTSTRAPPED))
    command = [sys.executable, "-m", "tests.contract.on_ray", cluster.address, folder]
    done = subprocess.run(command, capture_output=True, text=True, env=cluster.environment, cwd=ROOT, timeout=280)
    assert done.returncode == 0, done.stderr
    return pickle.loads((folder / "results").read_bytes())


@pytest.mark.parametrize("estimator", TRIED)
def test_on_ray(estimator, results):
    design = design_for(estimator)
    in_one_process, on_ray = results[estimator]
    assert_same(read(on_ray, design), read(in_one_process, design), design, EXACTLY)


@pytest.mark.parametrize("estimator", BOOTSTRAPPED)
def test_a_bootstrap_makes_the_same_draws_on_ray(estimator, results):
    in_one_process, on_ray = (found[None].quoted for found in results[estimator, "bootstrap"])
    assert on_ray.draws == 120
    assert on_ray.standard_errors == pytest.approx(in_one_process.standard_errors, rel=1e-9)
