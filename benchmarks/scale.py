"""The default command on up to 10⁸ rows × 10 features, against a plain scan and a plain Ray Data copy.

Needs about 20 GB of free disk, and deletes what it writes.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from common import chosen, command, header, row, run, timed

from lqs_scale.data.synthetic import Family

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.runtime.cluster import LocalCluster

RAY_COPY = """
import sys
from lqs_scale.runtime.connection import private_ray
with private_ray(None):
    import ray.data
    ray.data.read_parquet(sys.argv[1]).write_parquet(sys.argv[2])
"""
TIMED_PASSES = """
import sys, time, lqs_scale
from lqs_scale.flow.passes import Passes
spent, plain = [], Passes._run
def timed(self, jobs):
    began = time.perf_counter()
    tallies = plain(self, jobs)
    spent.append(time.perf_counter() - began)
    return tallies
Passes._run = timed
import ray; ray.init(address=sys.argv[2], log_to_driver=False)
lqs_scale.fit(sys.argv[1], method="search")
spent.clear()
lqs_scale.fit(sys.argv[1], node_limit=1)
print(*spent)
"""


def write(folder, n, outliers_first):
    """Files of up to five million rows. Returns the true coefficients' objective."""
    folder.mkdir()
    sizes, writer = [], None
    for k, (table, _) in enumerate(Family(n, 10, outliers_first=outliers_first).chunks()):
        if k % 20 == 0:
            writer and writer.close()
            writer = pq.ParquetWriter(folder / f"part-{k // 20:03d}.parquet", table.schema, use_dictionary=False)
        writer.write_table(table)
        *xs, y = (column.to_numpy() for column in table.columns)
        sizes.append(np.abs(y - sum(xs)))
    writer.close()
    run(["sync"])
    return np.partition(np.concatenate(sizes), (n + 12) // 2 - 1)[(n + 12) // 2 - 1]


def scan_seconds(folder):
    return min(timed(lambda: sum(batch.num_rows for batch in ds.dataset(folder).to_batches()))[1] for _ in range(3))


def watched(arguments):
    """A command's output and time, and the peak resident MB of the driver and of any Ray worker."""
    began, peaks = time.perf_counter(), [0, 0]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        driver = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.Error, OSError, StopIteration):
                for one in [driver, *(child for child in driver.children(True) if child.name().startswith("ray::"))]:
                    lines = Path(f"/proc/{one.pid}/status").read_text().splitlines()
                    peak = int(next(line for line in lines if line.startswith("VmHWM")).split()[1]) / 1000
                    peaks[one is not driver] = max(peaks[one is not driver], peak)
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
        assert process.returncode == 0
        return process.stdout.read(), time.perf_counter() - began, peaks


def fit_and_score(given):
    with tempfile.TemporaryDirectory(dir=given.folder) as scratch:
        data, model, out = (Path(scratch, name) for name in ("data", "model.json", "out"))
        write(data, 10**5, False)
        fixed = np.median([watched(command("fit", data))[1] for _ in range(3)])
        print(f"\nFixed cost, on 10⁵ rows: {fixed:.1f} s")
        titles = [
            "objective / true β's",
            "passes",
            "fit, s",
            "scan, s",
            "(fit − fixed) / scan",
            "driver, MB",
            "worker, MB",
        ]
        header("rows", "order", *titles, "score, s", "score / Ray Data copy")
        for n in given.rows:
            for outliers_first in (False, True):
                shutil.rmtree(data)
                truth, scan = write(data, n, outliers_first), scan_seconds(data)
                output, seconds, peaks = watched(command("fit", data, "--json", "--out", model))
                found, copies = json.loads(output), []
                for copy in (command("score", model, data, "--out", out), [sys.executable, "-c", RAY_COPY, data, out]):
                    if not (given.no_score or outliers_first):
                        copies.append(timed(run, copy)[1])
                        shutil.rmtree(out)
                fit = f"{found['objective'] / truth:.6f}", found["passes"], seconds, scan, (seconds - fixed) / scan
                score = (copies[0], copies[0] / copies[1]) if copies else ("-", "-")
                row(f"{n:.0e}", "outliers first" if outliers_first else "shuffled", *fit, *map(round, peaks), *score)


def nodes(given):
    """Each worker node is pinned to one core."""
    header("one-CPU nodes", "seconds in each pass over 3·10⁷ rows", "all", "speed-up")
    with tempfile.TemporaryDirectory(dir=given.folder) as scratch, tempfile.TemporaryDirectory(dir="/tmp") as home:
        write(Path(scratch, "data"), 3 * 10**7, False)
        cluster, totals = LocalCluster(home), []
        try:
            cluster.start_head()
            for core in psutil.Process().cpu_affinity()[:2]:
                node = cluster.add_worker()
                for process in [node, *node.children(True)]:
                    run(["taskset", "--all-tasks", "--cpu-list", "--pid", str(core), str(process.pid)])
                program = [sys.executable, "-c", TIMED_PASSES, Path(scratch, "data"), cluster.address]
                spent = [float(word) for word in run(program, env=cluster.environment).split()]
                totals.append(sum(spent))
                row(len(totals), ", ".join(f"{one:.1f}" for one in spent), totals[-1], totals[0] / totals[-1])
        finally:
            cluster.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=lambda text: [int(float(n)) for n in text.split(",")], default="1e6,1e7,1e8")
    parser.add_argument("--folder", help="where to put the data")
    parser.add_argument("--no-score", action="store_true")
    chosen(parser, {"fit": fit_and_score, "nodes": nodes})
