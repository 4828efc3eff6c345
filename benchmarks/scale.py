"""The default command on up to 10⁸ rows × 10 features, against a plain scan and another checkout.

Needs about 20 GB of free disk and ten minutes, and deletes what it writes.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from common import chosen, command, header, row, run, timed, watched

from lqs_scale.data.synthetic import Family

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.runtime.cluster import LocalCluster

TIMED_PASSES = """
import sys, time, lqs_scale
from lqs_scale.passes.reader import Reader
spent, plain = [], Reader.run
def timed(*arguments, **settings):
    began = time.perf_counter()
    tallies = plain(*arguments, **settings)
    spent.append(time.perf_counter() - began)
    return tallies
Reader.run = timed
lqs_scale.fit(sys.argv[1], node_limit=1, ray=sys.argv[2])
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


def spread(values):
    """The median, and its 95% bootstrap interval."""
    medians = np.median(np.random.default_rng(0).choice(values, (10_000, len(values))), axis=1)
    return "{:.3g} ({:.3g} to {:.3g})".format(np.median(values), *np.quantile(medians, [0.025, 0.975]))


def fit_and_score(given):
    """Each turn has its own seed, and the two checkouts swap places, because the machine's speed drifts."""
    titles = "objective / true β's", "passes", "fit, s", "fit / scan", "fit / baseline's", "baseline's passes"
    header("rows", *titles, "driver, MB", "worker, MB", "score / fit")
    checkouts = [Path(__file__).parents[1], *filter(None, [given.baseline])]
    for n in given.rows:
        with tempfile.TemporaryDirectory(dir=given.folder) as scratch:
            data, model, out = (Path(scratch, name) for name in ("data", "model.json", "out"))
            truth, runs = write(data, n, given.outliers_first), {checkout: [] for checkout in checkouts}
            # The first turn compiles, and is left out.
            for seed in range(given.repeats + 1):
                for checkout in checkouts[:: (-1) ** seed]:
                    rows = data if seed else data / "part-000.parquet"
                    output, seconds, peaks = watched(command("fit", rows, "--json", "--seed", seed), checkout)
                    found = json.loads(output)
                    runs[checkout] += [(found["objective"], found["passes"], seconds, *peaks)] * (seed > 0)
            model.write_bytes(output)
            objective, passes, seconds, *peaks = np.array(runs[checkouts[0]]).T
            _, old_passes, old_seconds, *_ = np.array(runs[checkouts[-1]]).T
            median, scan = np.median(seconds), scan_seconds(data)
            score = "-" if given.no_score else timed(run, command("score", model, data, "--out", out))[1] / median
            figures = f"{max(objective) / truth:.6f}", int(max(passes)), median, median / scan
            old = (spread(seconds / old_seconds), int(max(old_passes))) if given.baseline else ("-", "-")
            row(f"{n:.0e}", *figures, *old, *(round(max(mb)) for mb in peaks), score)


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
        spent = np.array([[passes_on(cores[:count], data) for count in (1, 2)] for _ in range(given.repeats)])
    header("one-CPU nodes", f"seconds in each pass over {n:.0e} rows", "all", "speed-up")
    for k, totals in enumerate(spent.sum(axis=2).T):
        each = ", ".join(f"{one:.1f}" for one in np.median(spent[:, k], axis=0))
        row(k + 1, each, np.median(totals), spread(spent[:, 0].sum(axis=1) / totals) if k else 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=lambda text: [int(float(n)) for n in text.split(",")], default="1e6,1e7,1e8")
    parser.add_argument("--folder", help="where to put the data")
    parser.add_argument("--repeats", type=int, default=3, help="turns")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, to take turns with")
    parser.add_argument("--outliers-first", action="store_true")
    parser.add_argument("--no-score", action="store_true")
    chosen(parser, {"fit": fit_and_score, "nodes": nodes})
