"""Cross-products of the rows near a fit: all that least squares on those rows needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, KeptRows, accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, dense, predict
from lqs_scale.kernels.columns import columns_of
from lqs_scale.kernels.dense import TILE, tile_residuals
from lqs_scale.kernels.jit import vectorised
from lqs_scale.kernels.products import Placing, add_gram, blank_tiles, mirrored, place_tile
from lqs_scale.kernels.ranges import split_rows
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.frame import Frame

_LARGEST_VALUE = 1e200
"""Larger features are brought down to this. Its square overflows as theirs would, but a weight of 0 cancels it."""


@dataclass
class Moments(Accumulator):
    """Sums over the rows within the threshold, and counts of all rows."""

    gram: Array
    """Σ w·zzᵀ, where z is x in whitened coordinates, followed by the residual in the whitening's scale."""
    kept_by_indicator: Array
    """For each indicator, the weight of those rows on which it is 1."""
    total_by_indicator: Array
    """The same among all rows."""
    kept: float = 0.0
    total: float = 0.0
    doubtful: KeptRows = field(default_factory=KeptRows)


@dataclass(frozen=True)
class MomentsJob:
    """The `Moments` of the rows within `threshold` of the fit β."""

    whitening: Whitening
    beta: Array
    threshold: float
    indicators: Array = field(default_factory=lambda: np.zeros(0, int))
    """Terms that are 0 or 1."""
    doubt: float = 0.0
    """If the threshold may yet rise this far, the rows up to it are kept aside. So the job need not wait for it."""

    @cached_property
    def _frame(self) -> Frame:
        return Frame.of(self.whitening, _LARGEST_VALUE)

    def empty(self) -> Moments:
        """Zeros."""
        size = len(self.beta) + 1
        return Moments(np.zeros((size, size)), np.zeros(len(self.indicators)), np.zeros(len(self.indicators)))

    def add(self, block: Block, accumulator: Moments) -> None:
        """Add the rows within the threshold, and keep the doubtful ones."""
        gram, kept = self._plainly(block) if block.is_small(len(self.beta)) else self._by_kernel(block)
        accumulator.gram += gram
        accumulator.kept += float(kept.sum())
        accumulator.total += float(block.w.sum())
        if len(self.indicators):
            flags = block.xt[self.indicators]
            accumulator.kept_by_indicator += flags @ kept
            accumulator.total_by_indicator += flags @ block.w
        if self.doubt:
            rows, residuals = split_rows(block, self.beta, self.threshold, self.doubt).within()
            accumulator.doubtful.append(block.take(rows[np.abs(residuals) > self.threshold]))

    def _plainly(self, block: Block) -> tuple[Array, Array]:
        """The block's `gram`, and each row's weight in it."""
        residuals = block.y - predict(block.xt, self.beta)
        is_near = (np.abs(residuals) <= self.threshold) | (self.threshold == np.inf)
        features = self.whitening.whiten @ (block.xt[:, is_near] - self.whitening.centre[:, None])
        z = np.vstack([features, residuals[is_near] / self.whitening.scale])
        return (z * block.w[is_near]) @ z.T, block.w * is_near

    def _by_kernel(self, block: Block) -> tuple[Array, Array]:
        """The same, with each row read once."""
        frame = self._frame
        gram = np.zeros((len(self.beta) + 1,) * 2)
        kept = np.empty(len(block.y))
        fit = _Fit(dense(self.beta), float(self.threshold), 1 / self.whitening.scale)
        _add_gram(columns_of(block), block.y, block.w, fit, frame.placing, kept, gram)
        gram = mirrored(gram)
        gram[:-1] = frame.to_whitened @ gram[:-1]
        gram[:, :-1] = gram[:, :-1] @ frame.to_whitened.T
        return gram, kept

    def settled(self, accumulator: Moments, threshold: float) -> Moments:
        """The accumulator for a threshold between this job's and `doubt`."""
        late = accumulated(replace(self, threshold=threshold, doubt=0.0), accumulator.doubtful.block())
        # The totals have counted the doubtful rows already.
        return replace(late + accumulator, total=accumulator.total, total_by_indicator=accumulator.total_by_indicator)


class _Fit(NamedTuple):
    beta: Array
    threshold: float
    per_scale: float


@vectorised
def _add_gram(xt: Array, y: Array, w: Array, fit: _Fit, placing: Placing, kept: Array, gram: Array) -> None:
    """gram += Σ w·zzᵀ over the rows with |r| ≤ threshold, where z is t followed by r/scale.

    `kept` gets the weight of each of those rows, and 0 for the others.
    """
    p = len(fit.beta)
    tile = blank_tiles(p + 1)
    spare = blank_tiles(p + 1)
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        r = tile[p][:size]
        weights = w[start:]
        own = kept[start:]
        tile_residuals(xt, y, fit.beta, start, r)
        for i in range(size):
            # NaN, from an overflow, counts as infinity.
            is_near = (abs(r[i]) <= fit.threshold) | (fit.threshold == np.inf)
            weight = weights[i]
            own[i] = weight if is_near else 0.0
            r[i] = r[i] * fit.per_scale if is_near else 0.0
        place_tile(placing, xt, start, size, spare[:p], tile)
        add_gram(tile, own, size, spare, gram)
