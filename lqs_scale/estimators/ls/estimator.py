"""Least squares, with White's errors."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lqs_scale.core.options import Settings
from lqs_scale.core.problem import Array
from lqs_scale.estimators.lts.estimator import LeastTrimmedSquares
from lqs_scale.inference.loss import LossValues

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.passes.rows import Rows


@dataclass(frozen=True)
class SquaredLoss:
    """ρ(u) = u²/2."""

    c = math.inf

    def at(self, u: Array) -> LossValues:
        """Its values at these residuals."""
        ones = np.ones(len(u))
        return LossValues(rho=u**2 / 2, psi=u, psi_prime=ones, weight=ones)


class LeastSquares(LeastTrimmedSquares):
    """LTS that trims nothing."""

    takes = ()
    absorbs = True

    def loss(self, efficiency: float) -> SquaredLoss:
        """Every row has the weight 1."""
        return SquaredLoss()

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """The fit has errors unless it is constrained or leaves no residuals."""
        from lqs_scale.inference.influence import Influence
        from lqs_scale.numerics.rounding import is_exact

        estimate = super().solve(rows, settings)
        noise = math.sqrt(estimate.objective.value / rows.design.weights.unit / rows.degrees_of_freedom)
        if settings.constraints or is_exact(rows.sample, estimate.beta, noise):
            return estimate
        influence = Influence.of(estimate.whitening, estimate.beta, SquaredLoss(), noise, efficiency=1.0)
        return replace(estimate, influence=influence)
