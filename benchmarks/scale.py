"""Large data of 10 features: fits against a plain scan, scores against polars, and one node against two.

Needs about 25 GB of free disk and over an hour, and deletes what it writes.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from common import chosen, command, header, row, run, timed, watched
from groups import shops

from lqs_scale.data.synthetic import Family

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.runtime.cluster import LocalCluster

TIMED_PASSES = """
import sys, time, lqs_scale
from lqs_scale.passes.reader import Reader
spent, plain = [], Reader.run
def timed(*arguments, **settings):
    began = time.perf_counter()
    accumulators = plain(*arguments, **settings)
    spent.append(time.perf_counter() - began)
    return accumulators
Reader.run = timed
lqs_scale.fit(sys.argv[1], node_limit=1, ray=sys.argv[2])
print(sum(spent))
"""
DRIVER_LOAD = """
import json, sys, psutil, lqs_scale
from unittest import mock
from lqs_scale.passes.reader import Reader
mock.patch("lqs_scale.data.formats.parquet_shard.shard_rows", lambda total: 1).start()
def used():
    own = psutil.Process()
    both = [own, *(child for child in own.children() if "lqs_scale.runtime.driver" in child.cmdline())]
    return sum(sum(one.cpu_times()[:2]) for one in both), sum(one.memory_info().rss for one in both)
passes, plain = [], Reader.run
def measured(reader, *arguments, **settings):
    reader.runtime.is_up()
    before = used()
    accumulators = plain(reader, *arguments, **settings)
    after = used()
    passes.append([len(reader.source.shards), after[0] - before[0], after[1] - before[1]])
    return accumulators
Reader.run = measured
lqs_scale.fit(sys.argv[1], node_limit=1, ray=sys.argv[2])
print(json.dumps(passes))
"""
POLARS = """
import json, sys, polars as pl
model = json.load(open(sys.argv[1]))
prediction = model["intercept"] + sum(slope * pl.col(name) for name, slope in model["coefficients"].items())
rows = pl.scan_parquet(sys.argv[2]).with_columns(prediction=prediction)
rows = rows.with_columns(residual=pl.col("y") - pl.col("prediction"))
rows = rows.with_columns(is_outlier=pl.col("residual").abs() > 2.5 * model["inference"]["scale"])
rows.sink_parquet(sys.argv[3], compression="snappy")
"""


@cache
def scratch(folder):
    return tempfile.TemporaryDirectory(dir=folder)


def place(given, name):
    return Path(scratch(given.folder).name, name)


def data_of(given, n):
    """A folder of files of up to five million rows, written when it is first asked for."""
    folder = place(given, f"{n}-rows")
    if not folder.exists():
        folder.mkdir()
        writer = None
        for k, (table, _) in enumerate(Family(n, 10, outliers_first=given.outliers_first).chunks()):
            if k % 20 == 0:
                writer and writer.close()
                writer = pq.ParquetWriter(folder / f"part-{k // 20:03d}.parquet", table.schema, use_dictionary=False)
            writer.write_table(table)
        writer.close()
        os.sync()
    return folder


def linked(given, files, times):
    """A folder that holds each of the files so many times, as hard links."""
    folder = Path(tempfile.mkdtemp(dir=scratch(given.folder).name))
    for k, file in enumerate(sorted(files) * times):
        os.link(file, folder / f"part-{k:05d}.parquet")
    return folder


def model_of(given, data):
    model = place(given, "model.json")
    run(command("fit", min(data.iterdir()), "--estimator", "mm", "--out", model))
    return model


def scan_seconds(folder):
    return min(timed(lambda: sum(batch.num_rows for batch in ds.dataset(folder).to_batches()))[1] for _ in range(3))


def spread(values):
    """The median and the range."""
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def one_fit(data, flags, checkout=None):
    """The objective, the passes, the seconds, and the peak MB of the driver and of any worker."""
    output, seconds, peaks = watched(command("fit", data, "--json", *flags), checkout)
    found = json.loads(output)
    return found["objective"], found["passes"], seconds, *peaks


def fits(given):
    """Each turn has its own seed and its own scan, because the machine's speed drifts."""
    against = ["time / baseline's", "its passes", "objective / its"] if given.baseline else []
    header("rows", "estimator", "passes", "s", "scans", "driver, MB", "worker, MB", *against)
    for n in given.rows:
        data = data_of(given, n)
        for estimator in ("lqs", "mm"):
            for checkout in [None, *filter(None, [given.baseline])]:
                one_fit(min(data.iterdir()), ["--estimator", estimator], checkout)  # It compiles.
            ours, theirs, scans = [], [], []
            for seed in range(given.repeats):
                flags = ["--estimator", estimator, "--seed", seed]
                scans.append(scan_seconds(data))
                ours.append(one_fit(data, flags))
                theirs += [one_fit(data, flags, given.baseline)] if given.baseline else []
            objective, passes, seconds, *peaks = np.array(ours).T
            figures = [int(max(passes)), np.median(seconds), spread(seconds / scans), *(round(max(mb)) for mb in peaks)]
            if given.baseline:
                old_objective, old_passes, old_seconds, *_ = np.array(theirs).T
                figures += [
                    spread(seconds / old_seconds),
                    int(max(old_passes)),
                    f"{max(objective / old_objective):.7f}",
                ]
            row(f"{n:.0e}", estimator, *figures)


