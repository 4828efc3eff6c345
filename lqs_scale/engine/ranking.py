"""The exact q-th absolute residual of several fits over all rows, by histogram and refinement."""

import sys
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array, Problem, dense, order_statistic
from lqs_scale.engine.rows import Rows
from lqs_scale.kernels.jit import kernel, unsigned
from lqs_scale.kernels.ranges import Split, split_rows_for_each

_BINS = 1024
"""One histogram narrows a bracket a thousandfold, and still fits in the first-level cache."""
_ERRORS, _FEWEST_ERRORS = 6, 4
"""The half-width of a first bracket in standard errors of the sample. A miss costs passes, never exactness."""
_COLLECT = 200_000
"""A bracket with at most this many rows is settled by collecting their residuals."""
_COLLECT_AT_ONCE = 120_000
"""The same before any histogram, which is worth its pass when a dozen fits would each collect more."""


class Bracket(NamedTuple):
    """Where the q-th residual of β is thought to lie."""

    beta: Array
    low: float
    high: float
    collect: bool = False

    @property
    def tight(self) -> bool:
        return self.collect or self.low == self.high


@kernel
def _histogram(found: Split, w: Array, ranges: Array, slots: Array, bins: Array, ends: Array) -> None:
    """Non-negative floats sort as their bit patterns do, so bins of those cover any range."""
    for k, slot in enumerate(slots):
        low, high = np.float64(ranges[k, 0]).view(np.int64), np.float64(ranges[k, 1]).view(np.int64)
        width = unsigned((high - low) // _BINS + 1)
        for i in range(found.counts[k] if slot >= 0 else 0):
            size = abs(found.residuals[k, i])
            at = unsigned(np.float64(size).view(np.int64) - low) // width
            bins[slot, at, 0] += w[found.rows[k, i]]
            bins[slot, at, 1] += 1
            ends[slot, at, 0], ends[slot, at, 1] = max(ends[slot, at, 0], -size), max(ends[slot, at, 1], size)


@kernel
def _sizes_and_weights(rows: Array, residuals: Array, w: Array) -> Array:
    both = np.empty((2, len(rows)))
    for i, row in enumerate(rows):
        both[0, i], both[1, i] = abs(residuals[i]), w[row]
    return both


@dataclass(frozen=True)
class RankJob:
    brackets: list[Bracket]

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array]:
        """The brackets by field, and the histogram that each fills, or −1 if it collects."""
        betas, lows, highs, collects = zip(*self.brackets, strict=True)
        slots = np.where(collects, -1, np.cumsum(np.logical_not(collects)) - 1)
        return dense(betas), dense(np.column_stack([lows, highs])), slots

    def visit(self, block: Block, tally: Tally) -> None:
        betas, ranges, slots = self._arrays
        if not tally.sums:
            shape = np.count_nonzero(slots >= 0), _BINS, 2
            tally.sums |= {"below": np.zeros(len(betas)), "bins": np.zeros(shape)}
            tally.maxima["ends"] = np.full(shape, -np.inf)
            tally.rows |= {f"within {k}": [] for k in np.flatnonzero(slots < 0)}
        found = split_rows_for_each(block, betas, ranges)
        tally.sums["below"] += found.below
        _histogram(found, block.w, ranges, slots, tally.sums["bins"], tally.maxima["ends"])
        for k in np.flatnonzero(slots < 0):
            tally.rows[f"within {k}"].append(
                _sizes_and_weights(found.rows[k, : found.counts[k]], found.residuals[k], block.w)
            )

    def narrowed(self, k: int, tally: Tally, q: float) -> Bracket:
        """A bracket that surely holds the q-th residual. A bin of ties narrows to its one value."""
        (beta, low, high, collect), slot = self.brackets[k], self._arrays[-1][k]
        q -= float(tally.sums["below"][k])
        if collect:
            sizes, weights = tally.joined(f"within {k}")
        else:
            weights, counts = tally.sums["bins"][slot].T
        if q <= 0:
            return Bracket(beta, 0.0, low)
        if q > weights.sum():
            return Bracket(beta, high, np.inf)
        if collect:
            value = order_statistic(sizes, weights, q)
            return Bracket(beta, value, value)
        at = int(np.searchsorted(np.cumsum(weights), q))
        negated_low, high = tally.maxima["ends"][slot, at]
        return Bracket(beta, float(-negated_low), float(high), bool(counts[at] <= _COLLECT))


