"""The paper's β₂: z marks the rows that are let go.

    min ω   subject to   ±rᵢ ≤ ω + Mᵢ·zᵢ,   wᵀz ≤ Σw − q,

where Mᵢ is the largest |rᵢ| within the box.
"""

from lqs_scale.mip.regression import Instance, Regression


def build(instance: Instance) -> Regression:
    """The model above."""
    m = Regression(instance)
    omega = m.qth_residual()
    z = m.binary(~m.covered)
    m.add(m.r <= omega + m.big_m * z)
    m.add(-m.r <= omega + m.big_m * z)
    m.add(m.w @ z <= m.total - m.q)
    m.minimise(omega)
    return m
