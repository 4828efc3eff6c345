"""The check loss ρ(r) = r·(τ − [r < 0])."""

import math
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.loss import LossValues


def scores(residuals: Array, tau: float) -> Array:
    """ρ′: τ above the fit, and τ − 1 below it."""
    return tau - (residuals < 0)


def total_loss(residuals: Array, w: Array, tau: float) -> float:
    """Σ w·ρ(r)."""
    return float(w @ (residuals * scores(residuals, tau)))


@dataclass(frozen=True)
class CheckLoss:
    """The loss as the errors see it. Its ψ′, a spike at 0, becomes a uniform kernel of width 1 (Powell, 1991)."""

    tau: float
    kernel_from: float = -0.5
    rounding: float = 0.0
    """The fit passes through the rows this near it, so they say nothing of the density."""
    c = math.inf

    def at(self, u: Array) -> LossValues:
        """Its values at these residuals. No row is ever weighed down."""
        is_off_the_fit = np.abs(u) > self.rounding
        in_bandwidth = (u >= self.kernel_from) & (u <= self.kernel_from + 1) & is_off_the_fit
        psi = scores(u, self.tau)
        psi *= is_off_the_fit
        return LossValues(rho=u * psi, psi=psi, psi_prime=in_bandwidth.astype(float), weight=np.ones(len(u)))