def tenfold(given):
    """The largest data, and ten hard links to each of its files."""
    header("rows", "passes", "s", "time / the tenth's", "driver, MB", "worker, MB")
    n = max(given.rows)
    data = data_of(given, n)
    scan_seconds(data)
    before = one_fit(data, [])[2]
    _, passes, seconds, *peaks = one_fit(linked(given, data.iterdir(), 10), [])
    tenth = (before + one_fit(data, [])[2]) / 2
    row(f"{10 * n:.0e}", passes, seconds, seconds / tenth, *map(round, peaks))


def writing_seconds(arguments, out, flushed=False, **settings):
    """The output is deleted afterwards. With `flushed`, the time includes its way to the disk."""
    seconds = timed(run, arguments, **settings)[1]
    seconds += timed(os.sync)[1] if flushed else 0
    shutil.rmtree(out) if out.is_dir() else out.unlink()
    os.sync()
    return seconds


def scores(given):
    """`score` waits until its files are on the disk, and polars does not, so it is timed both ways."""
    header("rows", "s", "time / polars'", "time / polars' with a flush")
    n = max(given.rows)
    data, out = data_of(given, n), place(given, "out")
    model = model_of(given, data)
    polars = [sys.executable, "-c", POLARS, model, data, out]
    turns = [(command("score", model, data, "--out", out), False), (polars, False), (polars, True)]
    spent = [[writing_seconds(arguments, out, flushed) for arguments, flushed in turns] for _ in range(given.repeats)]
    ours, theirs, flushed = np.array(spent).T
    row(f"{n:.0e}", np.median(ours), spread(ours / theirs), spread(ours / flushed))


def grouped_data(given, groups, rows_each):
    """Shuffled rows of 10 features, of which the response needs two."""
    table = shops([rows_each] * groups, 0)
    for j in range(3, 11):
        table = table.append_column(f"x{j}", [np.random.default_rng(j).normal(size=len(table))])
    pq.write_table(table, path := place(given, f"{groups}-groups.parquet"), 250_000, use_dictionary=False)
    return path


def group_scores(given):
    header("groups", "rows", "s", "time / one model's")
    data, out = grouped_data(given, given.groups, 200), place(given, "out")
    many, one = place(given, "groups.parquet"), place(given, "one.json")
    flags = ["--target", "y", "--features", ",".join(f"x{j}" for j in range(1, 11)), "--estimator", "mm"]
    run(command("fit", data, *flags, "--by", "shop", "--out", many))
    run(command("fit", data, *flags, "--out", one))
    turns = [command("score", model, data, "--out", out) for model in (many, one)]
    ours, single = np.array([[writing_seconds(turn, out) for turn in turns] for _ in range(given.repeats)]).T
    row(given.groups, f"{200 * given.groups:.0e}", np.median(ours), spread(ours / single))


@contextmanager
def cluster_on(cores):
    """A new cluster with one worker node pinned to each core."""
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        cluster = LocalCluster(home)
        try:
            # A real head has a machine of its own. This one shares the nodes' cores, so it runs only what it must.
            cluster.start_head("--include-dashboard=false", "--include-log-monitor=false", "--no-monitor")
            for core in cores:
                node = cluster.add_worker()
                for process in [node, *node.children(True)]:
                    run(["taskset", "--all-tasks", "--cpu-list", "--pid", str(core), str(process.pid)])
            yield cluster
        finally:
            cluster.close()


def nodes(given):
    n, cores = max(given.rows), psutil.Process().cpu_affinity()
    data, out, groups = data_of(given, n), place(given, "out"), grouped_data(given, given.groups // 5, 500)
    model = model_of(given, data)

    def seconds(count):
        with cluster_on(cores[:count]) as cluster:
            on, settings = ["--ray", cluster.address, "--out", out], {"env": cluster.environment}
            scan_seconds(data)  # The last turn's output may have pushed the data out of the page cache.
            passes, whole = timed(run, [sys.executable, "-c", TIMED_PASSES, data, cluster.address], **settings)
            score = writing_seconds(command("score", model, data, *on), out, **settings)
            by = command("fit", groups, "--target", "y", "--by", "shop", "--estimator", "mm", *on)
            return float(passes), whole, score, writing_seconds(by, out, **settings)

    spent = np.array([[seconds(count) for count in (1, 2)] for _ in range(given.repeats)])
    header("work", "one one-CPU node, s", "two, s", "speed-up")
    names = f"a fit's passes over {n:.0e} rows", "the whole fit", "score", f"{given.groups // 5} groups of 500 rows"
    for name, (one, two) in zip(names, spent.T, strict=True):
        row(name, np.median(one), np.median(two), spread(one / two))


def driver(given):
    """What each shard costs the driver and its process on Ray. Each row group is a shard, so that neither is idle."""
    header("pass", "shards", "CPU ms a shard", "kB a shard")
    data = data_of(given, max(given.rows))
    with cluster_on(psutil.Process().cpu_affinity()[:2]) as cluster:
        passes = json.loads(run([sys.executable, "-c", DRIVER_LOAD, data, cluster.address], env=cluster.environment))
    for number, (shards, seconds, grown) in enumerate(passes, 1):
        row(number, shards, 1000 * seconds / shards, round(grown / 1000 / shards))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=lambda text: [int(float(n)) for n in text.split(",")], default="1e6,1e7,1e8")
    parser.add_argument("--groups", type=int, default=50_000)
    parser.add_argument("--folder", help="where to put the data")
    parser.add_argument("--repeats", type=int, default=3, help="turns")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, to take turns with")
    parser.add_argument("--outliers-first", action="store_true")
    parts = {"fit": fits, "tenfold": tenfold, "score": scores, "groups": group_scores, "nodes": nodes, "driver": driver}
    chosen(parser, parts)
