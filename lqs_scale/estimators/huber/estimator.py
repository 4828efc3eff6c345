"""Huber's loss, and the estimator that minimises it."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array
from lqs_scale.estimators.m.estimator import MEstimator
from lqs_scale.inference.loss import LossValues, tuning_constant

_USUAL_C = 1.345
"""The c of 95% efficiency."""
_LEAST_EFFICIENCY = 0.65
"""As c falls to 0 the estimate becomes the median, whose efficiency is 2/π = 0.637."""


@dataclass(frozen=True)
class HuberLoss:
    """ρ(u) = u²/2 up to |u| = c, and c·|u| − c²/2 beyond (Huber, 1964)."""

    c: float

    def at(self, u: Array) -> LossValues:
        """ρ, ψ, ψ′ and the weight at these residuals."""
        size = np.abs(u)
        psi = np.clip(u, -self.c, self.c)
        return LossValues(
            rho=psi * (u - psi / 2),
            psi=psi,
            psi_prime=(size <= self.c).astype(float),
            weight=self.c / np.maximum(size, self.c),
        )


class HuberEstimator(MEstimator):
    """The M estimator of Huber's loss, whose c follows from the option `efficiency`."""

    criterion = "mean Huber loss"

    def __init__(self) -> None:
        super().__init__(HuberLoss(_USUAL_C))

    def check(self, settings: Settings) -> None:
        """Refuse an efficiency that is too low for any c."""
        if settings.efficiency < _LEAST_EFFICIENCY:
            raise InputError(f"{option('efficiency')} must be at least {_LEAST_EFFICIENCY} for huber; raise it")

    def loss(self, efficiency: float) -> HuberLoss:
        """The loss that has this efficiency, with c rounded to three decimals as it is published."""
        return HuberLoss(round(tuning_constant(HuberLoss, efficiency), 3))

    def efficiency(self, settings: Settings) -> float:
        """The efficiency that was asked for."""
        return settings.efficiency

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of any M estimator, and the efficiency."""
        return super().uses(settings) | {"efficiency"}
