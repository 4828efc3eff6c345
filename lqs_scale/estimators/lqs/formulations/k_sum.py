"""The paper's β₃: the q-th residual is the sum of the k + 1 largest less that of the k largest, k = Σw − q.

    min (k + 1)·t + wᵀv − Σ wᵢ·dᵢ·|rᵢ|   subject to   t + v ≥ |r|,   wᵀd = k,

with the valid inequality k·t + wᵀv ≥ Σ wᵢ·dᵢ·|rᵢ|. With weights, the k largest end part of the way
through one row; that part is a whole number, written in binary so that its product is linear too.
"""

import numpy as np

from lqs_scale.mip.regression import Instance, Regression
from lqs_scale.solvers.expression import Expression


def _top_shares(m: Regression, k: float) -> np.ndarray:
    """How much of each row's weight is among the k largest residuals at the start."""
    shares = np.empty(len(m.w))
    falling = m.order[::-1]
    shares[falling] = np.clip(k - np.cumsum(m.w[falling]) + m.w[falling], 0, m.w[falling])
    return shares


def top_sum_from_above(m: Regression, s: Expression, k: float) -> tuple[Expression, Expression]:
    """k·t + wᵀv, whose least value is the sum of the k largest of s; and t."""
    start = m.at_start(s)
    falling = np.argsort(-start, kind="stable")
    t = m.continuous(start[falling[np.searchsorted(np.cumsum(m.w[falling]), k)]])
    v = m.continuous(np.maximum(m.at_start(s - t), 0))
    m.add(t + v >= s)
    return k * t + m.w @ v, t


def top_sum_from_below(m: Regression, s: Expression, k: float) -> Expression:
    """An expression whose greatest value is the sum of the k largest absolute residuals s."""
    shares = _top_shares(m, k)
    d = m.binary(shares == m.w)
    whole = m.w @ m.product(d, s, m.big_m)
    if (m.w == 1).all():
        m.add(d.sum() == k)
        return whole
    part = int(shares @ (shares < m.w))
    powers = 2 ** np.arange(int(m.w.max()).bit_length())
    split = m.binary(np.arange(len(s)) == m.critical)
    bits = m.binary(part & powers > 0)
    m.add(m.w @ d + powers @ bits == k)
    m.add(split.sum() == 1)
    m.add(split + d <= 1)
    m.add(powers @ bits <= m.w @ split)
    return whole + powers @ m.product(bits, m.product(split, s, m.big_m).sum(), m.big_m.max())


def build(instance: Instance) -> Regression:
    """The model above."""
    m = Regression(instance)
    s = m.absolute_residuals()
    k = m.total - m.q
    (larger, t) = top_sum_from_above(m, s, k + 1)
    smaller = top_sum_from_below(m, s, k)
    if instance.valid_inequality:
        m.add(larger - t >= smaller)
    m.minimise(larger - smaller)
    return m
