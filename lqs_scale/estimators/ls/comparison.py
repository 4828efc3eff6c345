"""Whether a robust fit differs from least squares: the Hausman test of Dehon, Gassner and Verardi (2012).

On normal noise both estimate the same β, and least squares is efficient. So their difference has the covariance
σ²·(XᵀX)⁻¹·(1/e − 1), with e the robust fit's efficiency. The intercept is left out, since skewed noise moves it.
"""

import numpy as np
from scipy.special import chdtrc

from lqs_scale.inference.influence import Influence
from lqs_scale.inference.loss import normal_means
from lqs_scale.model.inference import Comparison
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.moments import Moments, MomentsJob
from lqs_scale.passes.rows import RegressionRows
from lqs_scale.passes.sharing import Deferred

_FEWEST_ROWS_PER_TERM = 10
"""With fewer, the statistic is too far from its χ² distribution."""


def least_squares_moments(rows: RegressionRows) -> Deferred[Moments] | None:
    """The moments of all rows, added to the next pass. None where the test does not apply."""
    if _obstacle(rows):
        return None
    return rows.later(MomentsJob(rows.whitening, rows.whitening.to_user(np.zeros(rows.design.p)), np.inf))


def against_least_squares(
    rows: RegressionRows, influence: Influence, moments: Deferred[Moments] | None
) -> Comparison | None:
    """The test of the slopes. It is None for least squares itself, and for a model with no slope."""
    slopes = rows.design.p - rows.design.intercept
    if influence.efficiency >= 1 or not slopes:
        return None

    def withheld(reason: str) -> Comparison:
        return Comparison(chi_squared=None, terms=slopes, p_value=None, reason=reason)

    if influence.equations.level_scales is not None:
        return withheld("the test assumes equal noise, and some levels are far noisier than the rest")
    moments = moments or least_squares_moments(rows)
    if moments is None:
        return withheld(_obstacle(rows) or "")
    gram = moments.result().gram
    if not np.isfinite(gram[:-1]).all():
        return withheld("least squares overflows")
    whitening = rows.whitening
    cross_products = gram[:-1, :-1]
    difference = whitening.from_user(influence.beta) - InverseRoot.of(cross_products).solve(gram[-1, :-1])
    squares = difference @ cross_products @ difference
    if rows.design.intercept:
        # What a change of the intercept alone can take off.
        shift = np.linalg.solve(whitening.matrix, np.eye(rows.design.p)[0])
        squares -= (shift @ cross_products @ difference) ** 2 / (shift @ cross_products @ shift)
    chi_squared = max(squares, 0) / (influence.scale / whitening.scale) ** 2 / (1 / influence.efficiency - 1)
    if not np.isfinite(chi_squared):
        return withheld("least squares overflows")
    # Given the sizes of the residuals the statistic is a χ² times a factor, whose own variance widens it this much.
    kurtosis = normal_means(influence.equations.loss).kurtosis_of_difference
    widening = 1 + (slopes + 2) * (kurtosis - 1) / (2 * rows.n)
    p_value = float(chdtrc(slopes / widening, chi_squared / widening))
    return Comparison(chi_squared=float(chi_squared), terms=slopes, p_value=p_value)


def _obstacle(rows: RegressionRows) -> str | None:
    if rows.clusters:
        return "the test assumes independent rows"
    if rows.design.weights.are_relative:
        return "the test assumes that least squares is efficient, which with relative weights it is not"
    if rows.n < _FEWEST_ROWS_PER_TERM * rows.design.p:
        return f"the test needs {_FEWEST_ROWS_PER_TERM} rows for each coefficient"
    return None
