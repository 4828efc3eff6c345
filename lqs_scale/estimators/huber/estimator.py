"""Huber's loss, and the estimator that minimises it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.inference.loss import LossValues, tuning_constant

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.passes.rows import Rows

_LEAST_EFFICIENCY = 0.65
"""As c falls to 0 the estimate becomes the median, whose efficiency is 2/π = 0.637."""


@dataclass(frozen=True)
class HuberLoss:
    """ρ(u) = u²/2 up to |u| = c, and c·|u| − c²/2 beyond (Huber, 1964)."""

    c: float

    def at(self, u: Array) -> LossValues:
        """Its values at these residuals."""
        size = np.abs(u)
        psi = np.clip(u, -self.c, self.c)
        return LossValues(
            rho=psi * (u - psi / 2),
            psi=psi,
            psi_prime=(size <= self.c).astype(float),
            weight=self.c / np.maximum(size, self.c),
        )


class HuberEstimator(Estimator):
    """Minimises Σρ(r/s), where s is the median of the fit's own absolute residuals over 0.6745."""

    takes_constraints = False
    absorbs = True
    is_m_estimate = True
    criterion = "mean Huber loss"

    def check(self, settings: Settings) -> None:
        """No c gives a very low efficiency."""
        if settings.efficiency < _LEAST_EFFICIENCY:
            raise InputError(f"{option('efficiency')} must be at least {_LEAST_EFFICIENCY} for huber; raise it")

    def loss(self, efficiency: float) -> HuberLoss:
        """c is rounded as it is published: 1.345 for 95% efficiency."""
        return HuberLoss(round(tuning_constant(HuberLoss, efficiency), 3))

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """By reweighting."""
        from lqs_scale.search.reweighting import m_estimate

        return m_estimate(rows, self.loss(settings.efficiency), settings.efficiency)
