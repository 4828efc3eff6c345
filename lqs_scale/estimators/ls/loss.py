"""The squared loss."""

import math
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.loss import LossValues


@dataclass(frozen=True)
class SquaredLoss:
    """ρ(u) = u²/2."""

    c = math.inf

    def at(self, u: Array) -> LossValues:
        """ρ, ψ, ψ′ and the weight at these residuals."""
        ones = np.ones(len(u))
        return LossValues(rho=u**2 / 2, psi=u, psi_prime=ones, weight=ones)
