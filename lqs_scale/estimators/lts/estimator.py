"""LTS as an estimator."""

from typing import TYPE_CHECKING

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimator import OPTIONS_OF_A_MIP, OPTIONS_OF_MM, OPTIONS_OF_OUTLIERS, Estimator

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.passes.rows import Rows


class LeastTrimmedSquares(Estimator):
    """Minimises the sum of the q smallest squared residuals (Rousseeuw, 1984)."""

    takes: tuple[str, ...] = ("q", "quantile")
    methods = ("search", "exact", "mip")

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Fit by search at any size, or by a MIP on few rows. With q = n this is least squares."""
        from lqs_scale.estimators.ls.solving import least_squares
        from lqs_scale.estimators.lts.solving import by_search
        from lqs_scale.estimators.ordered.squares import sum_of_squares_by_mip

        ranked = self.ranked(rows, settings)
        if settings.method in ("exact", "mip"):
            estimate = sum_of_squares_by_mip(ranked, settings)
        else:
            estimate = by_search(ranked) if ranked.trims else least_squares(rows)
        # The sum was taken with working weights.
        return estimate.times(rows.design.weights.unit)

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of the MM estimate that comes beside it, and those of a MIP if it solves one."""
        used = OPTIONS_OF_OUTLIERS | OPTIONS_OF_MM
        return used | OPTIONS_OF_A_MIP if settings.method in ("exact", "mip") else used
