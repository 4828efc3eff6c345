"""The correction of the errors for small samples. A fit shrinks each residual, and most where the leverage is high."""

import math

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.equations import Pulls
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.passes.rows import Rows

_ROWS_PER_COEFFICIENT = 5000
"""With more, and no level that might be rare, the correction changes the errors in their fourth digit."""
_MOST_LEVERAGE = 0.99
"""Above this a row is fitted by a coefficient of its own, and its residual says nothing of its noise."""
_RARE_LEVERAGE = 0.05
"""That of a row in a level of 20 rows."""
_RARE_TIMES_MEAN = 10
"""A row is of a rare kind if its leverage is above `_RARE_LEVERAGE`, and so many times the mean too."""


def correction_applies(rows: Rows) -> bool:
    """Whether all rows are at hand, and few enough for the correction to show."""
    return rows.complete and (rows.count < _ROWS_PER_COEFFICIENT * rows.design.p or len(rows.indicators()) > 0)


def corrected_psi(pulls: Pulls, w: Array, weights: Weights) -> Array:
    """ψ/√(1 − h) for each of all the rows, with h its leverage under the robust weights.

    This is HC2 (MacKinnon and White, 1985). The few rows of a rare level cannot tell their own variance, so they take
    half of it from the rest; and a row that is fitted exactly takes all.
    """
    psi = pulls.of_fit.psi
    robust_weight = pulls.of_fit.weight
    inverse = InverseRoot.of((pulls.xt * (w * robust_weight)) @ pulls.xt.T)
    leverage = weights.per_observation(w) * robust_weight * squared_lengths(inverse.root.T @ pulls.xt)
    corrected = psi / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))

    rare = leverage > max(_RARE_LEVERAGE, _RARE_TIMES_MEAN * leverage.sum() / len(leverage))
    fitted_exactly = leverage >= _MOST_LEVERAGE
    if rare.any() or fitted_exactly.any():
        typical_square = w @ psi**2 / (w @ (robust_weight > 0))
        corrected[rare] = np.copysign(np.sqrt((corrected[rare] ** 2 + typical_square) / 2), psi[rare])
        corrected[fitted_exactly] = math.sqrt(typical_square)
    return corrected
