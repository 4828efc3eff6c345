"""The first pass: count the rows, and draw a sample from across all of them."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.whitening import Dependence
from lqs_scale.kernels.draws import uniforms

_MOST_CELLS = 2_400_000
"""Values held in memory: 19 MB, which the search can sweep a few hundred times in a second."""
_ROWS_PER_COEFFICIENT = 40
"""Fewer would leave a fit of half the rows mostly noise."""
WITNESSES = 20
"""Rows that are added to a sample to break a dependence: enough that a few outliers among them do not decide."""
_EDGE_ERRORS, _EDGE_RATIO = 3, 1.5
"""If moving q by this many standard errors changes the objective by this factor, it has jumped to the outliers."""


def sample_size(p: int) -> int:
    """Rows held in memory. Data with no more than this is read once and never sampled."""
    return max(_MOST_CELLS // (p + 1), _ROWS_PER_COEFFICIENT * p)


def rows_count_alike(block: Block) -> bool:
    """Whether a part of a sample serves nearly as well. It does not if a few rows carry the weight, or a feature."""
    xt = block.xt[:, :: 1 + len(block.y) // 2000]
    usual = np.mean(xt == np.median(xt, axis=1)[:, None], axis=1)
    return bool(np.ptp(block.w) == 0 and not (usual[int(usual[0] == 1) :] > 0.9).any())


def shifted(sample: Problem, sign: int) -> Problem:
    """The sample with q moved up or down by a few standard errors of the weight that a fit covers."""
    share = sample.q / sample.total
    error = np.sqrt(max(share * (1 - share), 0) * (sample.w @ sample.w))
    return sample._replace(q=float(np.clip(sample.q + sign * _EDGE_ERRORS * error, 0.9 * sample.q, sample.total)))


def on_an_edge(sample: Problem, beta: Array) -> bool:
    """Whether the sample cannot tell if β covers q. That happens when q is about all the clean rows."""
    return shifted(sample, 1).objective(beta) > _EDGE_RATIO * shifted(sample, -1).objective(beta)


@dataclass(frozen=True)
class SampleJob:
    rate: float
    seed: int

    def visit(self, block: Block, tally: Tally) -> None:
        counts = np.array([block.w.sum(), len(block.y), block.dropped])
        if self.rate < 1:
            block = block.take(np.flatnonzero(uniforms(self.seed, block.position) < self.rate))
        tally.absorb(Tally(sums={"counts": counts}, rows=block.parts()))


@dataclass(frozen=True)
class WitnessJob:
    """Find rows that break a dependence which holds in the sample, as those of a rare level do."""

    dependence: Dependence

    def visit(self, block: Block, tally: Tally) -> None:
        if sum(map(len, tally.rows.get("y", []))) < WITNESSES:
            found, used = self.dependence, np.flatnonzero(self.dependence.direction)
            centred = block.xt[used] - found.centre[used, None]
            # Rows far out carry more rounding.
            allowed = found.tolerance * np.maximum(1, np.abs(found.direction[used]) @ np.abs(centred) / 1e3)
            breaks = np.flatnonzero(np.abs(found.direction[used] @ centred) > allowed)
            tally.absorb(Tally(rows=block.take(breaks[:WITNESSES]).parts()))


def merge_duplicates(block: Block) -> Block:
    """Identical rows become one, at the place of the first. So a weight and a repeat fit alike."""
    if ((ordered := np.sort(block.y))[1:] != ordered[:-1]).all():
        return block
    key = np.zeros(len(block.y), np.uint64)
    for values in (*block.xt, block.y):
        key = (key ^ (values + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    if np.diff(np.sort(key)).all():
        return block
    _, firsts, groups = np.unique(key, return_index=True, return_inverse=True)
    original = firsts[groups]
    same = (block.xt == block.xt[:, original]).all(axis=0) & (block.y == block.y[original])
    weights = np.bincount(np.where(same, original, np.arange(len(key))), block.w, len(key))
    return block._replace(w=weights).take(np.flatnonzero(weights))
