"""The default command on up to 10⁸ rows × 10 features, against a plain scan and a plain Ray Data copy.

Needs about 20 GB of free disk and an hour, and deletes what it writes.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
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
    with (
        subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process,
        ThreadPoolExecutor(1) as waiter,
    ):
        driver, ended = psutil.Process(process.pid), waiter.submit(process.communicate)
        while wait([ended], 0.25).not_done:
            with suppress(psutil.Error, OSError, StopIteration):
                for one in [driver, *(child for child in driver.children(True) if child.name().startswith("ray::"))]:
                    lines = Path(f"/proc/{one.pid}/status").read_text().splitlines()
                    peak = int(next(line for line in lines if line.startswith("VmHWM")).split()[1]) / 1000
                    peaks[one is not driver] = max(peaks[one is not driver], peak)
        assert process.returncode == 0
        return ended.result()[0], time.perf_counter() - began, peaks


def spread(values):
    """The median, and its 95% bootstrap interval."""
    medians = np.median(np.random.default_rng(0).choice(values, (10_000, len(values))), axis=1)
    return "{:.3g} ({:.3g} to {:.3g})".format(np.median(values), *np.quantile(medians, [0.025, 0.975]))


def score_ratio(model, data, out):
    times = []
    for copy in (command("score", model, data, "--out", out), [sys.executable, "-c", RAY_COPY, data, out]):
        times.append(timed(run, copy)[1])
        shutil.rmtree(out)
    return times[0], times[0] / times[1]


def take_turns(small, folders, model, turns):
    """Per folder and turn: the objective, the passes, three times and two peaks.

    Each fit runs next to the fixed cost, before and after it by turns, because the machine's speed drifts.
    Each turn has its own seed, because the solvers' time varies with it by more than a pass over 10⁷ rows takes.
    """
    rounds = {folder: [] for folder in folders}
    for seed in range(turns):
        scans = {folder: scan_seconds(folder) for folder in folders}
        order = [folders[0], small, *folders[1:]][:: (-1) ** seed]
        runs = {folder: watched(command("fit", folder, "--json", "--out", model, "--seed", seed)) for folder in order}
        for folder in folders:
            output, seconds, peaks = runs[folder]
            found = json.loads(output)
            rounds[folder].append((found["objective"], found["passes"], seconds, runs[small][1], scans[folder], *peaks))
    return rounds


def fit_and_score(given):
    titles = ["objective / true β's", "passes", "fit, s", "fixed, s", "scan, s", "(fit − fixed) / scan"]
    header("rows", "order", *titles, "driver, MB", "worker, MB", "score, s", "score / Ray Data copy")
    with tempfile.TemporaryDirectory(dir=given.folder) as scratch:
        small, model, out = (Path(scratch, name) for name in ("small", "model.json", "out"))
        shuffled, sorted_ = Path(scratch, "shuffled"), Path(scratch, "outliers first")
        write(small, 10**5, False)
        for n in given.rows:
            # Two of the largest would not both stay in the page cache.
            for folders in [[shuffled, sorted_]] if n < 10**8 else [[shuffled], [sorted_]]:
                truths = {folder: write(folder, n, folder == sorted_) for folder in folders}
                turns = given.repeats or (45 if n < 10**7 else 25 if n < 10**8 else 5)
                for folder, rounds in take_turns(small, folders, model, turns).items():
                    objective, passes, seconds, fixed, scan, *peaks = np.array(rounds).T
                    worst = f"{max(objective) / truths[folder]:.6f}", int(max(passes))
                    times = *map(np.median, (seconds, fixed, scan)), spread((seconds - fixed) / scan)
                    score = ("-", "-") if given.no_score or folder == sorted_ else score_ratio(model, folder, out)
                    row(f"{n:.0e}", folder.name, *worst, *times, *(round(max(mb)) for mb in peaks), *score)
                    shutil.rmtree(folder)


def passes_on(cores, data):
    """The seconds in each pass, on a new cluster with one worker node pinned to each core."""
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        cluster = LocalCluster(home)
        try:
            # A real head has a machine of its own. This one shares the nodes' cores, so it runs only what it must.
            cluster.start_head("--include-dashboard=false", "--include-log-monitor=false", "--no-monitor")
            for core in cores:
                node = cluster.add_worker()
                for process in [node, *node.children(True)]:
                    run(["taskset", "--all-tasks", "--cpu-list", "--pid", str(core), str(process.pid)])
            program = [sys.executable, "-c", TIMED_PASSES, data, cluster.address]
            return [float(word) for word in run(program, env=cluster.environment).split()]
        finally:
            cluster.close()


def nodes(given):
    n, cores = max(given.rows), psutil.Process().cpu_affinity()
    with tempfile.TemporaryDirectory(dir=given.folder) as scratch:
        write(data := Path(scratch, "data"), n, False)
        spent = np.array([[passes_on(cores[:count], data) for count in (1, 2)] for _ in range(given.repeats or 9)])
    header("one-CPU nodes", f"seconds in each pass over {n:.0e} rows", "all", "speed-up")
    for k, totals in enumerate(spent.sum(axis=2).T):
        each = ", ".join(f"{one:.1f}" for one in np.median(spent[:, k], axis=0))
        row(k + 1, each, np.median(totals), spread(spent[:, 0].sum(axis=1) / totals) if k else 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=lambda text: [int(float(n)) for n in text.split(",")], default="1e6,1e7,1e8")
    parser.add_argument("--folder", help="where to put the data")
    parser.add_argument(
        "--repeats", type=int, help="turns; by default 45, 25 and 5 for the three sizes, and 9 for nodes"
    )
    parser.add_argument("--no-score", action="store_true")
    chosen(parser, {"fit": fit_and_score, "nodes": nodes})
