"""Minimising the trimmed sum of squares."""

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.engine.concentration import concentrate, constrained_step, shake
from lqs_scale.engine.trials import first_best
from lqs_scale.kernels.draws import substream
from lqs_scale.runtime.threads import Threads

_STEPS = 300
"""In effect no limit: concentration stops by itself well before."""
_LANES = 2
"""Fixed, so that the result does not depend on the threads."""
_RIVAL_WORK, _SECONDS, _STEPS_PER_RESTART = 2e7, 1.5, 40
"""Multiplications per step for all rival starts; the restarts' estimated time; and the steps that one takes."""


def best_trimmed(
    problem: Problem, starts: list[Array], seed: int, threads: Threads, control: Control
) -> tuple[Array, Array]:
    """The best start, and the best fit after concentrating the starts and shaken copies of the leader."""

    def concentrated(betas: Array, steps: int) -> tuple[Array, Array]:
        parts = [dense(part) for part in np.array_split(betas.copy(), _LANES)]
        sums = threads.map(lambda part: concentrate(problem, part, steps), parts, problem.n > 300)
        return np.concatenate(parts), np.concatenate(sums)

    betas, sums = concentrated(np.array(starts), 0)
    start = betas[first_best(list(sums))]
    betas, sums = concentrated(betas, 3)
    rivals = max(2, min(len(betas), int(_RIVAL_WORK / (problem.n * problem.p**2))))
    betas, sums = concentrated(betas[np.argsort(sums, kind="stable")[:rivals]], _STEPS)
    best, least = betas[first_best(list(sums))], sums.min()
    step_seconds = 1e-9 * problem.n * (8 + problem.p + 0.05 * problem.p**2) + 3e-6
    rounds = min(int(_SECONDS / (_STEPS_PER_RESTART * step_seconds)), 4 * problem.n) if problem.q < problem.total else 0
    batch, direction = min(32, max(rounds // 8, _LANES)), np.empty(problem.p)
    for done in range(0, rounds, batch):
        if control.should_stop() or least == 0:
            break
        betas = np.tile(best, (batch, 1))
        widest = problem.objective(best) * min(2, 30 * np.sqrt(problem.p / problem.n))
        for k, beta in enumerate(betas):
            shake(problem.xt, beta, widest * 0.1 ** (k / batch), substream(seed, done), k, direction)
        betas, sums = concentrated(betas, _STEPS)
        if sums.min() < least * (1 - 1e-12):
            best, least = betas[first_best(list(sums))], sums.min()
    return start, best


def newton_step(sample: Problem, gamma: Array, gram: Array, n: float) -> Array:
    """One step from the cross-products of all kept rows, bordered by their residuals.

    Concentration alone converges slowly, because rows swap sides as the fit moves. The sample
    estimates that effect on the curvature.
    """
    curvature, t = gram[:-1, :-1] + 1e-12 * np.diag(np.diag(gram)[:-1] + n), sample.objective(gamma)
    if sample.q < sample.total and t > 0:
        near = np.flatnonzero(np.abs(np.abs(sample.residuals(gamma)) - t) < 0.2 * t)
        swapping = (sample.xt[:, near] * sample.w[near]) @ sample.xt[:, near].T * (n / sample.total / 0.4)
        root = np.linalg.cholesky(curvature)
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, swapping).T))
        curvature = root @ (vectors * np.maximum(1 - values, 0.1)) @ vectors.T @ root.T
    return constrained_step(sample, gamma, curvature, gram[-1, :-1])
