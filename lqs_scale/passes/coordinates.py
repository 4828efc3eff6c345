"""The standardised coordinates in which a pass takes its sums, and the map from them to whitened coordinates."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, dense
from lqs_scale.kernels.products import Standardisation, mirrored
from lqs_scale.numerics.whitening import Whitening

_MOST_GROWTH_OF_ROUNDING = 30.0
"""Whitening a sum, rather than each row, multiplies its rounding by up to the square of this."""


class SumCoordinates(NamedTuple):
    """Coordinates for summing: `standardisation` standardises a row to t, and `to_whitened`·t is that row whitened."""

    standardisation: Standardisation
    to_whitened: Array

    @staticmethod
    def of(whitening: Whitening, cap: float) -> "SumCoordinates":
        """The cheapest coordinates from which sums can be whitened accurately.

        Rows are only centred and scaled, unless the features are so nearly dependent that each row must be whitened.
        """
        p = len(whitening.centre)
        factors = np.abs(whitening.whiten).max(axis=0)
        mixing = dense(whitening.whiten / factors)
        with np.errstate(over="ignore"):
            growth = np.abs(np.linalg.inv(mixing)).max()
        if growth <= _MOST_GROWTH_OF_ROUNDING:
            return SumCoordinates(Standardisation(dense(whitening.centre), factors, np.zeros((0, 0)), cap), mixing)
        return SumCoordinates(Standardisation(dense(whitening.centre), factors, mixing, cap), np.eye(p))

    def matrix(self, lower_half: Array) -> Array:
        """Σ xxᵀ in whitened coordinates, from the lower half of Σ ttᵀ."""
        return self.to_whitened @ mirrored(lower_half) @ self.to_whitened.T
