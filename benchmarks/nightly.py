"""The nightly job: one day out of many, lazy inputs, alerts against polars, and runs that are killed."""

import argparse
import datetime as dt
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq
from common import chosen, command, header, row, run, watched
from deltalake import DeltaTable
from slow_store import slow_store

import lqs_scale
from lqs_scale.data.synthetic import Family

FEATURES = 10
LAZY = """
import sys, duckdb, polars, pyarrow.dataset, lqs_scale
makers = {"LazyFrame": polars.scan_parquet, "relation": duckdb.read_parquet, "dataset": pyarrow.dataset.dataset}
print(lqs_scale.fit(makers[sys.argv[1]](sys.argv[2]), estimator="mm").n)
"""
POLARS = """
import sys, json, polars as pl
model = json.load(open(sys.argv[1]))
prediction = model["intercept"] + pl.sum_horizontal(pl.col(name) * b for name, b in model["coefficients"].items())
scored = pl.scan_parquet(sys.argv[2]).with_columns(prediction=prediction)
scored = scored.with_columns(residual=pl.col("y") - pl.col("prediction"))
scored = scored.with_columns(is_outlier=pl.col("residual").abs() > float(sys.argv[4]))
scored.filter("is_outlier").sink_parquet(sys.argv[3], compression="snappy", sync_on_close="all")
"""


def days(folder, count, rows):
    """A table in daily partitions, and its model."""
    table = Family(rows, FEATURES, outliers=0.01).table()
    for number in range(count):
        day = folder / f"data/day={dt.date(2024, 1, 1) + dt.timedelta(number)}"
        day.mkdir(parents=True)
        pq.write_table(table, day / "a.parquet", use_dictionary=False)
    lqs_scale.fit(table, estimator="mm").save(folder / "model.json")


def median_seconds(commands, repeats):
    """Each command's time. They take turns."""
    return list(
        map(statistics.median, zip(*([watched(one)[1] for one in commands] for _ in range(repeats)), strict=True))
    )


def one_day(given):
    header("Data", "Command", "The day's folder, s", "With --where, s", "Ratio")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        days(folder, 365, 20_000)
        with slow_store(folder) as store:
            os.environ.update(store.environment)
            for place, data in {"disk": f"{folder}/data", "store": "s3://bucket/data"}.items():
                works = {
                    "fit": ["fit", "--estimator", "mm", "--features", "x1,x2,x3"],
                    "score": ["score", "--out", folder / "out", "--overwrite", folder / "model.json"],
                }
                for work, start in works.items():
                    alone = command(*start, f"{data}/day=2024-06-01")
                    filtered = command(*start, data, "--where", "day = '2024-06-01'")
                    seconds = median_seconds([alone, filtered], 5)
                    row(place, work, *seconds, seconds[1] / seconds[0])


def large_file(folder, rows):
    run(command("generate", folder / "data.parquet", "--n", rows, "--p", FEATURES, "--outliers", 0.01))
    return folder / "data.parquet"


def large(given):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        data = large_file(folder, int(given.rows))
        model = lqs_scale.fit(Family(100_000, FEATURES, outliers=0.01).table(), estimator="mm", cutoff=5)
        model.save(folder / "model.json")
        ours = command("score", folder / "model.json", data, "--out", folder / "ours", "--only-outliers", "--overwrite")
        threshold = str(model.outlier_threshold())
        theirs = [sys.executable, "-c", POLARS, folder / "model.json", data, folder / "theirs.parquet", threshold]
        seconds = median_seconds([ours, theirs], 3)
        counts = [len(pq.read_table(folder / name, columns=["y"])) for name in ("ours", "theirs.parquet")]
        header("--only-outliers, s", "polars, s", "Ratio", "Rows written", "By polars")
        row(*seconds, seconds[0] / seconds[1], *counts)

        header("Input", "Rows", "s", "MB")
        _, spent, peaks = watched(command("evaluate", folder / "model.json", data))
        row("evaluate", int(given.rows), spent, round(peaks[0]))
        for kind in given.streams:
            text, spent, peaks = watched([sys.executable, "-c", LAZY, kind, data])
            row(kind, int(text.split()[-1]), spent, round(peaks[0]))


def counts_of(out, is_delta):
    """The rows that DuckDB, polars and pyarrow find. DuckDB looks in the folder above too, hidden folders and all."""
    if is_delta:
        return {len(DeltaTable(out).to_pyarrow_table(columns=["y"])), len(pl.read_delta(str(out), columns=["y"]))}
    ((by_duckdb,),) = duckdb.sql(f"SELECT count(*) FROM '{out.parent}/**/*.parquet'").fetchall()
    return {by_duckdb, len(pl.read_parquet(out, columns=["y"])), len(pq.read_table(out, columns=["y"]))}


def killed(given):
    header("Output", "Runs", "Killed before their end", "With exactly one run's rows after a rerun")
    modes = {
        "--overwrite": ["--overwrite"],
        "--overwrite-partitions": ["--overwrite-partitions"],
        "--format delta": ["--overwrite-partitions", "--format", "delta"],
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        days(folder, 30, 20_000)
        out = folder / "lake/out"
        for mode, flags in modes.items():
            score = command(
                "score", folder / "model.json", folder / "data", "--out", out, "--partition-by", "day", *flags
            )
            seconds = watched(score)[1]
            struck = exact = 0
            for moment in np.linspace(0.3, 1, 20) * seconds:
                with subprocess.Popen(score, stdout=subprocess.DEVNULL) as process:
                    time.sleep(moment)
                    process.kill()
                struck += process.returncode == -signal.SIGKILL
                run(score)
                exact += counts_of(out, "delta" in flags) == {30 * 20_000}
            row(mode, 20, struck, exact)
            shutil.rmtree(out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=1e8)
    parser.add_argument("--streams", nargs="*", default=["LazyFrame", "relation", "dataset"])
    chosen(parser, {"one-day": one_day, "large": large, "killed": killed})
