"""Whether a robust fit's slopes differ from those of least squares, by Hausman's (1978) test in a robust form.

Under symmetric noise both estimate the same β, whatever its tails and however its size varies. Their difference d has
the covariance V = Σ (z − z′)(z − z′)ᵀ, where z and z′ are a row's influences on the two fits, and dᵀV⁻¹d is a χ². The
intercept is left out, since skewed noise moves it.

A few rows make most of V, so by chance it can come out far too small. It is therefore raised, in any direction in
which it is less, to its value on normal noise of one size: σ²·(XᵀX)⁻¹·(1/e − 1), with e the robust fit's efficiency
(Dehon, Gassner and Verardi, 2012).
"""

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtrc

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.leverage import MOST_LEVERAGE
from lqs_scale.inference.sandwich import Bread
from lqs_scale.model.inference import Comparison
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.passes.moments import Moments, MomentsJob
from lqs_scale.passes.rows import RegressionRows
from lqs_scale.passes.sharing import Deferred

_FEWEST_ROWS_PER_TERM = 10
"""With fewer, the statistic is too far from its χ² distribution."""
_OVERFLOW = "least squares overflows"


def least_squares_moments(rows: RegressionRows) -> Deferred[Moments] | None:
    """The moments of all rows, added to the next pass. None where the test does not apply."""
    return None if _obstacle(rows) else moments_of_all_rows(rows)


def moments_of_all_rows(rows: RegressionRows) -> Deferred[Moments]:
    """The cross-products of the whitened features and response, added to the next pass."""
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

    moments = moments or least_squares_moments(rows)
    if moments is None:
        return withheld(_obstacle(rows) or "")
    gram = moments.result().gram
    if not np.isfinite(gram).all():
        return withheld(_OVERFLOW)
    whitening = rows.whitening
    root = InverseRoot.of(gram[:-1, :-1]).root
    least_squares = root @ (gram[-1, :-1] @ root)
    covariance = _covariance_of_the_difference(rows, influence, gram, root, least_squares)
    if not np.isfinite(covariance).all():
        return withheld(_OVERFLOW)

    # Combinations of the slopes whose least squares estimates are independent on normal noise, with equal variances.
    of_slopes = whitening.whiten.T[int(rows.design.intercept) :]
    axes, _ = np.linalg.qr((of_slopes @ root).T)
    contrasts = np.linalg.pinv(root).T @ axes
    variances, directions = eigh(contrasts.T @ covariance @ contrasts)
    at_the_normal = (influence.scale / whitening.scale) ** 2 * (1 / influence.efficiency - 1)
    difference = (whitening.from_user(influence.beta) - least_squares) @ contrasts @ directions
    chi_squared = float(difference**2 @ (1 / np.maximum(variances, at_the_normal)))
    if not np.isfinite(chi_squared):
        return withheld(_OVERFLOW)
    return Comparison(chi_squared=chi_squared, terms=slopes, p_value=float(chdtrc(slopes, chi_squared)))


def _covariance_of_the_difference(
    rows: RegressionRows, influence: Influence, gram: Array, root: Array, least_squares: Array
) -> Array:
    """V, from the rows in memory. The residuals of least squares are corrected for leverage, as in HC2.

    A sample may miss a few wild rows, so what it lacks of all rows' squared residuals is added as noise of one size.
    """
    assert influence.sums is not None
    sample = rows.sample
    block = rows.held or Block(sample.xt, sample.y, sample.w, np.arange(sample.n))
    equations = influence.equations
    scores = equations.scores(block)
    robust = Bread.of(equations, influence.sums.result()).inverse_hessian @ scores.xt * scores.of_fit.psi

    xt, y = rows.whitening.rows(block.xt, block.y)
    residuals = y - least_squares @ xt
    in_unit_coordinates = root.T @ xt
    observation_weights = rows.design.weights.per_observation(block.w)
    leverages = np.minimum(observation_weights * squared_lengths(in_unit_coordinates), MOST_LEVERAGE)
    differences = robust - root @ in_unit_coordinates * (residuals / np.sqrt(1 - leverages))

    stands_for = rows.n / block.w.sum()
    covariance = (differences * (stands_for * block.w * observation_weights)) @ differences.T
    missed = gram[-1, -1] - gram[-1, :-1] @ least_squares - stands_for * block.w @ residuals**2
    return covariance if rows.complete else covariance + max(missed, 0) / rows.n * root @ root.T


def _obstacle(rows: RegressionRows) -> str | None:
    if rows.clusters:
        return "the test assumes independent rows"
    if rows.design.absorbed:
        return "the test does not allow for absorbed effects"
    if rows.observations < _FEWEST_ROWS_PER_TERM * rows.design.p:
        return f"the test needs {_FEWEST_ROWS_PER_TERM} rows for each coefficient"
    return None
