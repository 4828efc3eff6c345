"""What a formula costs beside ready-made columns, and how often the advice names the right cause."""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import chosen, header, row, timed
from scipy.interpolate import BSpline

import lqs_scale

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.advice import tables

FORMULA = "log(y) ~ log(a) + log(b) + log(c) + d + e + f + g + d:e + sqrt(h) + bs(s, 5)"


def cost(given):
    """With `method="search"`, whose fixed cost is the least."""
    generator, n = np.random.default_rng(0), given.rows
    raw = {name: generator.lognormal(size=n) if name in "abch" else generator.normal(size=n) for name in "abcdefghs"}
    ready = {name: np.log(raw[name]) for name in "abc"} | {name: raw[name] for name in "defg"}
    ready |= {"de": raw["d"] * raw["e"], "h": np.sqrt(raw["h"])}
    knots = np.quantile(raw["s"], [0] * 4 + [1 / 3, 2 / 3] + [1] * 4)
    y = sum(ready.values()) + np.sin(raw["s"]) + generator.normal(size=n) + 30 * (generator.random(n) < 0.2)
    ready |= {f"s{k}": BSpline(knots, np.eye(6)[k], 3)(raw["s"]) for k in range(1, 6)}
    with tempfile.TemporaryDirectory() as folder:
        for name, columns in (("raw", raw | {"y": np.exp(y)}), ("ready", ready | {"y": y})):
            pq.write_table(pa.table(columns), Path(folder, name), row_group_size=250_000, use_dictionary=False)
        del raw, ready, columns
        turns = [
            [
                timed(lqs_scale.fit, Path(folder, name), formula=text, method="search", seed=seed)
                for name, text in (("raw", FORMULA), ("ready", None))
            ]
            for seed in range(5)
        ]
    header("rows", "formula's time / ready-made's, median", "worst", "passes", "ready-made's passes")
    ratios = [ours[1] / theirs[1] for ours, theirs in turns]
    row(f"{n:.0e}", np.median(ratios), max(ratios), *(max(turn[k][0].passes for turn in turns) for k in range(2)))


def advice(given):
    header("what is wrong", "named rightly", "otherwise")
    for kind in tables.KINDS:
        seeds = range(given.first_seed, given.first_seed + given.tables)
        fits = (
            lqs_scale.fit(tables.table(kind, seed), formula="y ~ a + b", estimator=given.estimator, method="search")
            for seed in seeds
        )
        found = Counter(result.advice and result.advice.cause for result in fits)
        right = found.pop(kind, 0) / given.tables
        row(
            kind or "nothing",
            f"{right:.1%}",
            ", ".join(f"{cause or 'no advice'} {count}" for cause, count in found.items()) or "-",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--tables", type=int, default=200, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=5000, help="the rules were tuned on seeds below 1000")
    parser.add_argument("--estimator", default="lqs")
    chosen(parser, {"cost": cost, "advice": advice})
