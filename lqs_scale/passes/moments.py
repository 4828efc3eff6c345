"""Cross-products of the rows near a fit: all that least squares on those rows needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lqs_scale.core.accumulator import Accumulator, RowBuffer, accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, dense, predict
from lqs_scale.kernels.columns import columns_of
from lqs_scale.kernels.dense import TILE, tile_residuals
from lqs_scale.kernels.jit import vectorised
from lqs_scale.kernels.products import Standardisation, add_gram, blank_tiles, mirrored, standardise_tile
from lqs_scale.kernels.ranges import split_rows
from lqs_scale.model.own_scales import LevelScales
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.coordinates import SumCoordinates

_LARGEST_VALUE = 1e200
"""Larger features are brought down to this. Its square overflows as theirs would, but a weight of 0 cancels it."""


@dataclass
class Moments(Accumulator):
    """Sums over the rows within the threshold, and counts of all rows."""

    gram: Array
    """Σ w·zzᵀ, where z is x in whitened coordinates, followed by the residual divided by `Whitening.scale`."""
    inliers_by_indicator: Array
    """For each indicator, the weight of the rows within the threshold on which it is 1."""
    total_by_indicator: Array
    """For each indicator, the weight of all rows on which it is 1."""
    kept: float = 0.0
    """The weight of the rows within the threshold."""
    total: float = 0.0
    doubtful: RowBuffer = field(default_factory=RowBuffer)
    """The rows whose absolute residual lies above the threshold, and at most at `MomentsJob.doubt`."""


@dataclass(frozen=True)
class MomentsJob:
    """The `Moments` of the rows within `threshold` of the fit β."""

    whitening: Whitening
    beta: Array
    threshold: float
    indicators: Array = field(default_factory=lambda: np.zeros(0, int))
    """Terms that are 0 or 1."""
    doubt: float = 0.0
    """How far the threshold may yet rise. Rows up to there are set aside, so the job need not wait for its value."""
    level_scales: LevelScales | None = None
    """Levels whose threshold is wider by a factor. There is then no `doubt`."""

    @cached_property
    def _coordinates(self) -> SumCoordinates:
        return SumCoordinates.of(self.whitening, _LARGEST_VALUE)

    def empty(self) -> Moments:
        """The moments of no rows."""
        size = len(self.beta) + 1
        return Moments(np.zeros((size, size)), np.zeros(len(self.indicators)), np.zeros(len(self.indicators)))

    def add(self, block: Block, accumulator: Moments) -> None:
        """Add the rows within the threshold, and set aside those that a higher threshold may take in."""
        is_plain = block.is_small(len(self.beta)) or self.level_scales is not None
        gram, inlier_weights = self._gram_by_numpy(block) if is_plain else self._gram_by_kernel(block)
        accumulator.gram += gram
        accumulator.kept += float(inlier_weights.sum())
        accumulator.total += float(block.w.sum())
        if len(self.indicators):
            flags = block.xt[self.indicators]
            accumulator.inliers_by_indicator += flags @ inlier_weights
            accumulator.total_by_indicator += flags @ block.w
        if self.doubt:
            rows, residuals = split_rows(block, self.beta, self.threshold, self.doubt).within()
            accumulator.doubtful.append(block.take(rows[np.abs(residuals) > self.threshold]))

    def _gram_by_numpy(self, block: Block) -> tuple[Array, Array]:
        """The block's Σ w·zzᵀ, and each row's weight in that sum, by plain NumPy."""
        residuals = block.y - predict(block.xt, self.beta)
        factors = 1.0 if self.level_scales is None else self.level_scales.of_rows(block.xt)
        is_near = (np.abs(residuals) <= self.threshold * factors) | (self.threshold == np.inf)
        features = self.whitening.whiten @ (block.xt[:, is_near] - self.whitening.centre[:, None])
        z = np.vstack([features, residuals[is_near] / self.whitening.scale])
        return (z * block.w[is_near]) @ z.T, block.w * is_near

    def _gram_by_kernel(self, block: Block) -> tuple[Array, Array]:
        """The block's Σ w·zzᵀ, and each row's weight in that sum, by a kernel that reads each row once."""
        coordinates = self._coordinates
        gram = np.zeros((len(self.beta) + 1,) * 2)
        inlier_weights = np.empty(len(block.y))
        beta = dense(self.beta)
        per_scale = 1 / self.whitening.scale
        _add_gram(
            columns_of(block),
            block.y,
            block.w,
            beta,
            float(self.threshold),
            per_scale,
            coordinates.standardisation,
            inlier_weights,
            gram,
        )
        gram = mirrored(gram)
        gram[:-1] = coordinates.to_whitened @ gram[:-1]
        gram[:, :-1] = gram[:, :-1] @ coordinates.to_whitened.T
        return gram, inlier_weights

    def settled(self, accumulator: Moments, threshold: float) -> Moments:
        """The accumulator for a threshold between this job's and `doubt`."""
        late = accumulated(replace(self, threshold=threshold, doubt=0.0), accumulator.doubtful.block())
        # The totals have counted the rows that were set aside already.
        return replace(late + accumulator, total=accumulator.total, total_by_indicator=accumulator.total_by_indicator)


@vectorised
def _add_gram(
    xt: Array,
    y: Array,
    w: Array,
    beta: Array,
    threshold: float,
    per_scale: float,
    standardisation: Standardisation,
    inlier_weights: Array,
    gram: Array,
) -> None:
    """gram += Σ w·zzᵀ over the rows with |r| ≤ threshold, where z is t followed by r/scale.

    `inlier_weights` gets the weight of each of those rows, and 0 for the others.
    """
    p = len(beta)
    tile = blank_tiles(p + 1)
    spare = blank_tiles(p + 1)
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        r = tile[p][:size]
        weights = w[start:]
        tile_weights = inlier_weights[start:]
        tile_residuals(xt, y, beta, start, r)
        for i in range(size):
            # NaN, from an overflow, counts as infinity.
            is_near = (abs(r[i]) <= threshold) | (threshold == np.inf)
            weight = weights[i]
            tile_weights[i] = weight if is_near else 0.0
            r[i] = r[i] * per_scale if is_near else 0.0
        standardise_tile(standardisation, xt, start, size, spare[:p], tile)
        add_gram(tile, tile_weights, size, spare, gram)
