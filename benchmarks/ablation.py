"""What each stage of the pipeline adds, and which formulations deserve a place in the portfolio. On HiGHS."""

import argparse
from collections import Counter, defaultdict

import numpy as np
from common import LARGE_FAMILIES, chosen, header, prover_for, real, row, rows_of, synthetic, timed

import lqs_scale
from lqs_scale.estimators.lqs.aggregation.representatives import Clusters
from lqs_scale.estimators.lqs.exact import proving
from lqs_scale.estimators.lqs.search.polish import polish
from lqs_scale.estimators.lqs.search.searching import search

AS_PRINTED = {"formulations": ["big-m"], "clusters": [100], "polish": False, "solver": "highs"}


def cases(seeds):
    """Name, data and settings."""
    for n, p, q in [*LARGE_FAMILIES, (2001, 10, None)]:
        for seed in range(seeds):
            yield f"({n}, {p}, {q or 'default q'})", synthetic(n, p, seed=seed)[0], {"q": q, "intercept": False}
    for name in ("Boston", "NOxEmissions", "diamonds"):
        frame, target, features = real(name)
        for seed in range(seeds):
            yield name, frame, {"target": target, "features": features, "seed": seed}


def stages(given):
    ratios, wins = defaultdict(list), Counter()
    for name, data, settings in cases(given.seeds):
        cold = lqs_scale.fit(data, **settings, **AS_PRINTED, warm_start=False, node_limit=given.nodes)
        warm = lqs_scale.fit(data, **settings, **AS_PRINTED | {"polish": True}, node_limit=given.nodes).candidates[1]
        alone = lqs_scale.fit(data, **settings, method="search")
        full = lqs_scale.fit(data, **settings, method="aggregate", solver="highs")
        searches = (result.candidates[0].objective for result in (alone, full))
        values = [cold.candidates[0].raw_objective, warm.raw_objective, warm.objective, *searches]
        ratios[name].append(np.array(values) / full.objective - 1)
        wins[full.candidates[full.winner].source] += 1
    header("data", "as printed", "+ warm start", "+ polish", "search alone", "the pipeline's longer search")
    for name, found in ratios.items():
        row(name, *(f"{excess:+.2%}" for excess in np.mean(found, axis=0)))
    print(f"\nWinners of the full pipeline: {dict(wins)}")


def portfolio(given):
    """Each formulation on the same representatives; and the exact solver on them, for comparison."""
    names, found = ["big-m", "indicator", "bm", "selection", "k-sum", "grouped"], defaultdict(list)
    for _, data, settings in cases(1):
        result = lqs_scale.fit(data, **settings, formulations=names, clusters=[50, 100], solver="highs")
        for candidate in result.candidates[1:]:
            excesses = [value / result.objective - 1 for value in (candidate.raw_objective, candidate.objective)]
            found[candidate.formulation].append([*excesses, candidate.seconds])
        found["exact solver"] += exact_on_representatives(data, settings, result.objective)
    header(
        "formulation",
        "raw excess, median",
        "polished excess, median",
        "polished excess, mean",
        "left the start",
        "time / big-m's",
    )
    for name, values in found.items():
        raw, polished, seconds = np.array(values).T
        time = seconds.sum() / np.array(found["big-m"])[:, 2].sum()
        row(
            name,
            f"{np.median(raw):.1%}",
            f"{np.median(polished):.2%}",
            f"{polished.mean():.2%}",
            f"{np.mean(raw > 0.01):.0%}",
            time,
        )


def exact_on_representatives(data, settings, best):
    found = []
    with rows_of(data, threads=1, **settings) as rows:
        trials = search(rows).trials
        clusters = Clusters.of(rows.problem, trials.whitening, [50, 100], 4.0, False, 0)
        for representatives in clusters.representatives(rows.run(clusters.job), rows.q):
            problem, start = trials.whitening.problem(representatives.problem), np.zeros(rows.design.p)
            prover = prover_for(problem, start, rows)
            seconds = timed(prover.run, proving.row_schedules(problem, start, 1e-8, False)[:1], 1e-8, 1.0)[1]
            versions = prover.beta, polish(trials.problem, prover.beta)
            found.append([*(rows.problem.objective(trials.user(v)) / best - 1 for v in versions), seconds])
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--nodes", type=int, default=1000, help="node limit of the paper's single MIP")
    chosen(parser, {"stages": stages, "portfolio": portfolio})
