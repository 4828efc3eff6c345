"""Polishing a fit in memory. Budgets count estimated work, never the clock, so results repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.lqs.search.annealing import anneal, restart
from lqs_scale.estimators.lqs.search.band import Band, nearest_rows, unlimited_band
from lqs_scale.kernels.constraints import nearest_feasible
from lqs_scale.kernels.dense import BLAS_FROM_COEFFICIENTS, scratch_for
from lqs_scale.kernels.draws import substream
from lqs_scale.runtime.threads import Threads
from lqs_scale.search.trials import first_best

_CHAINS = 2
"""Independent chains of restarts. Their number is fixed, so that the result does not depend on the threads."""
_BAND_RATIO = 4
"""Each band of restarts has this many times fewer rows than the last, and as many times more restarts."""
_FEWEST_ROWS_PER_TERM_IN_A_BAND = 40
_BASE_SECONDS = 0.15
"""The restarts' budget where rows are plenty."""
_PLENTY_OF_ROWS_PER_TERM = 160
_MOST_BUDGET_FACTOR = 14
"""With fewer rows the budget grows, up to this factor."""
_SETTLED_SHARE = 0.5
"""Restarts stop once this share of a batch returns to the best optimum."""
_FIRST_BATCH = 4
_LONGEST_BATCH_SECONDS = 0.1
"""Batches of restarts double up to this estimated time, and the clock is looked at between them."""
_SECONDS_WORTH_A_THREAD = 3e-4


def polish(problem: Problem, beta: Array) -> Array:
    """One descent from β. The result is never worse than a feasible β."""
    return settle(unlimited_band(problem, beta), beta)


def settle(band: Band, beta: Array) -> Array:
    """One descent from β on the rows of a band, and within its radius."""
    beta = np.array(beta)
    anneal(band.problem, beta, band.bandwidth, band.centre, band.radius, scratch_for(band.problem.xt))
    return beta


def anneal_seconds(n: int, p: int) -> float:
    """Roughly what one descent costs: its loops over the rows, and its factorisations and LPs."""
    cross_products = p * min(p, BLAS_FROM_COEFFICIENTS + p / 4)
    per_row = 60 + 12 * p + 0.4 * cross_products
    return 1e-9 * (n * per_row + min(8 + 0.4 * p, 40) * p**3 + 600 * p * p + 10_000)


def usual_seconds(n: int, p: int) -> float:
    """A budget for restarts. They matter most with few rows per coefficient, where optima are many."""
    scarcity = (_PLENTY_OF_ROWS_PER_TERM * p / n) ** 2
    return _BASE_SECONDS * min(_MOST_BUDGET_FACTOR, max(1, scarcity)) + 4 * anneal_seconds(n, p)


@dataclass(frozen=True)
class Refiner:
    """Restarts from perturbed copies of the best fit: first on all rows, then on ever narrower bands."""

    threads: Threads
    control: Control
    seed: int
    narrowing: bool = True

    def refine(self, band: Band, beta: Array, seconds: float) -> Array:
        """The best fit after restarts that take about so many seconds of CPU time."""
        problem = band.problem
        sizes = [problem.n]
        while sizes[-1] // _BAND_RATIO >= _FEWEST_ROWS_PER_TERM_IN_A_BAND * problem.p:
            sizes.append(sizes[-1] // _BAND_RATIO)
        best = problem.objective(beta)
        for stage, size in enumerate(sizes if self.narrowing else sizes[:1]):
            restarts = min(int(seconds / len(sizes) / anneal_seconds(size, problem.p)), size * problem.p)
            if best == 0 or restarts < _CHAINS or self.control.should_stop():
                continue
            part = nearest_rows(problem, beta, size) if stage else band
            trial = self._restarts(part, beta, restarts, stage)
            value = problem.objective(trial)
            if value < best and np.linalg.norm(trial - band.centre) <= band.radius:
                beta = trial
                best = value
        return beta

    def _restarts(self, band: Band, beta: Array, restarts: int, stage: int) -> Array:
        problem = band.problem
        cost = anneal_seconds(problem.n, problem.p)
        widest = min(band.bandwidth, band.radius / 3)
        chains = [np.array(beta) for _ in range(_CHAINS)]
        values = [problem.objective(beta)] * _CHAINS

        def run_chain(done: int, batch: int, chain: int) -> tuple[float, int]:
            seed = substream(self.seed, stage, done, chain)
            return restart(problem, chains[chain], widest, batch, seed, band.centre, band.radius)

        done = 0
        batch = _FIRST_BATCH
        while done + _CHAINS <= restarts and not self.control.should_stop():
            batch = min(batch, (restarts - done) // _CHAINS)
            before = min(values)
            outcomes = self.threads.map(
                partial(run_chain, done, batch), range(_CHAINS), batch * cost > _SECONDS_WORTH_A_THREAD
            )
            values = [value for value, _ in outcomes]
            done += batch * _CHAINS
            recurred = sum(count for value, count in outcomes if value <= min(values) * (1 + 1e-9))
            if min(values) >= before * (1 - 1e-9) and recurred >= _SETTLED_SHARE * batch * _CHAINS:
                break  # One optimum attracts most restarts.
            batch = min(2 * batch, max(_FIRST_BATCH, int(_LONGEST_BATCH_SECONDS / cost)))
        return chains[first_best(values)]


def coordinate_search(problem: Problem, beta: Array, directions: Sequence[Array]) -> Array:
    """Along each direction in turn, move to where the most weight is covered at the present objective.

    The directions shift one level of a categorical feature each. A rare level's rows are too few
    for the smoothed count to find once the fit has lost them.
    """
    best = problem.objective(beta)
    for direction in directions:
        rates = np.einsum("j,ji->i", direction, problem.xt)
        rows = np.flatnonzero(np.abs(rates) > 1e-6 * np.abs(rates).max())
        middle = problem.residuals(beta)[rows] / rates[rows]
        half = best / np.abs(rates[rows])
        ends = np.concatenate([middle - half, middle + half])
        order = np.argsort(ends, kind="stable")
        cover = np.cumsum(np.concatenate([problem.w[rows], -problem.w[rows]])[order])
        peak = int(np.argmax(cover[:-1]))
        if cover[peak] <= problem.w[rows] @ (np.abs(middle) <= half * (1 + 1e-9)):
            continue
        trial = nearest_feasible(problem.constraints, beta + ends[order[peak : peak + 2]].mean() * direction)
        if trial is None:
            continue
        value = problem.objective(trial)
        if value <= best:
            beta = trial
            best = value
    return beta
