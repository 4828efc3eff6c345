"""The coordinates in which a pass takes its sums, and the way from them to a basis."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, dense
from lqs_scale.kernels.products import Placing, mirrored
from lqs_scale.numerics.whitening import Basis

_MOST_GROWTH_OF_ROUNDING = 30.0
"""Whitening a sum, rather than each row, multiplies its rounding by up to the square of this."""


class Frame(NamedTuple):
    """x in the basis is `to_basis`·t, for the t that `placing` makes."""

    placing: Placing
    to_basis: Array

    @staticmethod
    def of(basis: Basis, cap: float) -> "Frame":
        """Rows are only centred and scaled, unless the features are so nearly dependent that each must be whitened."""
        p = len(basis.centre)
        factors = np.abs(basis.whiten).max(axis=0)
        mixing = dense(basis.whiten / factors)
        with np.errstate(over="ignore"):
            growth = np.abs(np.linalg.inv(mixing)).max()
        if growth <= _MOST_GROWTH_OF_ROUNDING:
            return Frame(Placing(dense(basis.centre), factors, np.zeros((0, 0)), cap), mixing)
        return Frame(Placing(dense(basis.centre), factors, mixing, cap), np.eye(p))

    def matrix(self, lower_half: Array) -> Array:
        """A sum of ttᵀ as the sum of xxᵀ."""
        return self.to_basis @ mirrored(lower_half) @ self.to_basis.T
