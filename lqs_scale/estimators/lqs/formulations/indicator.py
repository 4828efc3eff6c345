"""The paper's β₄, the bilevel model reduced to one level.

min γ   subject to   κᵢ = 1 ⇒ |rᵢ| ≤ γ,   wᵀκ ≥ q.
"""

from lqs_scale.mip.regression import Instance, Regression


def build(instance: Instance) -> Regression:
    """The model above."""
    m = Regression(instance)
    s = m.at_least_absolute(m.r, m.big_m)
    gamma = m.qth_residual()
    kappa = m.binary(m.covered)
    m.implies(kappa, s <= gamma)
    m.add(m.w @ kappa >= m.q)
    m.minimise(gamma)
    return m
