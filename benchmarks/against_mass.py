"""Objective and time against MASS::lqs, and LTS against robustbase::ltsReg. Needs R with both packages."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    LARGE_FAMILIES,
    LARGER_REAL,
    chosen,
    command,
    header,
    in_r,
    mass,
    objective,
    real,
    row,
    run,
    synthetic,
    timed,
)
from scipy.optimize import linprog

import lqs_scale


def chebyshev(x, y):
    """By scipy, and recomputed from its coefficients."""
    rows, p = np.c_[np.r_[x, -x], -np.ones(2 * len(y))], x.shape[1]
    return np.abs(y - x @ linprog(np.eye(p + 1)[p], rows, np.r_[y, -y], bounds=(None, None)).x[:p]).max()


def families(given):
    header(
        "(n, p, q)",
        "default / clean fit, worst",
        "search / clean fit, worst",
        "MASS / clean fit",
        "search time / MASS's, median (worst)",
    )
    for n, p, q in LARGE_FAMILIES:
        found = []
        for seed in range(given.instances):
            table, x, y, clean = synthetic(n, p, seed=seed)
            yardstick, (theirs, their_time) = chebyshev(x[clean], y[clean]), mass(x, y, q)
            search, seconds = timed(lqs_scale.fit, table, q=q, intercept=False, method="search")
            betas = lqs_scale.fit(table, q=q, intercept=False).beta(), search.beta(), theirs
            found.append([*(objective(x, y, beta, q) / yardstick for beta in betas), seconds / their_time])
        default, search, theirs, time = np.array(found).T
        worst = f"{default.max():.9f}", f"{search.max():.9f}"
        row((n, p, q), *worst, f"{theirs.min():.2f} to {theirs.max():.2f}", f"{np.median(time):.2f} ({time.max():.2f})")


def extremes(given):
    header("(n, p)", "search / true β", "MASS / true β", "search, s", "MASS's time / search's")
    for n, p in ((10**6, 10), (20001, 50)):
        table, x, y, _ = synthetic(n, p)
        result, seconds = timed(lqs_scale.fit, table, intercept=False, method="search")
        truth, (theirs, their_time) = objective(x, y, np.ones(p), result.q), mass(x, y, result.q)
        ratios = (f"{objective(x, y, beta, result.q) / truth:.4f}" for beta in (result.beta(), theirs))
        row((n, p), *ratios, seconds, their_time / seconds)


def design(name):
    frame, target, features = real(name)
    frame = frame[[*features, target]].dropna()
    return pd.get_dummies(frame[features], drop_first=True).to_numpy(float), frame[target].to_numpy(float)


def real_data(given):
    """The default command, from Parquet."""
    header("data", "n", "objective", "/ best known before", "MASS", "gap proved")
    for name, (*_, best_known) in LARGER_REAL.items():
        (frame, target, features), (x, y) = real(name), design(name)
        with tempfile.TemporaryDirectory() as folder:
            frame.to_parquet(path := Path(folder, "data.parquet"))
            found = json.loads(
                run(command("fit", path, "--target", target, "--features", ",".join(features), "--json"))
            )
        theirs = objective(np.c_[np.ones(len(y)), x], y, mass(x, y, found["q"], True)[0], found["q"])
        gap = "optimal" if found["status"] == "optimal" else "none"
        row(
            name,
            found["n"],
            f"{found['objective']:.7g}",
            f"{found['objective'] / best_known:.4f}",
            f"{theirs:.5g}",
            gap,
        )


def trimmed_squares(given):
    header("data", "h", "our trimmed sum / ltsReg's raw fit's", "our time / ltsReg's")
    for name in LARGER_REAL:
        x, y = design(name)
        result, seconds = timed(lqs_scale.fit, *real(name), estimator="lts")
        beta, their_time = in_r(
            "robustbase::ltsReg(x, y, mcd = FALSE)[c('raw.coefficients', 'quan')] |> unlist()", x, y
        )
        assert beta[-1] == result.q
        theirs = np.sort((y - beta[0] - x @ beta[1:-1]) ** 2)[: result.q].sum()
        row(name, result.q, f"{result.objective / theirs:.6f}", seconds / their_time)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=20)
    chosen(parser, {"families": families, "extremes": extremes, "real": real_data, "lts": trimmed_squares})
