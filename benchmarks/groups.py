"""Fits by group: against loops in R, on many shuffled rows, and with a worker killed."""

import argparse
import os
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from common import chosen, command, header, objective, row, run, timed, watched

import lqs_scale

ROWS, Q = 200, 102
CALLS = {
    "mm": "robustbase::lmrob(y ~ x1 + x2, part)",
    "lqs": f"MASS::lqs(y ~ x1 + x2, part, method = 'lqs', quantile = {Q})",
}


def shops(sizes, seed):
    """Shuffled rows. Each group has its own plane and noise, and up to 30% outliers, half of them with leverage."""
    rng, groups = np.random.default_rng(seed), len(sizes)
    shop = rng.permutation(np.repeat(np.arange(groups), sizes))
    beta, noise, share = rng.normal(0, 3, (3, groups)), rng.uniform(0.5, 2, groups), rng.uniform(0, 0.3, groups)
    x1, x2, error = rng.normal(size=(3, len(shop)))
    y = beta[0, shop] + beta[1, shop] * x1 + beta[2, shop] * x2 + noise[shop] * error
    luck = rng.random(len(shop)) / share[shop]
    y += (luck < 1) * noise[shop] * rng.normal(15, 5, len(shop))
    return pa.table({"shop": shop, "x1": x1 + 8 * (luck < 0.5), "x2": x2, "y": y})


@contextmanager
def one_core():
    """For this process and its children."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def loop_in_r(call, table):
    """Each group's coefficients, and the time without R's start, the reading or the splitting."""
    with tempfile.TemporaryDirectory() as folder:
        np.array(table.columns, float).tofile(path := Path(folder, "data"))
        script = (
            f"z <- as.data.frame(matrix(readBin(commandArgs(TRUE), 'double', {4 * len(table)}), ncol = 4));"
            "names(z) <- c('shop', 'x1', 'x2', 'y'); parts <- split(z, z$shop); set.seed(1);"
            f"invisible(loadNamespace('{call.partition('::')[0]}'));"
            f"t <- system.time(b <- sapply(parts, function(part) coef({call})))[['elapsed']];"
            "cat(sprintf('%.17g', c(b, t)))"
        )
        *betas, seconds = map(float, run(["Rscript", "-e", script, path]).split())
    return np.reshape(betas, (-1, 3)), seconds


def agreement(estimator, table, fits, theirs):
    terms = ("intercept", "x1", "x2")
    ours, errors = (np.array([fits.table[kind + term] for term in terms]).T for kind in ("coef_", "se_"))
    if estimator == "mm":
        plain = np.array([not fits[key].inference.mm.guarded for key in fits])
        near = (np.abs(ours - theirs) <= 0.01 * errors).all(axis=1)[plain]
        return f"{near.mean():.2%} within 0.01 standard errors, of the {plain.mean():.0%} where the guard is idle"
    parts, good = np.array(table.sort_by("shop").columns).T.reshape(-1, ROWS, 4), []
    for part, *betas in zip(parts, ours, theirs, strict=True):
        own, other = (objective(np.c_[np.ones(ROWS), part[:, 1:3]], part[:, 3], beta, Q) for beta in betas)
        good.append(own <= other * (1 + 1e-9))
    proved = fits.table["status"].to_pylist().count("optimal") / len(fits)
    return f"{np.mean(good):.2%} as good or better; {proved:.2%} proved optimal"


def against_r(given):
    """R fits half of the groups before our run and half after it, because the machine's speed drifts."""
    header("estimator", "seed", "ms a group", "R's", "R's time / ours", "agreement")
    for estimator in given.estimators.split(","):
        lqs_scale.fit_groups(shops([ROWS] * 50, 99), "shop", estimator=estimator)
        for seed in range(given.repeats):
            table = shops([ROWS] * given.groups, seed)
            first = table["shop"].to_numpy() < given.groups // 2
            with one_core():
                early, before = loop_in_r(CALLS[estimator], table.filter(first))
                fits, seconds = timed(lqs_scale.fit_groups, table, "shop", estimator=estimator)
                late, after = loop_in_r(CALLS[estimator], table.filter(~first))
            each = (1000 * spent / given.groups for spent in (seconds, before + after))
            agreed = agreement(estimator, table, fits, np.r_[early, late])
            row(estimator, seed, *each, (before + after) / seconds, agreed)


def write_lopsided(path, rows):
    """One group for every 200 rows. The first holds a third of them."""
    others = rows // ROWS - 1
    sizes = np.diff(np.linspace(rows // 3, rows, others + 1).astype(int), prepend=0)
    pq.write_table(shops(sizes, 0), path)
    return sizes


def large(given):
    header("estimator", "rows", "groups", "s", "time / the tenth's", "driver, MB", "any other, MB")
    with tempfile.TemporaryDirectory() as folder:
        data, out = (Path(folder, name) for name in ("data.parquet", "groups.parquet"))
        for estimator in given.estimators.split(","):
            spent = []
            for rows in (given.rows // 10, given.rows):
                sizes = write_lopsided(data, rows)
                flags = ["--by", "shop", "--estimator", estimator, "--out", out]
                _, seconds, peaks = watched(command("fit", data, *flags), named="")
                table = pq.read_table(out, columns=["n", "error"])
                assert table["n"].to_pylist() == sizes.tolist()
                assert table["error"].null_count == len(sizes)
                spent.append(seconds)
                figures = round(seconds), seconds / spent[0], *map(round, peaks)
                row(estimator, f"{rows:.0e}", len(sizes), *figures)


def killed(given):
    """The victim is the worker that has computed most, once that is five seconds."""
    header("groups", "workers killed", "same bytes as in one process")
    with tempfile.TemporaryDirectory() as folder:
        data, calm, rough = (Path(folder, f"{name}.parquet") for name in ("data", "calm", "rough"))
        pq.write_table(shops([ROWS] * given.groups, 0), data)
        fit = command("fit", data, "--by", "shop", "--estimator", "mm")
        run([*fit, "--ray", "off", "--out", calm])
        with subprocess.Popen([*fit, "--ray", "local", "--out", rough], stdout=subprocess.DEVNULL) as process:
            busy = []
            while not busy:
                assert process.poll() is None, "it ended too soon; give more groups"
                time.sleep(0.25)
                children = psutil.Process(process.pid).children(True)
                busy = [child for child in children if child.name().startswith("ray::") and child.cpu_times().user > 5]
            busy[0].send_signal(signal.SIGKILL)
        assert process.returncode == 0
        row(given.groups, 1, calm.read_bytes() == rough.read_bytes())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=10_000)
    parser.add_argument("--rows", type=lambda text: int(float(text)), default=10**7)
    parser.add_argument("--repeats", type=int, default=1, help="of the comparison with R, each on new data")
    parser.add_argument("--estimators", default="mm,lqs")
    chosen(parser, {"peers": against_r, "large": large, "killed": killed})
