"""Weighted least squares."""

from lqs_scale.core.problem import Array
from lqs_scale.kernels.dense import Scratch, normal_equations, residuals_into, subtract_multiple
from lqs_scale.kernels.jit import kernel, signed, unsigned
from lqs_scale.kernels.linear import solve_with_ridge


@kernel
def move_to_least_squares(xt: Array, y: Array, w: Array, gamma: Array, s: Scratch) -> float:
    """Move γ to the minimum of Σ w·r² by one Newton step, and return that sum. The residuals are left in `s.r`.

    Directions that the weighted rows do not span stay as they are.
    """
    residuals_into(xt, y, gamma, s.r)
    count = unsigned(0)
    for i in range(len(y)):
        s.rows[count] = i
        s.gram_weights[count] = w[i]
        s.step_weights[count] = w[i] * s.r[i]
        count += unsigned(w[i] > 1e-9)
    normal_equations(xt, signed(count), s)
    if solve_with_ridge(s.gram, s.step, 1e-10):
        subtract_multiple(gamma, -1.0, s.step)
    residuals_into(xt, y, gamma, s.r)
    squares = 0.0
    for i in range(len(y)):
        if w[i] > 0:
            squares += w[i] * min(abs(s.r[i]), 1e100) ** 2
    return squares
