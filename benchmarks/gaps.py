"""Proved gaps on type B data with 40% outliers, an intercept and the default q. p counts the intercept."""

import argparse
import json
import math
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import chosen, command, header, prover_for, real, row, rows_of, run, synthetic, timed

import lqs_scale
from lqs_scale.estimators.lqs.exact.boxes import BoxTree
from lqs_scale.estimators.lqs.exact.profiles import ProfileTree
from lqs_scale.estimators.lqs.exact.proving import box_schedule
from lqs_scale.estimators.lqs.search.searching import search
from lqs_scale.passes import sampling


def ten_million(given):
    header("n", "p", "gap proved", "default fit, s", "its own gap", "with --gap 0.01, s", "added / fit")
    for p in (2, 3):
        with tempfile.TemporaryDirectory() as folder:
            run(command("generate", path := Path(folder, "data.parquet"), "--n", 10**7, "--p", p - 1))
            runs = [timed(run, command("fit", path, "--json", *flags)) for flags in ([], ["--gap", 0.01])]
        default, asked = (1 - (found := json.loads(out))["lower_bound"] / found["objective"] for out, _ in runs)
        row("10⁷", p, f"{asked:.2%}", runs[0][1], f"{default:.0%}", runs[1][1], runs[1][1] / runs[0][1] - 1)


def proof_seconds(trials, tree, gap):
    """Building the tree is included."""
    prover = prover_for(trials.problem, trials.items[0].versions[-1], trials.rows)
    seconds = timed(prover.run, [box_schedule(partial(tree, trials.problem), gap, False)], gap, math.inf)[1]
    assert prover.reached(gap)
    return seconds


def against_raw_rows(given):
    trees = {
        "profiles": ProfileTree.of,
        "profile of one cluster": lambda rows: ProfileTree.of(rows, 1),
        "bounding boxes": BoxTree.of,
        "raw rows": lambda rows: BoxTree.of(rows, clusters=False),
    }
    header("n", "p", "gap", "whole fit, s", *(f"{name}, s" for name in trees), "raw rows / profiles")
    for n, p, gap in ((10**6, 4, 0.01), (10**5, 5, 0.05)):
        data = synthetic(n, p - 1)[0]
        result, whole = timed(lqs_scale.fit, data, method="search", gap=gap)
        assert result.gap <= gap
        usual, sampling.sample_size = sampling.sample_size, lambda p, n=n: n
        with rows_of(data) as rows:
            trials = search(rows).trials
            rounds = [[proof_seconds(trials, tree, gap) for tree in trees.values()] for _ in range(3)]
        times = np.median(rounds, axis=0)
        sampling.sample_size = usual
        row(n, p, f"{gap:.0%}", whole, *times, times[-1] / times[0])


def optimal(given):
    header("n", "p", "status", "seconds, worst of 5")
    for n, p in ((500, 5), (2000, 5), (20_000, 3)):
        runs = [timed(lqs_scale.fit, synthetic(n, p - 1, seed=seed)[0], method="exact") for seed in range(5)]
        row(n, p, "/".join({result.status for result, _ in runs}), max(seconds for _, seconds in runs))


def real_data(given):
    header("data", "gap asked", "objective", "lower bound", "gap proved", "seconds")
    for name, gap in (("NOxEmissions", 0.01), ("flights", 0.001)):
        result, seconds = timed(lqs_scale.fit, *real(name), method="search", gap=gap, time_limit=120)
        row(name, f"{gap:.1%}", f"{result.objective:.6g}", f"{result.lower_bound:.6g}", f"{result.gap:.2%}", seconds)


def by_p(given):
    """The gap reached within the time limit, when asked for 0.1%."""
    sizes = (1000, 100_000)
    header("p", *(f"n = {n:,}" for n in sizes))
    for p in range(2, 10):
        settings = {"method": "search", "gap": 0.001, "time_limit": given.time_limit}
        results = [lqs_scale.fit(synthetic(n, p - 1)[0], **settings) for n in sizes]
        row(p, *(f"{result.gap:.1%}" if result.lower_bound else "none" for result in results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=8.0, help="for each cell of the table by p")
    chosen(parser, {"large": ten_million, "raw": against_raw_rows, "optimal": optimal, "real": real_data, "by-p": by_p})
