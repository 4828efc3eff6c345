"""Many coefficients, with n = 100 p and 30% outliers; time limits; and the default command beside the search alone."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import chosen, command, header, objective, real, row, run, synthetic, timed

import lqs_scale

WARM_FIT = """
import json, sys, time, lqs_scale
from lqs_scale.data.synthetic import Family
lqs_scale.fit(Family(4000, 40).table(), method="search")
p = int(sys.argv[1]); data, began = Family(100 * p, p, outliers=0.3).table(), time.perf_counter()
result = lqs_scale.fit(data, method="search")
print(json.dumps([result.objective, result.q, time.perf_counter() - began]))
"""
EMPTY_RAY = """
import tempfile, lqs_scale.runtime.driver as driver
with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
    driver.start_private_ray(folder, 2)
    import ray; ray.shutdown()
"""


def wide(given):
    header("p", "objective / true β's", "s", "time / baseline's")
    for p in (100, 200, 400):
        value, q, seconds = json.loads(run([sys.executable, "-c", WARM_FIT, str(p)], cwd=Path(__file__).parents[1]))
        _, x, y, _ = synthetic(100 * p, p, outliers=0.3)
        old = (
            json.loads(run([sys.executable, "-c", WARM_FIT, str(p)], cwd=given.baseline))[2]
            if given.baseline and p == 200
            else None
        )
        row(p, f"{value / objective(x, y, np.ones(p), q):.3f}", seconds, seconds / old if old else "-")


def limits(given):
    header("n", "p", "limit, s", "returned after, s")
    for n, p, limit in ((30_000, 300, 3), (30_000, 300, 10), (20_000, 990, 20), (2000, 60, 1)):
        row(n, p, limit, timed(lqs_scale.fit, synthetic(n, p, outliers=0.3)[0], time_limit=limit)[1])


def default(given):
    header("data", "default, s", "search, s", "empty Ray, s", "default / (2 × search + Ray)")
    for name in ("flights", "diamonds"):
        frame, target, features = real(name)
        with tempfile.TemporaryDirectory() as folder:
            frame[[target, *features]].to_parquet(path := Path(folder, "data.parquet"))
            fit = command("fit", path, "--target", target, "--features", ",".join(features))
            commands = fit, [*fit, "--method", "search"], [sys.executable, "-c", EMPTY_RAY]
            whole, search, empty = np.median([[timed(run, one)[1] for one in commands] for _ in range(3)], axis=0)
        row(name, whole, search, empty, whole / (2 * search + empty))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", help="a checkout of another version")
    chosen(parser, {"wide": wide, "limits": limits, "default": default})
