"""LTS as an estimator."""

from typing import TYPE_CHECKING

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimator import Estimator

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.passes.rows import Rows


class LeastTrimmedSquares(Estimator):
    """Minimises the sum of the q smallest squared residuals (Rousseeuw, 1984)."""

    takes: tuple[str, ...] = ("q", "quantile")
    methods = ("search", "exact", "mip")

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """By search at any size, or by a MIP on few rows."""
        from lqs_scale.estimators.lts.solving import by_mip, by_search

        estimate = by_search(rows) if settings.method in ("auto", "search") else by_mip(rows, settings)
        # The sum was taken with working weights.
        return estimate.times(rows.design.weights.unit)
