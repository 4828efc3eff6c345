"""The exact solver against big-M on HiGHS and against its own plain version. Both sides start from the same fit."""

import argparse
import math
import os
import sys
import tempfile

import numpy as np
from common import (
    PAPER_REAL,
    SMALL_FAMILIES,
    chosen,
    header,
    paper_real,
    prover_for,
    row,
    rows_of,
    run,
    synthetic,
    timed,
)

import lqs_scale
from lqs_scale.core.control import Control
from lqs_scale.estimators.lqs import proofs
from lqs_scale.estimators.lqs.exact.proving import GapSchedule
from lqs_scale.estimators.lqs.exact.rows import TOLERANCE, RowTree
from lqs_scale.estimators.lqs.formulations import big_m
from lqs_scale.estimators.lqs.objectives import score_trials
from lqs_scale.estimators.lqs.search.searching import search
from lqs_scale.mip.regression import Instance
from lqs_scale.mip.solving import DEFAULT_BOX, MipJob, solve_mip


def started(rows):
    return score_trials(search(rows, effort=0.3).trials)


def against_the_mip(given):
    header("data", "optimum", "proof, ms", "whole fit, ms", "big-m on HiGHS, s", "its gap then", "ratio")
    for name, (*_, optimum) in PAPER_REAL.items():
        data, settings = paper_real(name)
        result, whole = timed(lqs_scale.fit, data, **settings, method="exact")
        assert result.status == "optimal" and abs(result.objective - optimum) < 1e-8
        with rows_of(data, **settings, threads=1) as rows:
            runs = [timed(proofs.prove_exactly, started(rows), None, math.inf, rows.runtimes.local) for _ in range(5)]
            seconds, problem = np.median([seconds for _, seconds in runs]), started(rows).problem
        job = MipJob("big-m", big_m.build, Instance(problem, np.zeros(problem.p), DEFAULT_BOX), "highs")
        mip = solve_mip(job, Control(max(1000 * seconds, given.mip_seconds)))
        gap, ratio = (
            1 - mip.lower_bound / mip.upper_bound,
            f"{'' if mip.closed else 'over '}{mip.seconds / seconds:.0f}",
        )
        row(name, f"{result.objective:.8f}", 1000 * seconds, 1000 * whole, mip.seconds, f"{gap:.0%}", ratio)


def proof(rows, trials, time_limit=None, **additions):
    def solve():
        prover = prover_for(trials.problem, trials.gamma, rows, time_limit)
        tree = RowTree.of(trials.problem, trials.gamma, **additions)
        prover.run([GapSchedule(lambda: tree, iter([TOLERANCE]))], TOLERANCE, math.inf)
        return prover

    return timed(solve)


def against_the_plain_version(given):
    header("(n, p, q, π)", "type", "ms", "nodes", "plain, s", "plain nodes", "plain closed", "least ratio")
    for n, p, q, share in SMALL_FAMILIES:
        for kind in "AB":
            found = []
            for seed in range(5):
                data = synthetic(n, p, outliers=share, kind=kind, seed=seed)[0]
                with rows_of(data, q=q, intercept=False, threads=1) as rows:
                    trials = started(rows)
                    ours, seconds = proof(rows, trials)
                    limit = max(given.plain_seconds, 6 * seconds)
                    plain, plain_seconds = proof(rows, trials, limit, pigeonhole=False, discard=False)
                closed = plain.reached(TOLERANCE)
                assert ours.reached(TOLERANCE) and (
                    not closed or math.isclose(plain.objective, ours.objective, rel_tol=1e-7)
                )
                found.append([1000 * seconds, ours.nodes, plain_seconds, plain.nodes, closed, plain_seconds / seconds])
            ms, nodes, plain_seconds, plain_nodes, closed, ratio = np.array(found).T
            means = f"{ms.mean():.0f}", f"{nodes.mean():,.0f}", plain_seconds.mean(), f"{plain_nodes.mean():,.0f}"
            row((n, p, q, share), kind, *means, f"{closed.sum():.0f} of 5", f"{ratio.min():.0f}")


def cold_start(given):
    header("first run, compiling, s", "later runs, s")
    program = [
        sys.executable,
        "-c",
        "import lqs_scale, lqs_scale.data.synthetic as s; lqs_scale.fit(s.Family(50, 3).table())",
    ]
    with tempfile.TemporaryDirectory() as cache:
        row(*(timed(run, program, env=os.environ | {"NUMBA_CACHE_DIR": cache})[1] for _ in range(2)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mip-seconds", type=float, default=10.0, help="the MIP gets this, or 1000 times our time")
    parser.add_argument("--plain-seconds", type=float, default=1.5, help="the plain version gets this, or 6 times ours")
    parts = {"mip": against_the_mip, "plain": against_the_plain_version, "cold": cold_start}
    chosen(parser, parts)
