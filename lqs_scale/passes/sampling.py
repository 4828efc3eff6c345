"""The first pass: count the rows, and draw a sample from across all of them."""

from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.accumulator import Accumulator, RowBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Problem, spaced
from lqs_scale.kernels.draws import is_drawn

_MOST_VALUES = 2_400_000
"""Values held in memory: 19 MB, which the search can read a few hundred times in a second."""
_FEWEST_ROWS_PER_COEFFICIENT = 40
"""Fewer would leave a fit of half the rows mostly noise."""
_SHIFT_IN_ERRORS = 3
"""How far `shifted` moves q, in standard errors of the weight that a fit covers."""
_JUMP_AT_BREAKDOWN = 1.5
"""If shifting q changes the objective by this factor, the objective has jumped to the outliers."""
_MOST_AT_ONE_VALUE = 0.9
"""A feature that has one value on a larger share of the rows rests on the few others."""


def sample_size(p: int) -> int:
    """Rows held in memory. Data with no more than this is read once and never sampled."""
    return max(_MOST_VALUES // (p + 1), _FEWEST_ROWS_PER_COEFFICIENT * p)


def drawn_from(block: Block, rate: float, seed: int) -> Block:
    """About this share of the rows."""
    if rate >= 1:
        return block
    return block.take(np.flatnonzero(is_drawn(seed, block.position, rate)))


@dataclass
class Sampled(Accumulator):
    """The counts of all rows, and the rows that were drawn."""

    weight: float = 0.0
    rows: int = 0
    dropped: int = 0
    kept: RowBuffer = field(default_factory=RowBuffer)


@dataclass(frozen=True)
class SampleJob:
    """Count the rows, and keep each with the chance `rate`."""

    rate: float
    seed: int

    def empty(self) -> Sampled:
        """No rows."""
        return Sampled()

    def add(self, block: Block, accumulator: Sampled) -> None:
        """Count these rows, and keep those that are drawn."""
        accumulator.weight += float(block.w.sum())
        accumulator.rows += len(block.y)
        accumulator.dropped += block.dropped
        accumulator.kept.append(drawn_from(block, self.rate, self.seed))


def rows_count_alike(block: Block) -> bool:
    """Whether a part of a sample serves nearly as well. It does not if a few rows carry the weight, or a feature."""
    xt = block.xt[:, spaced(len(block.y), 2000)]
    at_median = np.mean(xt == np.median(xt, axis=1)[:, None], axis=1)
    has_intercept = at_median[0] == 1
    features = at_median[1:] if has_intercept else at_median
    return bool(np.ptp(block.w) == 0 and not (features > _MOST_AT_ONE_VALUE).any())


def shifted(sample: Problem, sign: int) -> Problem:
    """The sample with q moved up or down by a few standard errors of the weight that a fit covers."""
    share = sample.q / sample.total
    error = np.sqrt(max(share * (1 - share), 0) * (sample.w @ sample.w))
    q = np.clip(sample.q + sign * _SHIFT_IN_ERRORS * error, 0.9 * sample.q, sample.total)
    return sample._replace(q=float(q))


def is_near_breakdown(sample: Problem, beta: Array) -> bool:
    """Whether β's objective jumps within sampling error of q, as it does when q is about all the clean rows."""
    return shifted(sample, 1).objective(beta) > _JUMP_AT_BREAKDOWN * shifted(sample, -1).objective(beta)


def merge_duplicates(block: Block) -> Block:
    """Identical rows become one, at the place of the first. So a weight and a repeat fit alike."""
    if not _has_repeats(block.y):
        return block
    hashes = _row_hashes(block)
    if not _has_repeats(hashes):
        return block
    _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
    first_alike = firsts[groups]
    is_copy = (block.xt == block.xt[:, first_alike]).all(axis=0) & (block.y == block.y[first_alike])
    merged_into = np.where(is_copy, first_alike, np.arange(len(hashes)))
    weights = np.bincount(merged_into, block.w, len(hashes))
    return block._replace(w=weights).take(np.flatnonzero(weights))


def _has_repeats(values: Array) -> bool:
    ordered = np.sort(values)
    return bool((ordered[1:] == ordered[:-1]).any())


def _row_hashes(block: Block) -> Array:
    hashes = np.zeros(len(block.y), np.uint64)
    for values in (*block.xt, block.y):
        # Adding 0 makes −0 equal to 0.
        bits = (values + 0.0).view(np.uint64)
        hashes = (hashes ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes
