"""The exact median of each group's values, from a few passes in bounded memory (after Floyd and Rivest, 1975).

Each group has a bracket. A pass counts the values below it and at its ends, and samples those within. The sample
narrows the bracket round the middle ranks, until all that lies within can be collected. A bracket that misses costs a
pass, never exactness.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer
from lqs_scale.core.problem import Array

_MOST_SAMPLED = 2_000_000
_FEWEST_SAMPLED_PER_GROUP = 400
_HALF_WIDTH = 2.0
"""In roots of the sample's size, which is four standard errors of a rank."""


@dataclass
class Counts(Accumulator):
    """What one pass finds."""

    by_side: Array
    """For each group: its values below the bracket, at its low end, within it, at its high end, and above it."""
    sampled: ArrayBuffer
    """The groups of some values within their brackets in one array row, and those values in another."""


class Selection(NamedTuple):
    """What is known of the medians. Each array has one entry for each group."""

    low: Array
    high: Array
    sure_low: Array
    sure_high: Array
    """The middle values are known to lie from the one to the other."""
    rate: Array
    """The chance that a value within the bracket is sampled."""
    is_open: Array
    medians: Array

    @staticmethod
    def of(sizes: Array) -> "Selection":
        """For groups of at most so many values. A group that has none gets NaN."""
        low = np.full(len(sizes), -np.inf)
        is_open = sizes > 0
        return Selection(low, -low, low, -low, _rates(sizes, is_open), is_open, np.full(len(sizes), np.nan))

    def empty(self) -> Counts:
        """The counts of no values."""
        return Counts(np.zeros((len(self.low), 5), np.int64), ArrayBuffer([np.zeros((2, 0))]))

    def add(self, groups: Array, values: Array, uniforms: Array, counts: Counts) -> None:
        """Count some finite values, each of which has a random number from 0 to 1."""
        low = self.low[groups]
        high = self.high[groups]
        side = (values >= low).astype(np.int64) + (values > low) * (1 + (values >= high) + (values > high))
        np.add.at(counts.by_side.reshape(-1), 5 * groups + side, 1)
        is_drawn = (side == 2) & (uniforms < self.rate[groups])
        counts.sampled.append(np.array([groups[is_drawn], values[is_drawn]]))

    def advanced(self, counts: Counts) -> "Selection":
        """What is known after a pass."""
        ends = np.cumsum(counts.by_side, axis=1)
        total = ends[:, -1]
        ranks = np.array([(total - 1) // 2, total // 2])
        sample = _Sample.of(counts.sampled.joined(), len(total))
        sides = (ranks[:, :, None] >= ends).sum(axis=2)
        within = ranks - ends[:, 1]
        collected = np.where(self.rate >= 1, sample.at(within, np.nan, np.nan), np.nan)
        middles = np.select([sides == 1, sides == 2, sides == 3], [self.low, collected, self.high], np.nan)
        medians = np.where(self.is_open, middles[0] / 2 + middles[1] / 2, self.medians)
        is_open = self.is_open & np.isnan(medians) & (total > 0)

        is_hit = (sides[0] >= 1) & (sides[1] <= 3)
        sure_low = np.select([sides[0] == 4, sides[0] >= 1], [self.high, self.low], self.sure_low)
        sure_high = np.select([sides[1] == 0, sides[1] <= 3], [self.low, self.high], self.sure_high)
        inside = np.maximum(counts.by_side[:, 2], 1)
        margin = _HALF_WIDTH * np.sqrt(sample.sizes) + 1
        first = np.floor(within[0] / inside * sample.sizes - margin).astype(np.int64)
        last = np.ceil(within[1] / inside * sample.sizes + margin).astype(np.int64)
        low = np.where(is_hit, sample.at(first, self.low, self.high), sure_low)
        high = np.where(is_hit, sample.at(last, self.low, self.high), sure_high)
        expected = np.where(is_hit, inside * np.minimum((last - first) / np.maximum(sample.sizes, 1), 1), total)
        return Selection(low, high, sure_low, sure_high, _rates(expected, is_open), is_open, medians)


class _Sample(NamedTuple):
    """Values sorted within their groups."""

    values: Array
    starts: Array
    sizes: Array

    @staticmethod
    def of(sampled: Array, group_count: int) -> "_Sample":
        groups, values = sampled
        sizes = np.bincount(groups.astype(np.int64), minlength=group_count)
        return _Sample(np.append(values[np.lexsort((values, groups))], np.nan), np.cumsum(sizes) - sizes, sizes)

    def at(self, ranks: Array, before: Array | float, after: Array | float) -> Array:
        """Each group's value of this rank, from 0; or `before` or `after`, where the rank lies outside its sample."""
        found = self.values[self.starts + np.clip(ranks, 0, self.sizes)]
        return np.select([ranks < 0, ranks >= self.sizes], [before, after], found)


def _rates(sizes: Array, is_open: Array) -> Array:
    """All values are collected if there is room. Otherwise the open groups share the room equally."""
    if sizes[is_open].sum() <= _MOST_SAMPLED:
        return is_open.astype(float)
    each = max(_MOST_SAMPLED / is_open.sum(), _FEWEST_SAMPLED_PER_GROUP)
    return is_open * np.minimum(each / np.maximum(sizes, 1), 1)
