"""The M estimator of a convex loss. A new one is a class for the loss, and a line in the registry."""

from typing import TYPE_CHECKING

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimator import OPTIONS_OF_ERRORS, OPTIONS_OF_OUTLIERS, PanelEstimator
from lqs_scale.inference.loss import Loss, normal_means

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.panels.rows import PanelRows
    from lqs_scale.passes.rows import Rows


class MEstimator(PanelEstimator):
    """Minimises Σ w·ρ(r/s), where s is a robust scale of the residuals (Huber, 1973)."""

    takes_constraints = False
    is_m_estimate = True
    criterion = "mean loss"

    def __init__(self, loss: Loss) -> None:
        self._loss = loss

    def loss(self, efficiency: float) -> Loss:
        """Its one loss. A subclass may tune a family of losses to the efficiency instead."""
        return self._loss

    def efficiency(self, settings: Settings) -> float:
        """The efficiency of its loss on normal noise."""
        return normal_means(self._loss).efficiency

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Fit by iteratively reweighted least squares."""
        from lqs_scale.estimators.m.solving import m_estimate

        return m_estimate(rows, self.loss(settings.efficiency), self.efficiency(settings))

    def solve_panel(self, rows: "PanelRows", settings: Settings) -> "Estimate":
        """Fit by iteratively reweighted least squares, from the start and at the scale of a panel's MM estimate."""
        from lqs_scale.estimators.mm.panel import panel_m_estimate

        return panel_m_estimate(rows, self.loss(settings.efficiency), self.efficiency(settings))

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of errors and outliers."""
        return OPTIONS_OF_ERRORS | OPTIONS_OF_OUTLIERS

    def uses_in_a_panel(self, settings: Settings) -> frozenset[str]:
        """The same options as without a panel."""
        return self.uses(settings)
