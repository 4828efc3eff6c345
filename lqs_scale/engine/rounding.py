"""How small a residual must be to count as 0."""

import math
import sys

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.kernels.dense import measure, scratch_for, select
from lqs_scale.kernels.jit import kernel, signed

_LARGE_OFFSET = 1000
"""In spreads. A smaller offset is simply counted among the sizes that a solver has to handle."""
_ENOUGH = 5000
"""Rows that tell a typical size."""


def is_exact(user: Problem, beta: Array, size: float) -> bool:
    """Whether residuals of this size are 0 but for rounding, with room for a solver's answer that was not polished."""
    return size <= rounding_level(user, beta, margin=4)


def rounding_level(user: Problem, beta: Array, margin: float = 1) -> float:
    """The size below which a residual is lost in rounding.

    Solving for β loses several bits of the terms' size, and `margin` multiplies that part. A large offset is
    taken out before any solving, so it costs only the last bit or two of the final sum.
    """
    whole, centred, size, spread = _typical_sizes(user.xt, user.y, user.w, float(user.q), dense(beta))
    solved = min(max(whole, size or 1.0), _LARGE_OFFSET * max(centred, spread))
    return sys.float_info.epsilon * math.sqrt(user.p) * max(16 * margin * solved, 2 * min(margin, 2) * whole)


@kernel
def _quantile(values: Array, count: int, share: float, work: Array) -> float:
    """Of the first so many values, or 0 of none. The first row of `work` is all ones."""
    return select(values[:count], work[0, :count], share * count, work[1], work[2]) if count else 0.0


@kernel
def _typical_sizes(xt: Array, y: Array, w: Array, q: float, beta: Array) -> tuple[float, float, float, float]:
    """Of a covered row's terms together, as they are and centred; and of the response, as it is and centred."""
    (p, n), s = xt.shape, scratch_for(xt)
    t, count, work = measure(xt, y, w, q, beta, s), signed(0), np.empty((3, n))
    values, whole, centred = s.r, s.first, s.second
    for i in range(n):
        s.rows[count], work[0, i], whole[i], centred[i] = i, 1.0, 0.0, 0.0
        count += s.size[i] <= t
    step, middle = 1 + count // _ENOUGH, 0.0
    count = (count + step - 1) // step
    for j in range(p + 1):
        column, factor = (xt[j], abs(beta[j])) if j < p else (y, 1.0)
        for k in range(count):
            values[k] = column[s.rows[k * step]]
        middle = _quantile(values, count, 0.5, work)
        for k in range(count):
            whole[k] += factor * abs(values[k])
            centred[k] += factor * abs(values[k] - middle)
    # Zeros are left out, so that a response which is mostly one value still has a size.
    for k in range(2):
        filled = signed(0)
        for i in range(0, n, 1 + n // _ENOUGH):
            values[filled] = abs(y[i] - k * middle)
            filled += values[filled] > 0
        s.tile[0, k] = _quantile(values, filled, 0.5, work)
    return _quantile(whole, count, 0.9, work), _quantile(centred, count, 0.9, work), s.tile[0, 0], s.tile[0, 1]
