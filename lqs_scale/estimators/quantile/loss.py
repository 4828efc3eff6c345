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
    has_effects: bool = False
    """Whether absorbed effects are taken off under the kernel's weights.

    The rows on the fit then count in it, since each level spends one on its effect. And the kernel's edges slope,
    since a level has few rows within it, and one more or less should not make a jump.
    """
    c = math.inf

    def at(self, u: Array) -> LossValues:
        """Its values at these residuals. No row is ever weighed down."""
        is_off_the_fit = np.abs(u) > self.rounding
        psi = scores(u, self.tau)
        psi *= is_off_the_fit
        return LossValues(rho=u * psi, psi=psi, psi_prime=self._kernel(u, is_off_the_fit), weight=np.ones(len(u)))

    def _kernel(self, u: Array, is_off_the_fit: Array) -> Array:
        low = self.kernel_from
        if not self.has_effects:
            return ((u >= low) & (u <= low + 1) & is_off_the_fit).astype(float)
        half_widths = np.maximum(np.where(u < 0, -low, low + 1), 1e-300)
        return np.clip(1.5 - np.abs(u) * is_off_the_fit / half_widths, 0, 1)
