"""LQS as an estimator, and its two special cases."""

import math
from typing import TYPE_CHECKING

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimator import OPTIONS_OF_A_MIP, OPTIONS_OF_MM, OPTIONS_OF_OUTLIERS, Estimator, Stage

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.passes.rows import Rows

_ROWS_PER_CLUSTER = 400
"""Sampled rows that keep a cluster's share of all rows below the cap, by five standard deviations."""
_WORKING_ROWS = 200 * _ROWS_PER_CLUSTER
"""A fit to a sample is only a start for the passes, so the search gains nothing from a larger one."""
_OPTIONS_OF_METHODS = {
    "auto": OPTIONS_OF_A_MIP | {"polish", "clusters"},
    "aggregate": OPTIONS_OF_A_MIP | {"polish", "clusters"},
    "mip": OPTIONS_OF_A_MIP | {"polish"},
    "search": frozenset({"polish"}),
    "exact": frozenset({"polish"}),
}


class LeastQuantile(Estimator):
    """Minimises the q-th smallest absolute residual, |r|₍q₎ (Rousseeuw, 1984; Puerto and Torrejón, 2024)."""

    takes: tuple[str, ...] = ("q", "quantile", "gap", "formulations")
    methods = ("aggregate", "search", "exact", "mip")
    criterion = "q-th smallest absolute residual"

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Fit by the method that the settings name."""
        from lqs_scale.estimators.lqs.methods import METHODS

        return METHODS[settings.method](self.ranked(rows, settings), settings)

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of its method, and those of the MM estimate that comes beside it."""
        used = _OPTIONS_OF_METHODS[settings.method] | OPTIONS_OF_OUTLIERS | OPTIONS_OF_MM
        return used | {"valid_inequality"} if "k-sum" in (settings.mip.formulations or ()) else used

    def stages(self, rows: "Rows", settings: Settings) -> set[Stage]:
        """The search's restarts, and a proof where one will be tried."""
        from lqs_scale.estimators.lqs.proofs import will_be_tried

        will_try = will_be_tried(self.ranked(rows, settings), settings)
        stages: set[Stage] = {"restarts", "proof"} if will_try else {"restarts"}
        return stages | super().stages(rows, settings)

    def working_rows(self, settings: Settings) -> float:
        """Enough to balance the most clusters that were asked for."""
        return max(_WORKING_ROWS, _ROWS_PER_CLUSTER * max(settings.mip.clusters or [0]))


class Chebyshev(LeastQuantile):
    """Minimises the largest absolute residual: q is n."""

    takes = ("gap", "formulations")

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of its method alone, since a fit that trims nothing has no MM estimate."""
        return super().uses(settings) - OPTIONS_OF_MM


class LeastMedian(LeastQuantile):
    """Minimises the median absolute residual (Rousseeuw, 1984)."""

    takes = ("gap", "formulations")

    def q(self, n: float, p: int, settings: Settings) -> float:
        """⌈n/2⌉."""
        return math.ceil(n / 2)
