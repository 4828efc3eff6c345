"""LQS as an estimator, and its two special cases."""

import math
from typing import TYPE_CHECKING

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimator import Estimator, Stage

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.passes.rows import Rows

_ROWS_PER_CLUSTER = 400
"""Sampled rows that keep a cluster's share of all rows below the cap, by five standard deviations."""
_WORKING_ROWS = 200 * _ROWS_PER_CLUSTER
"""A fit to a sample is only a start for the passes, so the search gains nothing from a larger one."""


class LeastQuantile(Estimator):
    """Minimises the q-th smallest absolute residual."""

    takes: tuple[str, ...] = ("q", "quantile", "gap", "formulations")
    methods = ("aggregate", "search", "exact", "mip")
    criterion = "q-th smallest absolute residual"

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """By the method that the settings name."""
        from lqs_scale.estimators.lqs.methods import METHODS

        return METHODS[settings.method](rows, settings)

    def stages(self, rows: "Rows", settings: Settings) -> set[Stage]:
        """The search's restarts, and a proof where one will be tried."""
        from lqs_scale.estimators.lqs.proofs import will_be_tried

        stages: set[Stage] = {"restarts", "proof"} if will_be_tried(rows, settings) else {"restarts"}
        return stages | super().stages(rows, settings)

    def working_rows(self, settings: Settings) -> float:
        """Enough to balance the most clusters that were asked for."""
        return max(_WORKING_ROWS, _ROWS_PER_CLUSTER * max(settings.mip.clusters or [0]))


class Chebyshev(LeastQuantile):
    """Minimises the largest absolute residual: q is n."""

    takes = ("gap", "formulations")


class LeastMedian(LeastQuantile):
    """Minimises the median absolute residual (Rousseeuw, 1984)."""

    takes = ("gap", "formulations")

    def q(self, n: float, p: int, settings: Settings) -> float:
        """⌈n/2⌉."""
        return math.ceil(n / 2)
