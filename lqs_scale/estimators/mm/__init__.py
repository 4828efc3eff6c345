"""The bisquare S estimate, which minimises a robust scale, and the MM estimate, which makes it efficient."""

from dataclasses import dataclass

from lqs_scale.core.options import Options
from lqs_scale.engine.estimator import Estimator, Rows, Solution


@dataclass(frozen=True)
class Bisquare(Estimator):
    efficient: bool = True
    takes = ()
    methods = ("search",)
    takes_constraints = False

    @property
    def criterion(self) -> str:
        return "mean bisquare loss" if self.efficient else "M-scale of the residuals"

    def q(self, n: float, p: int, options: Options) -> float:
        """They have no q. This is the number of rows that keeps their scale finite."""
        return (n + p + 1) // 2

    def solve(self, rows: Rows, options: Options) -> Solution:
        from lqs_scale.estimators.mm.solving import solve_bisquare

        return solve_bisquare(rows, options, self.efficient)
