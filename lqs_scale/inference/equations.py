"""The estimating equations that a fit solves, and each row's score in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, dense
from lqs_scale.inference.loss import Loss, LossValues
from lqs_scale.kernels.columns import columns_of
from lqs_scale.kernels.dense import TILE, tile_residuals
from lqs_scale.kernels.jit import kernel, signed
from lqs_scale.kernels.products import Standardisation, blank_tiles, standardise_column, standardise_tile
from lqs_scale.model.own_scales import LevelScales
from lqs_scale.numerics.whitening import LARGEST_FEATURE, LARGEST_RESPONSE, Whitening
from lqs_scale.passes.coordinates import SumCoordinates


@dataclass(frozen=True)
class ScaleEquation:
    """Σ w·ρ(v) = level·(n − p), where v = (y − xᵀγ)/scale. It has its own loss, and may have its own γ."""

    loss: Loss
    level: float
    gamma: Array
    scale: float
    feeds_fit: bool = True
    """Whether the fit uses this scale, so that the scale's own error passes into that of the coefficients."""


class Scores(NamedTuple):
    """The factors of some rows' scores ψ(u)·x, and those of the scale's equation."""

    xt: Array
    """The features, in whitened coordinates and divided by `scale_factors`."""
    u: Array
    of_fit: LossValues
    v: Array | None = None
    of_scale: LossValues | None = None
    scale_factors: Array | float = 1.0


class _Slopes(NamedTuple):
    """The fits behind u and v, in the coordinates of the sums."""

    y_centre: float
    y_factor: float
    slopes: Array
    per_scale: Array


@dataclass(frozen=True)
class Equations:
    """Σ w·ψ(u)·x = 0, where u = (y − xᵀγ)/scale. Everything is in whitened coordinates."""

    whitening: Whitening
    loss: Loss
    gamma: Array
    scale: float
    scale_equation: ScaleEquation | None = None
    """Without one, the scale counts as known."""
    level_scales: LevelScales | None = None
    """Rows of these levels have their x and y divided by a factor, but not in the scale's equation."""

    def equations(self) -> "Equations":
        """These equations themselves, so that they can stand for their fit in Newton's method."""
        return self

    @cached_property
    def coordinates(self) -> SumCoordinates:
        """The coordinates in which the sums over rows are taken."""
        return SumCoordinates.of(self.whitening, LARGEST_FEATURE)

    @cached_property
    def _slopes(self) -> _Slopes:
        whitening = self.whitening
        fits: list[Equations | ScaleEquation] = [self, self.scale_equation or self]
        # The whitening has taken the plane `base` off the response, and these coordinates have not.
        of_base = np.linalg.solve(whitening.whiten.T, whitening.base) / whitening.scale
        slopes = dense([(fit.gamma + of_base) @ self.coordinates.to_whitened for fit in fits])
        return _Slopes(float(whitening.y_centre), 1 / whitening.scale, slopes, dense([1 / fit.scale for fit in fits]))

    def residuals(self, block: Block) -> Array:
        """Three arrays: the response, centred and scaled; u; and v, which is u if the scale is known."""
        found = np.empty((3, len(block.y)))
        _fill_residuals(columns_of(block), block.y, self.coordinates.standardisation, self._slopes, found)
        return found

    def scores(self, block: Block) -> Scores:
        """The residuals of these rows, and the losses at them."""
        xt, y = self.whitening.rows(block.xt, block.y)
        factors = self.scale_factors(block.xt)
        u = (y - self.gamma @ xt) / (self.scale * factors)
        scores = Scores(xt if self.level_scales is None else xt / factors, u, self.loss.at(u), scale_factors=factors)
        of_scale = self.scale_equation
        if of_scale is None:
            return scores
        v = (y - of_scale.gamma @ xt) / of_scale.scale
        return scores._replace(v=v, of_scale=of_scale.loss.at(v))

    def scale_factors(self, xt: Array) -> Array | float:
        """Each row's factor on the scale, given its features in the user's units."""
        return 1.0 if self.level_scales is None else self.level_scales.of_rows(xt)


@kernel
def _fill_residuals(
    xt: Array, y: Array, standardisation: Standardisation, fits_in_coordinates: _Slopes, out: Array
) -> None:
    tile = blank_tiles(len(standardisation.centre))
    spare = blank_tiles(len(standardisation.centre))
    r = np.empty(TILE)
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        response = out[0][start : start + size]
        standardise_column(
            y[start : start + size],
            fits_in_coordinates.y_centre,
            fits_in_coordinates.y_factor,
            LARGEST_RESPONSE,
            response,
        )
        standardise_tile(standardisation, xt, start, size, spare, tile)
        for k in range(len(fits_in_coordinates.slopes)):
            tile_residuals(tile, response, fits_in_coordinates.slopes[k], signed(0), r[:size])
            standardise_column(r[:size], 0.0, fits_in_coordinates.per_scale[k], np.inf, out[k + 1][start:])
