"""Polishing a fit in memory. Budgets count estimated work, never the clock, so results repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.trials import first_best
from lqs_scale.estimators.lqs.search.annealing import anneal, restart
from lqs_scale.estimators.lqs.search.band import Band, nearest_rows, whole
from lqs_scale.kernels.dense import WIDE, scratch_for
from lqs_scale.kernels.draws import substream
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.runtime.threads import Threads

_LANES = 2
"""Independent walks. Their number is fixed, so that the result does not depend on the threads."""
_BAND_RATIO = 4
"""Each band of restarts has this many times fewer rows than the last, and as many times more restarts."""
_BASE_SECONDS, _FEW_ROWS, _MOST_FACTOR = 0.15, 160, 14
"""The restarts' budget, which grows up to this factor as the rows per coefficient fall below so many."""
_SETTLED = 0.5
"""Restarts stop once this share of a batch returns to the best optimum."""


def polish(problem: Problem, beta: Array) -> Array:
    """One descent from β. The result is never worse than a feasible β."""
    return settle(whole(problem, beta), beta)


def settle(band: Band, beta: Array) -> Array:
    beta = np.array(beta)
    anneal(band.problem, beta, band.bandwidth, band.centre, band.radius, scratch_for(band.problem.xt))
    return beta


def anneal_seconds(n: int, p: int) -> float:
    """Roughly what one descent costs."""
    squares = p * min(p, WIDE + p / 4)
    return 1e-9 * (n * (60 + 12 * p + 0.4 * squares) + min(8 + 0.4 * p, 40) * p**3 + 600 * p * p + 10_000)


def usual_seconds(n: int, p: int) -> float:
    """A budget for restarts. They matter most with few rows per coefficient, where optima are many."""
    return _BASE_SECONDS * min(_MOST_FACTOR, max(1, (_FEW_ROWS * p / n) ** 2)) + 4 * anneal_seconds(n, p)


@dataclass(frozen=True)
class Refiner:
    """Restarts from shaken copies of the best fit: first on all rows, then on ever narrower bands."""

    threads: Threads
    control: Control
    seed: int
    narrowing: bool = True

    def refine(self, band: Band, beta: Array, seconds: float) -> Array:
        """`seconds` is the estimated CPU time to spend."""
        problem = band.problem
        sizes = [problem.n]
        while sizes[-1] // _BAND_RATIO >= 40 * problem.p:
            sizes.append(sizes[-1] // _BAND_RATIO)
        best = problem.objective(beta)
        for level, size in enumerate(sizes if self.narrowing else sizes[:1]):
            rounds = min(int(seconds / len(sizes) / anneal_seconds(size, problem.p)), size * problem.p)
            if best == 0 or rounds < _LANES or self.control.should_stop():
                continue
            part = nearest_rows(problem, beta, size) if level else band
            trial = self._restarts(part, beta, rounds, level)
            value = problem.objective(trial)
            if value < best and np.linalg.norm(trial - band.centre) <= band.radius:
                beta, best = trial, value
        return beta

    def _restarts(self, band: Band, beta: Array, rounds: int, level: int) -> Array:
        problem = band.problem
        cost = anneal_seconds(problem.n, problem.p)
        walkers, values = [np.array(beta) for _ in range(_LANES)], [problem.objective(beta)] * _LANES
        widest = min(band.bandwidth, band.radius / 3)
        done, batch = 0, 4
        while done + _LANES <= rounds and not self.control.should_stop():
            batch = min(batch, (rounds - done) // _LANES)

            def walk(lane: int, done: int = done, batch: int = batch) -> tuple[float, int]:
                seed = substream(self.seed, level, done, lane)
                return restart(problem, walkers[lane], widest, batch, seed, band.centre, band.radius)

            before = min(values)
            outcomes = self.threads.map(walk, range(_LANES), batch * cost > 3e-4)
            values = [value for value, _ in outcomes]
            done += batch * _LANES
            recurred = sum(count for value, count in outcomes if value <= min(values) * (1 + 1e-9))
            if min(values) >= before * (1 - 1e-9) and recurred >= _SETTLED * batch * _LANES:
                break  # One optimum attracts most restarts.
            batch = min(2 * batch, max(4, int(0.1 / cost)))
        return walkers[first_best(values)]


def sweep(problem: Problem, beta: Array, directions: Sequence[Array]) -> Array:
    """Along each direction in turn, move to where the most weight is covered at the present objective.

    The directions shift one level of a categorical feature each. A rare level's rows are too few
    for the smoothed count to find once the fit has lost them.
    """
    best = problem.objective(beta)
    for direction in directions:
        rates = np.einsum("j,ji->i", direction, problem.xt)
        rows = np.flatnonzero(np.abs(rates) > 1e-6 * np.abs(rates).max())
        middle, half = problem.residuals(beta)[rows] / rates[rows], best / np.abs(rates[rows])
        ends = np.concatenate([middle - half, middle + half])
        order = np.argsort(ends, kind="stable")
        cover = np.cumsum(np.concatenate([problem.w[rows], -problem.w[rows]])[order])
        peak = int(np.argmax(cover[:-1]))
        if cover[peak] <= problem.w[rows] @ (np.abs(middle) <= half * (1 + 1e-9)):
            continue
        trial = nearest_feasible(problem.side, beta + ends[order[peak : peak + 2]].mean() * direction)
        if trial is not None and (value := problem.objective(trial)) <= best:
            beta, best = trial, value
    return beta
