"""Tukey's bisquare loss."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.loss import LossValues, tuning_constant
from lqs_scale.kernels.jit import vectorised

S_TUNING = 1.54764
"""The c at which the normal's mean loss is half the ceiling, which gives the S estimate its breakdown point of 50%."""


@dataclass(frozen=True)
class Bisquare:
    """With t = min(|u|/c, 1)², ρ(u) = (1 − (1 − t)³)·c²/6, ψ(u) = u·(1 − t)² and ψ′(u) = (1 − t)(1 − 5t)."""

    c: float

    @staticmethod
    def with_efficiency(efficiency: float) -> "Bisquare":
        """The bisquare that has this efficiency at the normal: c = 4.685 for 95%."""
        return Bisquare(tuning_constant(Bisquare, efficiency))

    @property
    def ceiling(self) -> float:
        """The loss of any residual beyond c."""
        return self.c**2 / 6

    def at(self, u: Array) -> LossValues:
        """ρ, ψ, ψ′ and the weight at these residuals."""
        return LossValues(*_values(u, self.c))


S_LOSS = Bisquare(S_TUNING)


@vectorised
def _values(u: Array, c: float) -> Array:
    """ρ, ψ, ψ′ and the weight, one to a row."""
    out = np.empty((4, len(u)))
    rho = out[0]
    psi = out[1]
    psi_prime = out[2]
    weight = out[3]
    per_c = 1 / c
    for i in range(len(u)):
        residual = u[i]
        t = (residual * per_c) ** 2 if abs(residual) < c else 1.0
        rho[i] = (1 - (1 - t) ** 3) * (c * c / 6)
        psi[i] = residual * (1 - t) ** 2
        psi_prime[i] = (1 - t) * (1 - 5 * t)
        weight[i] = (1 - t) ** 2
    return out
