"""The correction of the errors for small samples. A fit shrinks each residual, and most where the leverage is high."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.problem import Array
from lqs_scale.inference.equations import Scores
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.passes.rows import RegressionRows

_ROWS_PER_COEFFICIENT = 5000
"""With more, and no level that might be rare, the correction changes the errors in their fourth digit."""
MOST_LEVERAGE = 0.99
"""Above this a row is fitted by a coefficient of its own, and its residual says nothing of its noise."""
_RARE_LEVERAGE = 0.05
"""The leverage of a row in a level of 20 rows."""
_RARE_TIMES_MEAN = 10
"""A row is of a rare kind if its leverage is above `_RARE_LEVERAGE`, and so many times the mean too."""


def correction_applies(rows: RegressionRows) -> bool:
    """Whether all rows are at hand, and few enough for the correction to show."""
    return rows.complete and (rows.count < _ROWS_PER_COEFFICIENT * rows.design.p or len(rows.indicators()) > 0)


def corrected_psi(scores: Scores, w: Array, weights: Weights) -> Array:
    """ψ/√(1 − h) for each of all the rows, with h its leverage under the robust weights.

    This is HC2 (MacKinnon and White, 1985), but for the rows that take variance from the others.
    """
    return LeverageSums.of(scores, w).corrected_psi(scores, w, weights)


@dataclass
class LeverageSums(Accumulator):
    """What the correction of any row needs of all rows."""

    cross_products: Array
    """Σ k·xxᵀ, with k the robust weights."""
    psi_squared: float
    weight: float
    """Σ w·ψ², and the weight of the rows that are not rejected."""
    rows: int

    @staticmethod
    def of(scores: Scores, w: Array) -> "LeverageSums":
        """The sums of these rows."""
        values = scores.of_fit
        cross_products = (scores.xt * (w * values.weight)) @ scores.xt.T
        return LeverageSums(cross_products, float(w @ values.psi**2), float(w @ (values.weight > 0)), len(w))

    def corrected_psi(self, scores: Scores, w: Array, weights: Weights) -> Array:
        """The corrected ψ of some of the rows."""
        psi = scores.of_fit.psi
        root = InverseRoot.of(self.cross_products).root
        leverage = weights.per_observation(w) * scores.of_fit.weight * squared_lengths(root.T @ scores.xt)
        corrected = psi / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE))

        own = own_shares(leverage, leverage.sum() / self.rows)
        borrowing = np.flatnonzero(own < 1)
        if len(borrowing):
            typical_square = self.psi_squared / self.weight
            squares = own[borrowing] * corrected[borrowing] ** 2 + (1 - own[borrowing]) * typical_square
            corrected[borrowing] = np.copysign(np.sqrt(squares), np.where(own[borrowing] > 0, psi[borrowing], 1))
        return corrected


def own_shares(leverage: Array, mean_leverage: float) -> Array:
    """How much of its variance each row takes from its own residual.

    The few rows of a rare level cannot tell their own, so they take half from the rest; and a row that is fitted
    exactly takes all.
    """
    shares = np.ones(len(leverage))
    shares[leverage > max(_RARE_LEVERAGE, _RARE_TIMES_MEAN * mean_leverage)] = 0.5
    shares[leverage >= MOST_LEVERAGE] = 0.0
    return shares
