"""The scores added up by period, for rows in any order and of any number."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.design.periods import times_of
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.sandwich import Bread
from lqs_scale.passes.clusters import ClusterKeys

_MOST_VALUES = 24_000_000
"""Periods times the values of each that are kept apart: 192 MB."""
_SAMPLED_PERIODS_PER_RUN = 4
"""A run ends at every so many sampled periods, which makes the runs more alike in length."""
_FEWEST_WORTH_MERGING = 100_000


class ByPeriod(NamedTuple):
    """Each has an array row for each period."""

    scores: Array
    """Σ w·ψ(u)·x"""
    excess: Array
    """Σ w·(ρ(v) − level), of the scale's equation."""
    shares: Array
    """The period's share of each coefficient's variance, if the noise were independent and of one size."""


@dataclass
class PeriodSums(Accumulator):
    """Sums with a column for each of `times`, which may hold a time more than once. `ByPeriod` names the array rows."""

    times: ArrayBuffer = field(default_factory=ArrayBuffer)
    sums: ArrayBuffer = field(default_factory=ArrayBuffer)

    def __add__(self, later: Self) -> Self:
        both = super().__add__(later)
        both.merge_if_worthwhile()
        return both

    def merge_if_worthwhile(self) -> None:
        """Keep each time once, when there are enough columns to repay the sorting."""
        if self.times.arrays and len(self.times) > 2 * len(self.times.arrays[0]) + _FEWEST_WORTH_MERGING:
            times, sums = _by_time(self.times.joined(), self.sums.joined())
            self.times = ArrayBuffer([times])
            self.sums = ArrayBuffer([sums])

    def in_order(self) -> ByPeriod:
        """The sums of each period from the first to the last."""
        _, sums = _by_time(self.times.joined(), self.sums.joined())
        scores, squares = np.split(sums[:-1], 2)
        return ByPeriod(scores.T, sums[-1], (squares / squares.sum(axis=1)[:, None]).T)


@dataclass(frozen=True)
class PeriodSumsJob:
    """Adds up the `PeriodSums`."""

    equations: Equations
    contrasts: Array
    """An array row for each coefficient, whose product with x is that row's part in it, up to a factor."""
    starts: Array | None = None
    """Where the periods are too many, the times at which runs of them begin. Each run is then summed as one."""

    @staticmethod
    def of(equations: Equations, bread: Bread, periods: ClusterKeys) -> "PeriodSumsJob":
        """The job for these periods."""
        contrasts = equations.whitening.contrasts @ bread.inverse_hessian
        if PeriodSumsJob.has_room(periods, len(equations.gamma)):
            return PeriodSumsJob(equations, contrasts)
        return PeriodSumsJob(equations, contrasts, np.sort(times_of(periods.sampled))[::_SAMPLED_PERIODS_PER_RUN])

    @staticmethod
    def has_room(periods: ClusterKeys, p: int) -> bool:
        """Whether each of these periods can have its own sums."""
        return periods.total * 2 * (p + 1) <= _MOST_VALUES

    def empty(self) -> PeriodSums:
        """No rows."""
        return PeriodSums()

    def add(self, block: Block, accumulator: PeriodSums) -> None:
        """Add each row to its period's sums."""
        assert block.cluster is not None
        scores = self.equations.scores(block)
        of_scale = self.equations.scale_equation
        excess = np.zeros(len(block.y))
        if scores.of_scale is not None and of_scale is not None:
            excess = scores.of_scale.rho - of_scale.level
        times = times_of(block.cluster[0])
        if self.starts is not None:
            times = np.searchsorted(self.starts, times, side="right").astype(float)
        squares = (self.contrasts @ scores.xt) ** 2 * scores.of_fit.weight
        times, sums = _by_time(times, np.vstack([scores.xt * scores.of_fit.psi, squares, excess]) * block.w)
        accumulator.times.append(times)
        accumulator.sums.append(sums)
        accumulator.merge_if_worthwhile()


def _by_time(times: Array, values: Array) -> tuple[Array, Array]:
    """The distinct times in rising order, and the sums of the columns that have each."""
    distinct, places = np.unique(times, return_inverse=True)
    return distinct, np.array([np.bincount(places, row, len(distinct)) for row in values], float)
