"""The paper's real-data table and small synthetic families, with its four measures and its relative accuracy.

Solves are cold, as the paper's are. With Gurobi no time is printed, since its licence forbids publishing any.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import PAPER_REAL, SMALL_FAMILIES, chosen, header, paper_real, row, synthetic

import lqs_scale
from lqs_scale.core.cores import available_cores


def solve_each(data, settings, given):
    """One formulation per core, each with the whole time limit."""
    fixed = {"method": "mip", "solver": given.solver, "warm_start": given.warm, "polish": False, "threads": 1}

    def solve(name):
        result = lqs_scale.fit(data, **settings, **fixed, formulations=name, time_limit=given.time_limit)
        return result, next(candidate for candidate in result.candidates if candidate.source == "mip")

    with ThreadPoolExecutor(available_cores()) as pool:
        return list(pool.map(solve, given.formulations))


def real_table(given):
    timed = given.solver == "highs"
    header("data", "formulation", "upper bound", "lower bound", "status", *["time, s", "time to best, s"] * timed)
    for name in PAPER_REAL:
        for result, found in solve_each(*paper_real(name), given):
            bounds = ("-" if value is None else f"{value:.3f}" for value in (found.upper_bound, found.lower_bound))
            status = f"optimal ({result.bound_scope})" if result.status == "optimal" else "open"
            times = [f"{seconds or 0:.1f}" for seconds in (found.seconds, found.seconds_to_best)]
            row(name, found.formulation, *bounds, status, *times * timed)


def synthetic_table(given):
    """Cells: mean relative accuracy against the best formulation, in per cent; and mean open gap."""
    header("(n, p, q, π)", "type", *given.formulations, "best / optimum")
    for n, p, q, share in SMALL_FAMILIES:
        for kind in "AB":
            accuracy, gaps, excess = [], [], []
            for seed in range(given.seeds):
                data, settings = synthetic(n, p, outliers=share, kind=kind, seed=seed)[0], {"q": q, "intercept": False}
                results = [result for result, _ in solve_each(data, settings, given)]
                values = np.array([result.objective for result in results])
                accuracy.append(100 * (values / values.min() - 1))
                gaps.append([result.gap for result in results])
                excess.append(values.min() / lqs_scale.fit(data, **settings, method="exact").objective)
            cells = (f"{a:.0f} ({g:.0%})" for a, g in zip(np.mean(accuracy, 0), np.mean(gaps, 0), strict=True))
            row((n, p, q, share), kind, *cells, f"{np.mean(excess):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds per solve")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--solver", choices=["highs", "gurobi"], default="highs")
    parser.add_argument("--warm", action="store_true", help="start from the search's fit")
    parser.add_argument(
        "--formulations", type=lambda text: text.split(","), default="bm,selection,big-m,k-sum,indicator"
    )
    chosen(parser, {"real": real_table, "synthetic": synthetic_table})
