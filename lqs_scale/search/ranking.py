"""The exact q-th absolute residual of several fits over all rows, by histogram and refinement."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Problem, order_statistic
from lqs_scale.core.rows import Block, Scan, Tally
from lqs_scale.kernels.dense import residuals, weigh
from lqs_scale.kernels.jit import leaf, signed, unsigned

_BINS = 1024
_COLLECT = 200_000
"""A bracket with at most this many rows is settled by collecting their residuals."""


@leaf
def _between(sizes: Array, low: float, high: float, rows: Array) -> int:
    count = unsigned(0)
    for i in range(len(sizes)):
        if (sizes[i] >= low) & (sizes[i] <= high):
            rows[count] = i
            count += unsigned(1)
    return signed(count)


def absolute_residuals(block: Block, beta: Array) -> Array:
    """Residuals that overflow count as infinite."""
    sizes = residuals(block.xt, block.y, beta)
    return np.fmin(np.abs(sizes, out=sizes), np.inf, out=sizes)


def between(sizes: Array, weights: Array, low: float, high: float) -> Array:
    """The sizes in [low, high] above their weights."""
    rows = np.empty(len(sizes), np.int64)
    rows = rows[: _between(sizes, low, high, rows)]
    return np.array([sizes[rows], weights[rows]])


def _bits(values: Array | float) -> Array:
    """Non-negative floats sort as their bit patterns do, so bins of those cover any range."""
    return np.asarray(values, np.float64).view(np.int64)


@dataclass(frozen=True)
class BracketJob:
    beta: Array
    low: float
    high: float
    collect: bool

    def visit(self, block: Block, tally: Tally) -> None:
        sizes = absolute_residuals(block, self.beta)
        inside = between(sizes, block.w, self.low, self.high)
        tally.absorb(Tally(sums={"below": np.array(weigh(sizes, block.w, self.low)[0])}))
        if self.collect:
            return tally.absorb(Tally(rows={"inside": [inside]}))
        bins = (_bits(inside[0]) - _bits(self.low)) // ((_bits(self.high) - _bits(self.low)) // _BINS + 1)
        if not tally.maxima:
            tally.sums["bins"], tally.maxima["ends"] = np.zeros((2, _BINS)), np.full((2, _BINS), -np.inf)
        np.add.at(tally.sums["bins"][0], bins, inside[1])
        np.add.at(tally.sums["bins"][1], bins, 1.0)
        np.maximum.at(tally.maxima["ends"][0], bins, -inside[0])
        np.maximum.at(tally.maxima["ends"][1], bins, inside[0])

    def narrowed(self, tally: Tally, q: float) -> "BracketJob":
        """A bracket that surely holds the q-th residual. A bin of ties narrows to its one value."""
        q -= float(tally.sums["below"])
        if self.collect:
            sizes, weights = tally.joined("inside")
            value = order_statistic(sizes, weights, q)
            return BracketJob(self.beta, value, value, True)
        weights, counts = tally.sums["bins"]
        if q <= 0:
            return BracketJob(self.beta, 0.0, self.low, False)
        if q > weights.sum():
            return BracketJob(self.beta, self.high, np.inf, False)
        at = int(np.searchsorted(np.cumsum(weights), q))
        negated_low, high = tally.maxima["ends"][:, at]
        return BracketJob(self.beta, float(-negated_low), float(high), bool(counts[at] <= _COLLECT))


def exact_objectives(
    scan: Scan, sample: Problem, betas: list[Array], q: float, meanwhile: Callable[[BracketJob], None]
) -> list[float]:
    """Usually two passes. After the first, `meanwhile` is shown the leader and may queue jobs of its own."""
    margin = 3 * np.sqrt(sample.w @ sample.w)
    jobs = {}
    for beta in betas:
        if beta.tobytes() not in jobs:
            sizes = np.abs(sample.residuals(beta))
            low = order_statistic(sizes, sample.w, sample.q - margin) if sample.q > margin else 0.0
            high = order_statistic(sizes, sample.w, sample.q + margin) if sample.q + margin < sample.total else np.inf
            jobs[beta.tobytes()] = BracketJob(beta, low * (1 - 1e-9), high * (1 + 1e-9), False)
    waiting, first = list(jobs), True
    while waiting:
        tallies = [scan(jobs[key]) for key in waiting]
        for key, tally in zip(waiting, tallies, strict=True):
            jobs[key] = jobs[key].narrowed(tally(), q)
        waiting = [key for key in waiting if jobs[key].low < jobs[key].high]
        if first:
            meanwhile(min(jobs.values(), key=lambda job: job.low + job.high))
            first = False
    return [jobs[beta.tobytes()].low for beta in betas]
