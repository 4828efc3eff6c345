"""The two scales of a fit's residuals, as R's MASS package has them.

s₁ comes from the q-th absolute residual, and s₂ from the rows that s₁ finds near enough.
"""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.kernels.ranges import split_rows

SCALE_CUTOFF = 2.5
"""Rows beyond this many times s₁ do not count towards s₂."""
_MERGE_TIES_FROM_ROWS = 100
"""So many borderline rows in one block are likely to be ties, which are then kept as one."""


class RankedResidual(NamedTuple):
    """A fit's q-th absolute residual, from which both scales follow."""

    q: float
    value: float


class Scales(NamedTuple):
    """Both scales of a fit. They are 0 if it is exact."""

    initial: float
    final: float


def initial_scale(qth_size: float, n: float, q: float) -> float:
    """s₁ = |r|₍q₎ / Φ⁻¹((n + q)/2n). At q = n that would be 0, so q stops half a row short."""
    return qth_size / NormalDist().inv_cdf((n + min(q, n - 0.5)) / (2 * n))


@dataclass
class NearRows(Accumulator):
    """The rows that surely count towards s₂, and those that may."""

    weight: float = 0.0
    squares: float = 0.0
    borderline: ArrayBuffer = field(default_factory=ArrayBuffer)
    """Their absolute residuals in one array row, and their weights in another."""

    def final_scale(self, initial: float, p: int) -> float:
        """s₂ = √(Σr²/(m − p)) over the m rows with |r| ≤ 2.5·s₁."""
        sizes, weights = self.borderline.joined()
        counting = weights * (sizes <= SCALE_CUTOFF * initial)
        m = self.weight + counting.sum()
        squares = self.squares + counting @ sizes**2
        return float(np.sqrt(squares / (m - p))) if m > p else initial


@dataclass(frozen=True)
class ScaleJob:
    """The sums for s₂, given only that s₁ lies from `low` to `high`. So it need not wait for the ranking."""

    beta: Array
    low: float
    high: float

    def empty(self) -> NearRows:
        """No rows."""
        return NearRows()

    def add(self, block: Block, accumulator: NearRows) -> None:
        """Sum the rows that count at any such s₁, and keep those that count at some."""
        split = split_rows(block, self.beta, SCALE_CUTOFF * self.low, SCALE_CUTOFF * self.high)
        rows, residuals = split.within()
        sizes = np.abs(residuals)
        weights = block.w[rows]
        if len(rows) > _MERGE_TIES_FROM_ROWS:
            sizes, ties = np.unique(sizes, return_inverse=True)
            weights = np.bincount(ties, weights)
        accumulator.weight += split.below[0]
        accumulator.squares += split.squares[0]
        accumulator.borderline.append(np.array([sizes, weights]))
