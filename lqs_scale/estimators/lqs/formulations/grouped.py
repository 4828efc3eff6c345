"""One binary per group of rows, and one constraint per row, added only once a solution violates it.

    min ω   subject to   ±rᵢ ≤ ω + Mᵢ·z[group of i],   Σ (group's weight)·z ≤ Σw − q.

Whole groups are kept or let go, so its value is an upper bound on the objective of the rows.
"""

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.mip.regression import Instance, Regression


def build(instance: Instance) -> Regression:
    """The model above, with a few rows of each group to begin with."""
    m = Regression(instance)
    groups = np.arange(len(m.w)) if instance.groups is None else np.unique(instance.groups, return_inverse=True)[1]
    weights = np.bincount(groups, m.w)
    radii = np.zeros(groups.max() + 1)
    np.maximum.at(radii, groups, np.abs(m.r_start))
    order = np.argsort(radii, kind="stable")
    m.t_start = radii[order[np.searchsorted(np.cumsum(weights[order]), m.q)]]
    omega = m.qth_residual()
    z = m.binary(radii > m.t_start)
    m.add(weights @ z <= m.total - m.q)
    m.minimise(omega)

    def add_worst(excess: Array, sign: float, per_group: int) -> bool:
        rows = np.flatnonzero(excess > 1e-6)
        rows = rows[np.lexsort((-excess[rows], groups[rows]))]
        rows = rows[np.arange(len(rows)) - np.searchsorted(groups[rows], groups[rows]) < per_group]
        if len(rows):
            m.add(sign * m.r[rows] <= omega + m.big_m[rows] * z[groups[rows]])
        return len(rows) > 0

    def add_violated(values: Array) -> bool:
        slack = omega.value(values) + m.big_m * z.value(values)[groups]
        return sum(add_worst(sign * m.r.value(values) - slack, sign, per_group) for sign in (1, -1)) > 0

    # A few large groups need several rows each to pin the coefficients down.
    per_group = 1 + 4 * len(instance.start) if weights.max() > m.total / 4 else 1
    for sign in (1, -1):
        add_worst(sign * m.r_start + np.abs(m.r_start).max() + 1, sign, per_group)
    m.lazy_constraints.append(add_violated)
    return m
