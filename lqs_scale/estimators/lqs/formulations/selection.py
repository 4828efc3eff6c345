"""The paper's β₁: z selects the covered rows, and δ the one whose residual is the objective.

min δᵀ|r|   subject to   zᵢ·|rᵢ| ≤ δᵀ|r|,   Σδ = 1,   wᵀz ≥ q.
"""

import numpy as np

from lqs_scale.mip.regression import Instance, Regression


def build(instance: Instance) -> Regression:
    """The model above."""
    m = Regression(instance)
    s = m.absolute_residuals()
    objective = m.qth_residual()
    z = m.binary(m.covered)
    delta = m.binary(np.arange(len(s)) == m.critical)
    m.add(objective == m.product(delta, s, m.big_m).sum())
    m.add(m.product(z, s, m.big_m) <= objective)
    m.add(delta.sum() == 1)
    m.add(m.w @ z >= m.q)
    m.minimise(objective)
    return m
