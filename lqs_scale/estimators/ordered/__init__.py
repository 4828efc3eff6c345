"""Estimators that weigh the sorted residuals, solved exactly by an LP or a MIP."""

from dataclasses import dataclass

from lqs_scale.core.options import Options
from lqs_scale.engine.estimator import Estimator, Rows, Solution
from lqs_scale.estimators.ordered.weights import Weighting, absolute, differences, own

__all__ = ["Ordered", "absolute", "differences", "own"]


@dataclass(frozen=True)
class Ordered(Estimator):
    takes: tuple[str, ...] = ()
    weighting: Weighting = absolute
    methods = ("exact", "mip")

    def solve(self, rows: Rows, options: Options) -> Solution:
        from lqs_scale.estimators.ordered.solving import solve_ordered

        return solve_ordered(rows, options, self.weighting)
