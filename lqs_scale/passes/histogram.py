"""One pass of selecting a q-th absolute residual: the weight below a bracket, and a histogram within it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer, Largest
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, dense, order_statistic
from lqs_scale.kernels.jit import kernel, unsigned
from lqs_scale.kernels.ranges import Split, split_rows_for_each

_BINS = 1024
"""One histogram narrows a bracket a thousandfold, and still fits in the first-level cache."""
MOST_COLLECTED = 200_000
"""A bracket with at most this many rows is settled by collecting their residuals."""
_COLLECTS = -1
"""The histogram number of a bracket that collects its residuals, and so has no histogram."""


class Bracket(NamedTuple):
    """Where the q-th residual of β is thought to lie."""

    beta: Array
    low: float
    high: float
    collect: bool = False
    """Whether the residuals within it are few enough to be collected, rather than counted in bins."""

    @property
    def tight(self) -> bool:
        """Whether one more pass at most will give the exact value."""
        return self.collect or self.low == self.high


@dataclass
class Histograms(Accumulator):
    """The accumulator of a `RankJob`."""

    below: Array
    """For each bracket, the weight below it."""
    bins: Array
    """For each histogram and bin, its weight and its number of rows."""
    ends: Largest
    """For each histogram and bin, its smallest residual with the sign changed, and its largest."""
    collected: list[ArrayBuffer]
    """For each bracket that collects, its absolute residuals in one array row and their weights in another."""


@dataclass(frozen=True)
class RankJob:
    """Narrow several brackets at once."""

    brackets: list[Bracket]

    @cached_property
    def _betas(self) -> Array:
        return dense([bracket.beta for bracket in self.brackets])

    @cached_property
    def _ranges(self) -> Array:
        return dense([[bracket.low, bracket.high] for bracket in self.brackets])

    @cached_property
    def _histograms(self) -> Array:
        """The number of each bracket's histogram."""
        collects = np.array([bracket.collect for bracket in self.brackets])
        return np.where(collects, _COLLECTS, np.cumsum(~collects) - 1)

    def empty(self) -> Histograms:
        """Empty histograms, and no collected residuals."""
        shape = (np.count_nonzero(self._histograms != _COLLECTS), _BINS, 2)
        return Histograms(
            below=np.zeros(len(self.brackets)),
            bins=np.zeros(shape),
            ends=Largest(np.full(shape, -np.inf)),
            collected=[ArrayBuffer() for _ in self.brackets],
        )

    def add(self, block: Block, accumulator: Histograms) -> None:
        """Sort each fit's residuals into its histogram, or collect them."""
        split = split_rows_for_each(block, self._betas, self._ranges)
        accumulator.below += split.below
        _fill_bins(split, block.w, self._ranges, self._histograms, accumulator.bins, accumulator.ends.values)
        for k in np.flatnonzero(self._histograms == _COLLECTS).tolist():
            rows, residuals = split.within(k)
            accumulator.collected[k].append(_sizes_and_weights(rows, residuals, block.w))

    def narrowed(self, k: int, accumulator: Histograms, q: float) -> Bracket:
        """A bracket that surely holds the k-th fit's q-th residual. A bin of ties narrows to its one value."""
        beta, low, high, collect = self.brackets[k]
        histogram = self._histograms[k]
        if collect:
            sizes, weights = accumulator.collected[k].joined()
        else:
            weights, counts = accumulator.bins[histogram].T
        rank = q - float(accumulator.below[k])
        if rank <= 0:
            return Bracket(beta, 0.0, low)
        if rank > weights.sum():
            return Bracket(beta, high, np.inf)
        if collect:
            value = order_statistic(sizes, weights, rank)
            return Bracket(beta, value, value)
        critical = int(np.searchsorted(np.cumsum(weights), rank))
        negated_low, high = accumulator.ends.values[histogram, critical]
        return Bracket(beta, float(-negated_low), float(high), bool(counts[critical] <= MOST_COLLECTED))


@kernel
def _fill_bins(split: Split, w: Array, ranges: Array, histograms: Array, bins: Array, ends: Array) -> None:
    """Add the residuals within each bracket to its histogram.

    Non-negative floats sort as their bit patterns do, so bins of equal width in those cover any range.
    """
    for k, histogram in enumerate(histograms):
        if histogram == _COLLECTS:
            continue
        low = np.float64(ranges[k, 0]).view(np.int64)
        high = np.float64(ranges[k, 1]).view(np.int64)
        width = unsigned((high - low) // _BINS + 1)
        for i in range(split.counts[k]):
            size = abs(split.residuals[k, i])
            at = unsigned(np.float64(size).view(np.int64) - low) // width
            bins[histogram, at, 0] += w[split.rows[k, i]]
            bins[histogram, at, 1] += 1
            ends[histogram, at, 0] = max(ends[histogram, at, 0], -size)
            ends[histogram, at, 1] = max(ends[histogram, at, 1], size)


@kernel
def _sizes_and_weights(rows: Array, residuals: Array, w: Array) -> Array:
    both = np.empty((2, len(rows)))
    for i, row in enumerate(rows):
        both[0, i] = abs(residuals[i])
        both[1, i] = w[row]
    return both
