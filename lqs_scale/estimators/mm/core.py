"""The core: the rows that lie within three of their own standard deviations of a fit."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Sample, order_statistic
from lqs_scale.estimators.mm.descent import ScaleProblem
from lqs_scale.kernels.dense import scratch_for
from lqs_scale.kernels.least_squares import move_to_least_squares
from lqs_scale.kernels.ranges import split_rows

CORE_CUTOFF = 3.0
"""In standard deviations."""
_TRUNCATED_DEVIATION = 0.9866
"""The standard deviation of a standard normal that is cut off at the cutoff."""
_SCALE_FEEDBACK = 0.11
"""At the normal, how much of a change in a scale comes back through the rows that it lets in."""
_INFLATING_SHARE = 0.08
"""The share of far rows from which the S scale is too wide for flags and prediction intervals."""
_OVERFITTING_ALLOWANCE = 2.0
"""Widens the cutoff by this times p/(m − p), which keeps the guard idle on small clean samples."""
_MOST_GROWING_STEPS = 50
_SETTLED_BELOW_ONE_IN = 5000
"""A core has stopped growing when it gains no more than one row in so many."""


class Core(NamedTuple):
    """Some rows, their least-squares fit and their standard deviation about it."""

    gamma: Array
    scale: float
    inside: Array
    """For each row, whether it belongs."""


def grown_core(problem: ScaleProblem, start: Array) -> Core:
    """Grow a set from the start's best half, by least squares, until the next rows lie far out.

    This is a forward search (Atkinson and Riani, 2000) that takes in all the rows within the cutoff at once.
    """
    sample = problem.sample
    gamma = start.copy()
    scratch = scratch_for(sample.xt)
    sizes = np.abs(sample.residuals(gamma))
    inside = sizes <= order_statistic(sizes, sample.w, sample.total - problem.target)
    for _ in range(_MOST_GROWING_STEPS):
        df = max(float(sample.w @ inside) - sample.p, 1)
        squares = move_to_least_squares(sample.xt, sample.y, sample.w * inside, gamma, scratch)
        scale = math.sqrt(squares / df) / _TRUNCATED_DEVIATION
        grown = inside | (np.abs(scratch.r) <= _widened_cutoff(df, sample.p) * scale)
        if np.count_nonzero(grown) - np.count_nonzero(inside) <= sample.n // _SETTLED_BELOW_ONE_IN:
            break
        inside = grown
    return Core(gamma, scale, inside)


@lru_cache(1024)
def _widened_cutoff(df: float, p: int) -> float:
    """A small core was picked for fitting well, so its spread understates that of the next rows."""
    student = stdtrit(df, ndtr(CORE_CUTOFF))
    return float(student * (1 + _OVERFITTING_ALLOWANCE * p / df))


@dataclass
class CoreSums(Accumulator):
    """The sums of the rows within the cutoff from a fit."""

    weight: float = 0.0
    squares: float = 0.0
    """Σ w·u², with u the residual in scales."""

    def growth(self) -> float:
        """Newton's step for the logarithm of a scale that is to equal the spread of the rows within its cutoff."""
        spread = np.sqrt(np.divide(self.squares, self.weight)) / _TRUNCATED_DEVIATION
        return float(np.log(spread) / (1 - _SCALE_FEEDBACK))


@dataclass(frozen=True)
class CoreJob:
    """Adds up the `CoreSums`. The fit and the scale are in the same units as the rows."""

    beta: Array
    scale: float

    def empty(self) -> CoreSums:
        """Zeros."""
        return CoreSums()

    def add(self, block: Block, accumulator: CoreSums) -> None:
        """Add the rows within the cutoff."""
        cutoff = CORE_CUTOFF * self.scale
        split = split_rows(block, self.beta, cutoff, cutoff)
        accumulator.weight += split.below[0]
        accumulator.squares += split.squares[0] / self.scale**2


def clean_noise(sample: Sample, gamma: Array, scale: float) -> float:
    """The standard deviation of a clean row about the fit: the scale itself, unless outliers have inflated it."""
    squares = sample.residuals(gamma) ** 2
    spread = scale
    for _ in range(_MOST_GROWING_STEPS):
        inside = squares <= (CORE_CUTOFF * spread) ** 2
        kept = float(sample.w @ inside)
        before = spread
        spread = math.sqrt(sample.w[inside] @ squares[inside] / max(kept - sample.p, 1)) / _TRUNCATED_DEVIATION
        if spread > before * (1 - 1e-3):
            break
    is_inflated = spread > 0 and kept < (1 - _INFLATING_SHARE) * sample.total
    return min(spread, scale) if is_inflated else scale
