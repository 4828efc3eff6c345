"""The exact q-th absolute residual of several fits over all rows, by histogram and refinement."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem, order_statistic
from lqs_scale.core.rows import Block, Scan, Tally
from lqs_scale.kernels.dense import TILE, tile_residuals
from lqs_scale.kernels.jit import leaf, signed, unsigned, vectorised

_BINS = 2048
_COLLECT = 200_000
"""A bracket with at most this many rows is settled by collecting their residuals."""


class Bracket(NamedTuple):
    """Where the q-th residual of β is thought to lie."""

    beta: Array
    low: float
    high: float
    collect: bool = False

    @property
    def tight(self) -> bool:
        return self.collect or self.low == self.high


@vectorised
def _sift(r: Array, w: Array, low: float, high: float) -> tuple[float, int]:
    """Take absolute values, with infinity for overflow. Returns the weight below, and how many lie within."""
    below, within = 0.0, 0
    for i in range(len(r)):
        size, weight = abs(r[i]), w[i]
        size = size if size == size else np.inf
        r[i] = size
        below += weight if size < low else 0.0
        within += (size >= low) & (size <= high)
    return below, within


@leaf
def _gather(
    block: Block, first: int, betas: Array, ends: Array, below: Array, found: Array, r: Array
) -> tuple[int, int]:
    """From row `first` on, list (bracket, size, weight) of what lies within, until `found` may overflow."""
    count = unsigned(0)
    while first < len(block.y) and signed(count) + TILE * len(betas) < found.shape[1]:
        stop = min(first + TILE, len(block.y))
        sizes, w = r[: stop - first], block.w[first:stop]
        for k in range(len(betas)):
            low, high = ends[k, 0], ends[k, 1]
            tile_residuals(block.xt, block.y, betas[k], first, sizes)
            weight, within = _sift(sizes, w, low, high)
            below[k] += weight
            for i in range(len(sizes) if within else 0):
                if (sizes[i] >= low) & (sizes[i] <= high):
                    found[0, count], found[1, count], found[2, count] = k, sizes[i], w[i]
                    count += unsigned(1)
        first = stop
    return first, signed(count)


def _bits(values: Array) -> Array:
    """Non-negative floats sort as their bit patterns do, so bins of those cover any range."""
    return np.ascontiguousarray(values).view(np.int64)


@dataclass(frozen=True)
class RankJob:
    brackets: list[Bracket]

    def visit(self, block: Block, tally: Tally) -> None:
        betas, *ends, collects = (np.array(column) for column in zip(*self.brackets, strict=True))
        if not tally.sums:
            tally.sums |= {"below": np.zeros(len(betas)), "bins": np.zeros((2, len(betas) * _BINS))}
            tally.maxima["ends"], tally.rows["within"] = np.full((2, len(betas) * _BINS), -np.inf), [np.zeros((3, 0))]
        lows, widths = _bits(ends[0]), (_bits(ends[1]) - _bits(ends[0])) // _BINS + 1
        first, found = 0, np.empty((3, TILE * len(betas) + 10_000))
        while first < len(block.y):
            first, count = _gather(
                block, first, betas, np.column_stack(ends), tally.sums["below"], found, np.empty(TILE)
            )
            which, sizes, weights = found[0, :count].astype(int), found[1, :count], found[2, :count]
            if collects.any():
                tally.rows["within"].append(found[:, :count][:, collects[which]])
            bins = which * _BINS + (_bits(sizes) - lows[which]) // widths[which]
            np.add.at(tally.sums["bins"][0], bins, weights)
            np.add.at(tally.sums["bins"][1], bins, 1.0)
            np.maximum.at(tally.maxima["ends"][0], bins, -sizes)
            np.maximum.at(tally.maxima["ends"][1], bins, sizes)

    def narrowed(self, k: int, tally: Tally, q: float) -> Bracket:
        """A bracket that surely holds the q-th residual. A bin of ties narrows to its one value."""
        beta, low, high, collect = self.brackets[k]
        q -= float(tally.sums["below"][k])
        weights, counts = tally.sums["bins"][:, k * _BINS : (k + 1) * _BINS]
        if q <= 0:
            return Bracket(beta, 0.0, low)
        if q > weights.sum():
            return Bracket(beta, high, np.inf)
        if collect:
            which, sizes, weights = tally.joined("within")
            value = order_statistic(sizes[which == k], weights[which == k], q)
            return Bracket(beta, value, value)
        at = int(np.searchsorted(np.cumsum(weights), q))
        negated_low, high = tally.maxima["ends"][:, k * _BINS + at]
        return Bracket(beta, float(-negated_low), float(high), bool(counts[at] <= _COLLECT))


def bracket_from(rows: Problem, gamma: Array, beta: Array, margin: float, scale: float, collect: bool) -> Bracket:
    """The residuals of γ in `rows` that lie `margin` ranks either side of the q-th, times `scale`."""
    sizes = np.abs(rows.residuals(gamma))
    low = order_statistic(sizes, rows.w, rows.q - margin) if rows.q > margin else 0.0
    high = order_statistic(sizes, rows.w, rows.q + margin) if rows.q + margin < rows.total else np.inf
    collect &= 0 < low < high < np.inf and int(((sizes >= low) & (sizes <= high)).sum()) <= _COLLECT
    return Bracket(beta, low * scale * (1 - 1e-9), high * scale * (1 + 1e-9), collect)


@dataclass
class Ranking:
    """Usually two passes per fit: a histogram round the sample's estimate, then one bin's values."""

    scan: Scan
    sample: Problem
    q: float
    brackets: dict[bytes, Bracket] = field(default_factory=dict)
    _queued: tuple[RankJob, Callable[[], Tally]] | None = None

    def add(self, bracket: Bracket) -> None:
        self.brackets.setdefault(bracket.beta.tobytes(), bracket)

    def begin(self, betas: list[Array]) -> None:
        """Queue the next round for these fits and any others, to share whichever pass comes next."""
        self._absorb()
        margin = 3 * float(np.sqrt(self.sample.w @ self.sample.w))
        for beta in betas:
            if beta.tobytes() not in self.brackets:
                self.add(bracket_from(self.sample, beta, beta, margin, 1.0, False))
        if unsettled := [bracket for bracket in self.brackets.values() if bracket.low < bracket.high]:
            job = RankJob(unsettled)
            self._queued = job, self.scan(job)

    def _absorb(self) -> None:
        if self._queued:
            (job, tally), self._queued = self._queued, None
            for k, bracket in enumerate(job.brackets):
                self.brackets[bracket.beta.tobytes()] = job.narrowed(k, tally(), self.q)

    def values(self, betas: list[Array], meanwhile: Callable[[Bracket], None]) -> list[float]:
        """As soon as the leader is nearly known, `meanwhile` is shown it and may queue jobs of its own."""
        shown = False
        while True:
            self.begin(betas)
            brackets = [self.brackets[beta.tobytes()] for beta in betas]
            if not shown and (leader := min(brackets, key=lambda bracket: bracket.low)).tight:
                meanwhile(leader)
                shown = True
            if not self._queued:
                return [bracket.low for bracket in brackets]
