"""The bilevel model through strong duality, with the dual's sign corrected. Bilinear, so Gurobi only.

With τ = (q − ½)/Σw, the q-th residual is the only γ that minimises the quantile loss
(1 − τ)·wᵀu + τ·wᵀv over u ≥ γ − |r|, v ≥ |r| − γ. That loss is least when it equals its dual:

    min γ   subject to   (1 − τ)·wᵀu + τ·wᵀv = |r|ᵀ(b − a),   a ≤ (1 − τ)·w,   b ≤ τ·w,   Σb ≤ Σa.

The equality implies that a row above γ has b = τ·w and a = 0. Stating that too, as SOS1, lets the
solver branch on rows; on the equality alone it cannot close even seven.
"""

import numpy as np

from lqs_scale.mip.regression import Instance, Regression


def build(instance: Instance) -> Regression:
    """The model above."""
    m = Regression(instance)
    tau = (m.q - instance.problem.weight_unit / 2) / m.total
    s = m.absolute_residuals()
    gamma = m.qth_residual()
    u = m.continuous(np.maximum(m.at_start(gamma - s), 0), upper=m.largest(gamma))
    v = m.continuous(np.maximum(m.at_start(s - gamma), 0), upper=m.big_m)
    # At the start, b − a is at its bound for every row but the critical one, which balances the rest.
    net = m.w * (tau - m.covered)
    net[m.critical] -= net.sum()
    a = m.continuous(np.maximum(-net, 0), upper=(1 - tau) * m.w)
    b = m.continuous(np.maximum(net, 0), upper=tau * m.w)
    m.add(gamma - s <= u)
    m.add(s - gamma <= v)
    m.add(b.sum() <= a.sum())
    m.add_bilinear(s, b - a, (1 - tau) * (m.w @ u) + tau * (m.w @ v))
    unused = m.continuous(m.at_start(tau * m.w - b), upper=tau * m.w)
    m.add(unused == tau * m.w - b)
    m.exclusive(v, unused)
    m.exclusive(v, a)
    m.minimise(gamma)
    return m