def bracket_from(
    rows: Problem, gamma: Array, beta: Array, margin: float, scale: float, collect: bool, most: float = _COLLECT
) -> Bracket:
    """The residuals of γ in `rows` that lie `margin` ranks either side of the q-th, times `scale`.

    It is to be collected only if it holds at most `most` of those rows.
    """
    sizes = np.abs(rows.residuals(gamma))
    low = order_statistic(sizes, rows.w, rows.q - margin) if rows.q > margin else 0.0
    high = order_statistic(sizes, rows.w, rows.q + margin) if rows.q + margin < rows.total else np.inf
    collect &= 0 < low < high < np.inf and int(((sizes >= low) & (sizes <= high)).sum()) <= most
    return Bracket(beta, low * scale * (1 - 1e-9), high * scale * (1 + 1e-9), collect)


@dataclass(frozen=True)
class Ranking:
    """What is known of the q-th residuals of some fits, and the job that would tell more.

    A fit usually takes two passes: a histogram round the sample's estimate, then one bin's values. Up to about ten
    million rows, all the values round that estimate are few enough to collect in one.
    """

    sample: Problem
    q: float
    sampled_share: float
    """Of all rows."""
    brackets: dict[bytes, Bracket] = field(default_factory=dict)
    guessed: frozenset[bytes] = frozenset()
    """The fits of which nothing is known but the sample's estimate."""

    @staticmethod
    def of(rows: Rows, q: float) -> "Ranking":
        return Ranking(rows.wide._replace(q=q / rows.n * rows.wide.total), q, rows.wide.n / rows.count)

    @cached_property
    def _margins(self) -> tuple[float, float]:
        """Weights of the sample: its largest standard error below a quantile, and half of what can be collected."""
        sample = self.sample
        collectable = 0.9 * _COLLECT_AT_ONCE * self.sampled_share * sample.total / sample.n
        return float(np.sqrt(sample.w @ sample.w)) / 2, collectable / 2

    @property
    def takes_one_pass(self) -> bool:
        """Ties aside, and unless the sample is far off."""
        error, collectable = self._margins
        return collectable >= _FEWEST_ERRORS * error

    def knowing(self, bracket: Bracket | None) -> "Ranking":
        return replace(self, brackets={bracket.beta.tobytes(): bracket} | self.brackets) if bracket else self

    def including(self, betas: list[Array]) -> "Ranking":
        """New fits start from the sample's estimate."""
        (error, collectable), at_once = self._margins, self.takes_one_pass
        margin, most = min(_ERRORS * error, collectable if at_once else np.inf), _COLLECT_AT_ONCE * self.sampled_share
        fresh = {beta.tobytes(): beta for beta in betas if beta.tobytes() not in self.brackets}
        new = {key: bracket_from(self.sample, beta, beta, margin, 1.0, at_once, most) for key, beta in fresh.items()}
        return replace(self, brackets=self.brackets | new, guessed=self.guessed | set(new))

    @cached_property
    def job(self) -> RankJob | None:
        """None once every value is exact."""
        unsettled = [bracket for bracket in self.brackets.values() if bracket.low < bracket.high]
        return RankJob(unsettled) if unsettled else None

    def after(self, tally: Tally) -> "Ranking":
        """Given the tally of `job`."""
        if (job := self.job) is None:
            return self
        narrowed = {bracket.beta.tobytes(): job.narrowed(k, tally, self.q) for k, bracket in enumerate(job.brackets)}
        return replace(self, brackets=self.brackets | narrowed, guessed=frozenset())

    def values(self, betas: list[Array]) -> list[float]:
        return [min(self.brackets[beta.tobytes()].low, sys.float_info.max) for beta in betas]

    def leader(self, betas: list[Array]) -> Bracket | None:
        """The best of these, if it is nearly known. A sample's estimate cannot pick one, but can cast doubt on one."""
        brackets = [self.brackets[beta.tobytes()] for beta in betas]
        known = [bracket for bracket in brackets if len(brackets) == 1 or bracket.beta.tobytes() not in self.guessed]
        best = min(known, key=lambda bracket: bracket.low, default=None)
        return best if best and best.tight and all(best.low <= bracket.high for bracket in brackets) else None


def quantiles(rows: Rows, betas: list[Array], q: float) -> list[float]:
    """The exact q-th absolute residual of each fit, in as many passes as that takes."""
    if rows.complete:
        return np.fmin([rows.sample._replace(q=q).objective(beta) for beta in betas], sys.float_info.max).tolist()
    ranking = Ranking.of(rows, q).including(betas)
    while ranking.job:
        ranking = ranking.after(*rows.run(ranking.job))
    return ranking.values(betas)
