"""A summary of any number of rows for the box search: the weight in each cell of a grid."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Largest
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Problem, spaced
from lqs_scale.kernels.jit import kernel, signed, unsigned
from lqs_scale.numerics.whitening import Whitening


@dataclass
class Grid(Accumulator):
    """What lies in the cells."""

    weights: Array
    hulls: Largest
    """For each coordinate and bin, the least value with its sign changed; and then the same for the greatest."""


@dataclass(frozen=True)
class GridJob:
    """The sample only places the cuts. Weights and the cells' bounding boxes come from all rows."""

    whitening: Whitening
    cuts: Array
    """Per coordinate, rising and padded with infinity to one less than a power of two."""
    bins: Array

    @staticmethod
    def plan(sample: Problem, whitening: Whitening, cells: int) -> "GridJob":
        """A grid of about so many cells over z = (−x, y). The sample is in whitened coordinates."""
        z = np.vstack([-sample.xt, sample.y])[:, spaced(sample.n, 100_000)]
        varying = np.ptp(z[:-1], axis=1) > 0
        # The hyperplanes that are hard to rule out have small slopes, so x may be cut more coarsely.
        per_feature = max(2, int((cells / 14) ** (1 / (varying.sum() + 1))))
        of_residual = min(2**14, cells // per_feature ** varying.sum())
        cuts = [
            _cuts(x, per_feature if varies else 1, residual=False) for x, varies in zip(z[:-1], varying, strict=True)
        ]
        cuts.append(_cuts(z[-1], of_residual, residual=True))
        bins = np.array([len(some) + 1 for some in cuts])
        padded = np.full((len(z), 2 ** int(np.ceil(np.log2(bins.max() + 1))) - 1), np.inf)
        for row, some in zip(padded, cuts, strict=True):
            row[: len(some)] = some
        return GridJob(whitening, padded, bins)

    def empty(self) -> Grid:
        """Cells with nothing in them."""
        hulls = np.full((2, len(self.bins), self.bins.max()), -np.inf)
        return Grid(np.zeros(self.bins.prod()), Largest(hulls))

    def add(self, block: Block, accumulator: Grid) -> None:
        """Put each row in its cell."""
        xt, y = self.whitening.rows(block.xt, block.y)
        negated_lows, highs = accumulator.hulls.values
        cells = np.zeros(len(y), np.int64)
        for j, values in enumerate([*-xt, y]):
            _locate(values, self.cuts[j], self.bins[j], cells, negated_lows[j], highs[j])
        np.add.at(accumulator.weights, cells, block.w)

    def clusters(self, accumulator: Grid) -> tuple[Array, Array, Array]:
        """The weights, centres and half-extents of the cells that hold rows."""
        cells = np.flatnonzero(accumulator.weights)
        bins_of_cells = np.array(np.unravel_index(cells, self.bins))
        negated_low, high = np.take_along_axis(accumulator.hulls.values, bins_of_cells[None], axis=2)
        return accumulator.weights[cells], (high - negated_low) / 2, (high + negated_low) / 2


def _cuts(values: Array, count: int, residual: bool) -> Array:
    """Cuts with density √(density of rows), which gives the average row the narrowest bin."""
    knots = np.quantile(values, np.linspace(0, 1, 2049))
    mass = np.sqrt(np.minimum(np.diff(knots), 0.5))
    if residual:
        mass /= np.minimum(0.25 + np.abs(np.abs(knots[1:]) - 1), 3)
    position = np.append(0, np.cumsum(mass))
    return np.unique(np.interp(np.linspace(0, position[-1], count + 1)[1:-1], position, knots))


@kernel
def _locate(values: Array, cuts: Array, bins: int, cells: Array, negated_low: Array, high: Array) -> None:
    """Find each value's bin by bisection, append it to the row's cell number as a digit, and widen the bin's hull."""
    first = 1
    while 2 * first < bins:
        first *= 2
    for i in range(len(values)):
        value = values[i]
        at = unsigned(0)
        step = unsigned(first)
        while step:
            at += step * unsigned(cuts[at + step - unsigned(1)] <= value)
            step >>= unsigned(1)
        cells[i] = cells[i] * bins + signed(at)
        negated_low[at] = max(negated_low[at], -value)
        high[at] = max(high[at], value)
