"""The default command on a CSV file of 200 rows with no kernel compiled yet, by turns with another checkout."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from common import command, header, row, run, synthetic, timed


def first_and_second(checkout, data):
    with tempfile.TemporaryDirectory() as cache:
        settings = {"cwd": checkout, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
        return [timed(run, command("fit", data), **settings)[1] for _ in range(2)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, required=True, help="a checkout of another version")
    parser.add_argument("--repeats", type=int, default=3, help="turns")
    given = parser.parse_args()
    header("features", "first fit, s", "second, s", "baseline's first, s", "first / baseline's")
    with tempfile.TemporaryDirectory() as folder:
        for p in (2, 3):
            synthetic(200, p)[0].to_pandas().to_csv(data := Path(folder, "data.csv"), index=False)
            checkouts = Path(__file__).parents[1], given.baseline
            turns = [[first_and_second(checkout, data) for checkout in checkouts] for _ in range(given.repeats)]
            (first, second), (old, _) = np.median(turns, axis=0)
            row(p, first, second, old, first / old)
