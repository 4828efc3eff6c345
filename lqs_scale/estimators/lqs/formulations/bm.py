"""Bertsimas and Mazumder's model, with the signs of μ and μ̄ corrected.

    min γ   subject to   |r| − γ = μ − μ̄,   γ ≥ μ̄,   wᵀz ≥ q,   (μ, μ̄) and (z, μ) SOS1.

A selected row has μ = 0, so |r| ≤ γ. With a finite box this is their regularised version.
"""

import numpy as np

from lqs_scale.mip.regression import Instance, Regression


def build(instance: Instance) -> Regression:
    """The model above."""
    m = Regression(instance)
    s = m.absolute_residuals()
    gamma = m.qth_residual()
    z = m.binary(m.covered)
    above = m.continuous(np.maximum(m.at_start(s - gamma), 0), upper=m.big_m)
    below = m.continuous(np.maximum(m.at_start(gamma - s), 0), upper=m.largest(gamma))
    m.add(s - gamma == above - below)
    m.add(gamma >= below)
    m.add(m.w @ z >= m.q)
    m.exclusive(above, below)
    m.exclusive(z, above)
    m.minimise(gamma)
    return m
