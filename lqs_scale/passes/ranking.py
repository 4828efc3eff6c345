"""The exact q-th absolute residual of several fits over all rows, by histogram and refinement."""

import sys
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lqs_scale.core.problem import Array, Problem, order_statistic
from lqs_scale.passes.histogram import MOST_COLLECTED, Bracket, RankJob
from lqs_scale.passes.rows import Rows

_FIRST_HALF_WIDTH = 6
"""Of a first bracket, in standard errors of the sample. A miss costs passes, never exactness."""
_NARROWEST_HALF_WIDTH = 4
"""A first bracket is narrowed as far as this, if its residuals can then be collected at once."""
_MOST_COLLECTED_AT_ONCE = 120_000
"""Rows in a first bracket. A histogram is worth its pass when a dozen fits would each collect more."""


def bracket_from(
    rows: Problem, gamma: Array, beta: Array, margin: float, scale: float, collect: bool, most: float = MOST_COLLECTED
) -> Bracket:
    """The residuals of γ in `rows` that lie `margin` ranks either side of the q-th, times `scale`.

    It is to be collected only if it holds at most `most` of those rows.
    """
    sizes = np.abs(rows.residuals(gamma))
    low = order_statistic(sizes, rows.w, rows.q - margin) if rows.q > margin else 0.0
    high = order_statistic(sizes, rows.w, rows.q + margin) if rows.q + margin < rows.total else np.inf
    within = np.count_nonzero((sizes >= low) & (sizes <= high))
    collect = collect and 0 < low < high < np.inf and bool(within <= most)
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
    """The share of all rows that is in the sample."""
    brackets: dict[bytes, Bracket] = field(default_factory=dict)
    """By the bytes of each β."""
    guessed: frozenset[bytes] = frozenset()
    """The fits of which nothing is known but the sample's estimate."""

    @staticmethod
    def of(rows: Rows, q: float) -> "Ranking":
        """A ranking that has no fits yet."""
        sample = rows.wide.at_rank(q / rows.n * rows.wide.total)
        return Ranking(sample, q, sample.n / rows.count)

    @cached_property
    def _standard_error(self) -> float:
        """√(Σw²)/2, the largest standard error that the sample's weight below any quantile can have."""
        return float(np.sqrt(self.sample.w @ self.sample.w)) / 2

    @cached_property
    def _collectable_margin(self) -> float:
        """Half of the sample's weight that stands for as many rows as can be collected at once."""
        return 0.9 * _MOST_COLLECTED_AT_ONCE * self.sampled_share * self.sample.total / self.sample.n / 2

    @property
    def takes_one_pass(self) -> bool:
        """Whether one pass will do, ties aside, and unless the sample is far off."""
        return self._collectable_margin >= _NARROWEST_HALF_WIDTH * self._standard_error

    def knowing(self, bracket: Bracket | None) -> "Ranking":
        """The ranking with a bracket that was found by other means, unless its fit has one already."""
        if bracket is None:
            return self
        return replace(self, brackets={bracket.beta.tobytes(): bracket} | self.brackets)

    def including(self, betas: list[Array]) -> "Ranking":
        """The ranking with these fits too. New ones start from a bracket round the sample's estimate."""
        margin = _FIRST_HALF_WIDTH * self._standard_error
        if self.takes_one_pass:
            margin = min(margin, self._collectable_margin)
        most = _MOST_COLLECTED_AT_ONCE * self.sampled_share
        fresh = {beta.tobytes(): beta for beta in betas if beta.tobytes() not in self.brackets}
        new = {
            key: bracket_from(self.sample, beta, beta, margin, 1.0, self.takes_one_pass, most)
            for key, beta in fresh.items()
        }
        return replace(self, brackets=self.brackets | new, guessed=self.guessed | set(new))

    @cached_property
    def job(self) -> RankJob | None:
        """The next pass's work, or None once every value is exact."""
        unsettled = [bracket for bracket in self.brackets.values() if bracket.low < bracket.high]
        return RankJob(unsettled) if unsettled else None

    def advanced(self, rows: Rows) -> "Ranking":
        """The ranking after one more pass has narrowed its brackets. No pass is made if every value is exact."""
        if self.job is None:
            return self
        accumulator = rows.run(self.job)
        narrowed = [self.job.narrowed(k, accumulator, self.q) for k in range(len(self.job.brackets))]
        brackets = self.brackets | {bracket.beta.tobytes(): bracket for bracket in narrowed}
        return replace(self, brackets=brackets, guessed=frozenset())

    def values(self, betas: list[Array]) -> list[float]:
        """The q-th residuals of these fits, once `job` is None."""
        return [min(self.brackets[beta.tobytes()].low, sys.float_info.max) for beta in betas]

    def leader(self, betas: list[Array]) -> Bracket | None:
        """The best of these, if it is nearly known. A sample's estimate cannot pick one, but can cast doubt on one."""
        brackets = [self.brackets[beta.tobytes()] for beta in betas]
        known = [bracket for bracket in brackets if len(brackets) == 1 or bracket.beta.tobytes() not in self.guessed]
        best = min(known, key=lambda bracket: bracket.low, default=None)
        if best is None or not best.tight or any(bracket.high < best.low for bracket in brackets):
            return None
        return best


def quantiles(rows: Rows, betas: list[Array], q: float) -> list[float]:
    """The exact q-th absolute residual of each fit, in as many passes as that takes."""
    if rows.complete:
        problem = rows.sample.at_rank(q)
        return np.fmin([problem.objective(beta) for beta in betas], sys.float_info.max).tolist()
    ranking = Ranking.of(rows, q).including(betas)
    while ranking.job:
        ranking = ranking.advanced(rows)
    return ranking.values(betas)
