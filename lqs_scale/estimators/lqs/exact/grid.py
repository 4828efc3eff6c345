"""A summary of any number of rows for the box search: the weight in each cell of a grid."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.whitening import Basis
from lqs_scale.kernels.jit import kernel, signed, unsigned


@dataclass(frozen=True)
class GridJob:
    """The sample only places the cuts. Weights and the cells' bounding boxes come from all rows."""

    basis: Basis
    cuts: Array
    """Per coordinate, rising and padded with infinity to one less than a power of two."""
    bins: Array

    @staticmethod
    def plan(sample: Problem, basis: Basis, cells: int) -> "GridJob":
        z = np.vstack([-sample.xt, sample.y])[:, :: 1 + sample.n // 100_000]
        varying = np.ptp(z[:-1], axis=1) > 0
        # The hyperplanes that are hard to rule out have small slopes, so x may be cut more coarsely.
        across = max(2, int((cells / 14) ** (1 / (varying.sum() + 1))))
        counts = [*np.where(varying, across, 1), min(2**14, cells // across ** varying.sum())]
        cuts = [_cuts(values, count, j == sample.p) for j, (values, count) in enumerate(zip(z, counts, strict=True))]
        bins = np.array([len(some) + 1 for some in cuts])
        padded = np.full((len(z), 2 ** int(np.ceil(np.log2(bins.max() + 1))) - 1), np.inf)
        for row, some in zip(padded, cuts, strict=True):
            row[: len(some)] = some
        return GridJob(basis, padded, bins)

    def visit(self, block: Block, tally: Tally) -> None:
        if not tally.sums:
            tally.sums["weights"] = np.zeros(self.bins.prod())
            tally.maxima["hulls"] = np.full((2, len(self.bins), self.bins.max()), -np.inf)
        xt, y = self.basis.rows(block.xt, block.y)
        cells = np.zeros(len(y), np.int64)
        for j, values in enumerate([*-xt, y]):
            _locate(values, self.cuts[j], self.bins[j], cells, *tally.maxima["hulls"][:, j])
        np.add.at(tally.sums["weights"], cells, block.w)

    def clusters(self, tally: Tally) -> tuple[Array, Array, Array]:
        """The weights, centres and half-extents of the cells that hold rows."""
        cells = np.flatnonzero(tally.sums["weights"])
        negated_low, high = np.take_along_axis(
            tally.maxima["hulls"], np.array(np.unravel_index(cells, self.bins))[None], axis=2
        )
        return tally.sums["weights"][cells], (high - negated_low) / 2, (high + negated_low) / 2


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
    first = 1
    while 2 * first < bins:
        first *= 2
    for i in range(len(values)):
        value, at, step = values[i], unsigned(0), unsigned(first)
        while step:
            at += step * unsigned(cuts[at + step - unsigned(1)] <= value)
            step >>= unsigned(1)
        cells[i] = cells[i] * bins + signed(at)
        negated_low[at], high[at] = max(negated_low[at], -value), max(high[at], value)
