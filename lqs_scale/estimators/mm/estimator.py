"""S and MM as estimators."""

from typing import TYPE_CHECKING

from lqs_scale.core.options import Settings
from lqs_scale.core.problem import default_q
from lqs_scale.estimation.estimator import OPTIONS_OF_MM, OPTIONS_OF_OUTLIERS, Estimator, PanelEstimator

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.inference.loss import Loss
    from lqs_scale.panels.rows import PanelRows
    from lqs_scale.passes.rows import Rows


class SEstimator(Estimator):
    """Minimises the bisquare M-scale of the residuals (Rousseeuw and Yohai, 1984). Its errors are the MM estimate's."""

    takes_constraints = False
    is_m_estimate = True
    criterion = "M-scale of the residuals"

    def loss(self, efficiency: float) -> "Loss":
        """The MM estimate's bisquare."""
        from lqs_scale.estimators.mm.bisquare import Bisquare

        return Bisquare.with_efficiency(efficiency)

    def q(self, n: float, p: int, settings: Settings) -> float:
        """The number of clean rows that keeps its scale finite. The criterion itself has no q."""
        return default_q(n, p)

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Fit by a search from many starts."""
        from lqs_scale.estimators.mm.solving import s_estimate

        return s_estimate(rows, settings)

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of the MM estimate and of outliers."""
        return OPTIONS_OF_MM | OPTIONS_OF_OUTLIERS


class MMEstimator(SEstimator, PanelEstimator):
    """Minimises a wider bisquare loss from the S estimate, whose scale stays fixed (Yohai, 1987)."""

    criterion = "mean bisquare loss"

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Fit by descent from the S estimate."""
        from lqs_scale.estimators.mm.solving import mm_estimate

        return mm_estimate(rows, settings)

    def solve_panel(self, rows: "PanelRows", settings: Settings) -> "Estimate":
        """Fit by descent from the S estimate of the differences within levels."""
        from lqs_scale.estimators.mm.panel import panel_mm_estimate

        return panel_mm_estimate(rows, settings.efficiency)

    def uses_in_a_panel(self, settings: Settings) -> frozenset[str]:
        """The same options as without a panel, but for the guard."""
        return self.uses(settings) - {"guard"}
