"""Least trimmed squares, and least squares as its untrimmed case, by search at any n."""

import time

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.core.result import Candidate
from lqs_scale.flow.searching import centred_on, starts
from lqs_scale.flow.study import Study
from lqs_scale.flow.trials import Progress, Trial
from lqs_scale.inference import MomentsJob
from lqs_scale.search.trimming import best_trimmed, newton_step

_NEWTON_STEPS = 3


def search_squares(study: Study, method: str) -> Progress:
    began, first = time.monotonic(), study.frame.problem(study.sample)
    found = starts(study, first, 3) if study.q < study.n else [np.zeros(first.p)]
    study.control.on_stage("Concentrating")
    start, best = best_trimmed(first, found, study.seed(6), study.threads, study.control)
    progress = centred_on(study, first, best, method)
    trial = Trial(Candidate(source="search"), [study.frame.convert(start, progress.frame), np.zeros(first.p)])
    progress.trials.append(trial)
    progress.sensitivity = 0.0
    sums: dict[bytes, float] = {}

    def measure(betas: list[Array]) -> list[Array]:
        """Record each trimmed sum, and return the cross-products of the rows in it."""
        edges = progress.quantiles(betas, study.q) if study.q < study.n else [np.inf] * len(betas)
        slack = [1e-13 * edge + progress.rounding(trial.versions[-1]) / 4 for edge in edges]
        jobs = [
            MomentsJob(progress.frame, b, e + s, np.zeros(0, int)) for b, e, s in zip(betas, edges, slack, strict=True)
        ]
        tallies = [tally() for tally in [study.scan(job) for job in jobs]]
        for beta, edge, tally in zip(betas, edges, tallies, strict=True):
            # Rows tied with the q-th count only up to q.
            extra = tally.sums["counts"][0, -1] - study.q
            total = tally.sums["gram"][-1, -1] * progress.frame.scale**2 - (extra * edge**2 if extra else 0)
            sums[beta.tobytes()] = max(float(total), 0.0)
        return [tally.sums["gram"] for tally in tallies]

    gram = measure([progress.user(gamma) for gamma in trial.versions])[-1]
    steps = 0 if study.complete else _NEWTON_STEPS if study.q < study.n else 1
    while steps and not study.control.should_stop():
        trial.versions.append(newton_step(progress.problem, trial.versions[-1], gram, study.n))
        gram, steps = measure([progress.user(trial.versions[-1])])[0], steps - 1
    trial.candidate = Candidate(source="search", seconds=time.monotonic() - began)
    progress.score(lambda betas: [sums[beta.tobytes()] for beta in betas])
    if study.q == study.n and not steps:
        # Untrimmed, the problem is convex, and the last step solved it.
        progress.lower_bound = progress.objective
    return progress
