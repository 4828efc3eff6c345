"""Ordered estimators: min λᵀs + μᵀs², with s the absolute residuals in rising order.

Written with the steps of λ, λᵀs = Σₖ (λₖ − λₖ₋₁)·(sum of the n − k + 1 largest). A step up is convex and
needs only linear rows; a step down needs binaries. Three models, from the cheapest:

- weights that rise and then perhaps drop to 0: binaries only choose the rows that count, and with
  no drop the model is an LP (a convex QP if μ ≠ 0);
- any other λ: one set of binaries per step down;
- any other μ: the full assignment model.
"""

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.formulations.k_sum import top_sum_from_above, top_sum_from_below
from lqs_scale.estimators.lqs.formulations.sorting import sorted_residuals
from lqs_scale.mip.criterion import Criterion
from lqs_scale.mip.regression import Instance, Regression
from lqs_scale.solvers.expression import Expression

MOST_ROWS = 20_000
"""Even a plain LP takes minutes beyond this."""


def most_rows(criterion: Criterion) -> int:
    """The size past which the model is refused."""
    steps = sum(np.count_nonzero(np.diff(v, prepend=0)) for v in (criterion.linear, criterion.square))
    if criterion.convex:
        return 500 if criterion.square.any() else max(200, MOST_ROWS // int(steps))
    if criterion.rising:
        return 200
    return 30 if criterion.square.any() else 100


def build(instance: Instance) -> Regression:
    """The cheapest model that can express the instance's criterion."""
    m = Regression(instance)
    criterion = instance.criterion
    assert criterion is not None
    if criterion.rising:
        h = criterion.kept
        s = m.at_least_absolute(m.r, m.big_m)
        if not criterion.convex:
            z = m.binary(np.argsort(m.order) < h)
            counted = m.continuous(m.at_start(z) * m.at_start(s))
            m.add(counted >= s - m.big_m * (1 - z))
            m.add(z.sum() == h)
            s = counted
        objective = _weighted(m, s, criterion.linear[:h])
        if criterion.square.any():
            objective += _weighted(m, m.at_least_square(s), criterion.square[:h])
    elif criterion.square.any():
        theta = sorted_residuals(m)
        squared = np.flatnonzero(criterion.square)
        objective = criterion.linear @ theta + criterion.square[squared] @ m.at_least_square(theta[squared])
    else:
        objective = _weighted(m, m.absolute_residuals(), criterion.linear)
        m.add(objective >= 0)
    m.minimise(objective + criterion.tilt * m.r.sum() if criterion.tilt else objective)
    return m


def _weighted(m: Regression, s: Expression, weights: Array) -> Expression:
    """Σ weightsₖ·s₍ₖ₎ over the len(weights) largest entries of s, in rising order. Any others are 0 at an optimum."""
    steps = np.diff(weights, prepend=0)
    total = steps[0] * s.sum()
    for k in np.flatnonzero(steps[1:]) + 1:
        count = len(weights) - int(k)
        total += steps[k] * (top_sum_from_above(m, s, count)[0] if steps[k] > 0 else top_sum_from_below(m, s, count))
    return total
