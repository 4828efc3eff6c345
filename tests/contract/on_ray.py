"""The child process of `test_ray.py`. It joins the cluster, and makes each fit without it and on it."""

import pickle
import sys
import time
from pathlib import Path

import pytest
import ray

from tests.contract.designs import written
from tests.contract.fitting import results_of


def wait_for_a_free_cpu():
    """A fit that finds the cluster full works in its own process, and would then test nothing.

    The last fit's actor may still hold the CPU, and the head learns of changes late. So it is asked several times.
    """
    times_free = 0
    while times_free < 3:
        time.sleep(0.1)
        times_free = times_free + 1 if ray.available_resources().get("CPU", 0) >= 1 else 0


def main(address, folder):
    patch = pytest.MonkeyPatch()
    patch.setattr("lqs_scale.passes.sampling.sample_size", lambda p: 4000)
    patch.setattr("lqs_scale.panels.reading.MOST_VALUES_IN_MEMORY", 0)
    ray.init(address=address)
    results = {}
    for estimator, design in pickle.loads((folder / "jobs").read_bytes()).items():
        path = written(design, folder)
        in_one_process = results_of(estimator, design, path, ray="off")
        wait_for_a_free_cpu()
        results[estimator] = in_one_process, results_of(estimator, design, path)
    for estimator, design in pickle.loads((folder / "bootstraps").read_bytes()).items():
        in_one_process = results_of(estimator, design, bootstrap=120, ray="off")
        wait_for_a_free_cpu()
        results[estimator, "bootstrap"] = in_one_process, results_of(estimator, design, bootstrap=120)
    (folder / "results").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
