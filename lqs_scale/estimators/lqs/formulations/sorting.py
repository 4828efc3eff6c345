"""The full assignment model: z[i, k] = 1 puts row i in position k.

    min θ[q]   subject to   θ[k] = Σᵢ z[i, k]·|rᵢ|,   θ[k] ≤ θ[k + 1],   z a permutation matrix.

Positions count rows, so there is no weighted form: whole weights are spelt out as repeated rows.
"""

from dataclasses import replace

import numpy as np

from lqs_scale.mip.regression import Instance, Regression
from lqs_scale.solvers.expression import Expression


def sorted_residuals(m: Regression) -> Expression:
    """θ: the absolute residuals in rising order, through a permutation matrix of binaries."""
    n = len(m.w)
    s = m.absolute_residuals()
    row, position = np.divmod(np.arange(n * n), n)
    z = m.binary(np.eye(n)[np.argsort(m.order)])
    placed = m.product(z, s[row], m.big_m[row])
    theta = placed.sums_by(position)
    m.add(z.sums_by(position) == 1)
    m.add(z.sums_by(row) == 1)
    m.add(placed.sums_by(row) == s)
    m.add(theta[:-1] <= theta[1:])
    return theta


def build(instance: Instance) -> Regression:
    """The model above."""
    m = Regression(replace(instance, problem=instance.problem.repeated()))
    m.minimise(sorted_residuals(m)[int(np.ceil(m.q)) - 1])
    return m
