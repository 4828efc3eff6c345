"""Least squares as an estimator."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimator import OPTIONS_OF_A_MIP, OPTIONS_OF_ERRORS, OPTIONS_OF_OUTLIERS, PanelEstimator
from lqs_scale.estimators.ls.loss import SquaredLoss

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.panels.rows import PanelRows
    from lqs_scale.passes.rows import Rows


class LeastSquares(PanelEstimator):
    """Minimises Σ w·r². Its errors are White's (1980)."""

    methods = ("search", "exact", "mip")

    def loss(self, efficiency: float) -> SquaredLoss:
        """The squared loss, under which every row has the weight 1."""
        return SquaredLoss()

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Fit directly, or by a solver if asked to. There are errors unless it is constrained or fits exactly."""
        from lqs_scale.estimators.ls.solving import least_squares
        from lqs_scale.estimators.ordered.squares import sum_of_squares_by_mip
        from lqs_scale.inference.influence import Influence
        from lqs_scale.numerics.rounding import is_exact

        by_solver = settings.method in ("exact", "mip")
        estimate = sum_of_squares_by_mip(rows.ranked(rows.n), settings) if by_solver else least_squares(rows)
        noise = math.sqrt(estimate.objective.value / rows.degrees_of_freedom)
        estimate = estimate.times(rows.design.weights.unit)
        if settings.constraints or is_exact(rows.sample_at_rank(rows.n), estimate.beta, noise):
            return estimate
        influence = Influence.of(estimate.whitening, estimate.beta, SquaredLoss(), noise, efficiency=1.0)
        return replace(estimate, influence=influence)

    def solve_panel(self, rows: "PanelRows", settings: Settings) -> "Estimate":
        """Fit by the within transformation."""
        from lqs_scale.estimators.ls.panel import within_estimate

        return within_estimate(rows)

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of errors and outliers, and those of a solver if it is asked to use one."""
        used = self.uses_in_a_panel(settings)
        return used | OPTIONS_OF_A_MIP if settings.method in ("exact", "mip") else used

    def uses_in_a_panel(self, settings: Settings) -> frozenset[str]:
        """The options of errors and outliers."""
        return OPTIONS_OF_ERRORS | OPTIONS_OF_OUTLIERS
