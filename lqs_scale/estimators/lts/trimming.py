"""Minimising the trimmed sum of squares."""

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.kernels.draws import substream
from lqs_scale.runtime.threads import Threads
from lqs_scale.search.concentration import concentrate, constrained_step, perturbed_copies
from lqs_scale.search.trials import first_best

_MOST_STEPS = 300
"""In effect no limit: concentration stops by itself well before."""
_CHUNKS = 2
"""The starts are cut into a fixed number of chunks, so that the result does not depend on the threads."""
_MOST_WORK_PER_STEP = 2e7
"""Multiplications in one step of all the kept starts together."""
_RESTART_SECONDS = 1.5
"""The estimated time of all restarts."""
_STEPS_PER_RESTART = 40
"""About the concentration steps that one restart takes."""
_LARGEST_BATCH = 32
_SWAPPING_WITHIN = 0.2
"""Rows within this share of the q-th residual tell how fast rows swap sides."""


def best_trimmed(
    problem: Problem, starts: list[Array], seed: int, threads: Threads, control: Control
) -> tuple[Array, Array]:
    """The best start, and the best fit after concentrating the starts and perturbed copies of the leader."""

    def improved(betas: Array, steps: int) -> tuple[Array, Array]:
        parts = [dense(part) for part in np.array_split(betas.copy(), _CHUNKS)]
        sums = threads.map(lambda part: concentrate(problem, part, steps), parts, problem.n > 300)
        return np.concatenate(parts), np.concatenate(sums)

    betas, sums = improved(np.array(starts), 0)
    start = betas[first_best(list(sums))]
    betas, sums = improved(betas, 3)
    kept = max(2, int(_MOST_WORK_PER_STEP / (problem.n * problem.p**2)))
    betas, sums = improved(betas[np.argsort(sums, kind="stable")[:kept]], _MOST_STEPS)
    best = betas[first_best(list(sums))]
    least = sums.min()

    restarts = _affordable_restarts(problem)
    batch = min(_LARGEST_BATCH, max(restarts // 8, _CHUNKS))
    for done in range(0, restarts, batch):
        if control.should_stop() or least == 0:
            break
        longest = problem.objective(best) * min(2, 30 * np.sqrt(problem.p / problem.n))
        lengths = [longest * 0.1 ** (k / batch) for k in range(batch)]
        betas, sums = improved(perturbed_copies(problem, best, lengths, substream(seed, done)), _MOST_STEPS)
        if sums.min() < least * (1 - 1e-12):
            best = betas[first_best(list(sums))]
            least = sums.min()
    return start, best


def _affordable_restarts(problem: Problem) -> int:
    if problem.q >= problem.total:
        return 0
    step_seconds = 1e-9 * problem.n * (8 + problem.p + 0.05 * problem.p**2) + 3e-6
    return min(int(_RESTART_SECONDS / (_STEPS_PER_RESTART * step_seconds)), 4 * problem.n)


def trimmed_newton_step(sample: Problem, gamma: Array, gram: Array, n: float) -> Array:
    """One step from the cross-products of all kept rows, bordered by their residuals.

    Concentration alone converges slowly, because rows swap sides as the fit moves. The sample estimates that effect,
    and it is taken off the Hessian, which keeps at least a tenth of itself in every direction.
    """
    hessian = gram[:-1, :-1] + 1e-12 * np.diag(np.diag(gram)[:-1] + n)
    cutoff = sample.objective(gamma)
    if sample.q < sample.total and cutoff > 0:
        near = np.flatnonzero(np.abs(np.abs(sample.residuals(gamma)) - cutoff) < _SWAPPING_WITHIN * cutoff)
        xt = sample.xt[:, near]
        swapping = (xt * sample.w[near]) @ xt.T * (n / sample.total / (2 * _SWAPPING_WITHIN))
        root = np.linalg.cholesky(hessian)
        shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, swapping).T))
        hessian = root @ (axes * np.maximum(1 - shares, 0.1)) @ axes.T @ root.T
    return constrained_step(sample, gamma, hessian, gram[-1, :-1])
