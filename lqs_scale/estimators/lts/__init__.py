"""Least trimmed squares: minimise the sum of the q smallest squared residuals. With q = n it is least squares."""

from dataclasses import dataclass

from lqs_scale.core.options import Options
from lqs_scale.engine.estimator import Estimator, Rows, Solution


@dataclass(frozen=True)
class Squares(Estimator):
    takes: tuple[str, ...] = ()
    methods = ("search", "exact", "mip")

    def solve(self, rows: Rows, options: Options) -> Solution:
        from lqs_scale.estimators.lts import solving

        return solving.by_search(rows) if options.method in ("auto", "search") else solving.by_mip(rows, options)
