"""How small a residual must be to count as 0."""

import math
import sys

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.kernels.dense import Scratch, measure, scratch_for, select
from lqs_scale.kernels.jit import kernel, signed

_LARGE_OFFSET = 1000
"""In spreads. A smaller offset is simply counted among the sizes that a solver has to handle."""
_MOST_ROWS = 5000
"""The most rows from which a typical size is taken."""
_UNPOLISHED_MARGIN = 4
"""Room for the answer of a solver that was not polished."""
_ERRORS_OF_SOLVING = 16
"""Solving for β loses about four bits of the terms' size."""


def is_exact(user: Problem, beta: Array, size: float) -> bool:
    """Whether residuals of this size are 0 but for rounding. All three are in the user's units."""
    return size <= rounding_level(user, beta, _UNPOLISHED_MARGIN)


def rounding_level(user: Problem, beta: Array, margin: float = 1) -> float:
    """The size below which a residual is lost in rounding.

    Solving for β loses several bits of the terms' size, and `margin` multiplies that part. A large offset is
    taken out before any solving, so it costs only the last bit or two of the final sum.
    """
    terms, centred_terms, response, centred_response = _typical_sizes(
        user.xt, user.y, user.w, float(user.q), dense(beta)
    )
    with_offsets = max(terms, response or 1.0)
    without_offsets = max(centred_terms, centred_response)
    solved = min(with_offsets, _LARGE_OFFSET * without_offsets)
    from_solving = _ERRORS_OF_SOLVING * margin * solved
    from_summing = 2 * min(margin, 2) * terms
    return sys.float_info.epsilon * math.sqrt(user.p) * max(from_solving, from_summing)


@kernel
def _typical_sizes(xt: Array, y: Array, w: Array, q: float, beta: Array) -> tuple[float, float, float, float]:
    """Typical sizes of the terms, the centred terms, the response and the centred response.

    With m the medians over the rows that β covers, the first two are the 90% points, over those rows, of |y| + Σ|βⱼxⱼ|
    and of |y − m| + Σ|βⱼ(xⱼ − mⱼ)|. The others are the medians, over all rows, of |y| and of |y − m|.
    """
    p, n = xt.shape
    s = scratch_for(xt)
    objective = measure(xt, y, w, q, beta, s)
    count = signed(0)
    for i in range(n):
        s.rows[count] = i
        count += s.size[i] <= objective
    covered = s.rows[: count : 1 + count // _MOST_ROWS]
    count = len(covered)

    values = np.empty(count)
    terms = np.zeros(count)
    centred_terms = np.zeros(count)
    median = 0.0
    # The response comes last, so its median is the one that is left.
    for j in range(p + 1):
        column = xt[j] if j < p else y
        factor = abs(beta[j]) if j < p else 1.0
        for k in range(count):
            values[k] = column[covered[k]]
        median = _quantile(values, 0.5, s)
        for k in range(count):
            terms[k] += factor * abs(values[k])
            centred_terms[k] += factor * abs(values[k] - median)
    return (
        _quantile(terms, 0.9, s),
        _quantile(centred_terms, 0.9, s),
        _typical_distance(y, 0.0, s),
        _typical_distance(y, median, s),
    )


@kernel
def _typical_distance(y: Array, centre: float, s: Scratch) -> float:
    """The median of |y − centre|. Zeros are left out, so that a response which is mostly one value has a size."""
    count = signed(0)
    for i in range(0, len(y), 1 + len(y) // _MOST_ROWS):
        s.r[count] = abs(y[i] - centre)
        count += s.r[count] > 0
    return _quantile(s.r[:count], 0.5, s)


@kernel
def _quantile(values: Array, share: float, s: Scratch) -> float:
    """The unweighted quantile of the values at this share, or 0 if there are none."""
    if len(values) == 0:
        return 0.0
    ones = s.size[: len(values)]
    ones[:] = 1.0
    return select(values, ones, share * len(values), s.gram_weights, s.step_weights)
