"""Least Quantile of Squares: minimise the q-th smallest absolute residual."""

import math
from dataclasses import dataclass

from lqs_scale.core.options import Options
from lqs_scale.engine.estimator import Estimator, Rows, Solution

TAKES = ("gap", "formulations")
_ROWS_PER_CLUSTER = 400
"""Sampled rows that keep a cluster's share of all rows below the cap, by five standard deviations."""
_WORKING_ROWS = 200 * _ROWS_PER_CLUSTER
"""A fit to a sample is only a start for the passes, so the search gains nothing from a larger one."""


@dataclass(frozen=True)
class Quantile(Estimator):
    takes: tuple[str, ...] = ()
    methods = ("aggregate", "search", "exact", "mip")
    criterion = "q-th smallest absolute residual"

    def solve(self, rows: Rows, options: Options) -> Solution:
        from lqs_scale.estimators.lqs.methods import METHODS

        return METHODS[options.method](rows, options)

    def working_rows(self, options: Options) -> float:
        return max(_WORKING_ROWS, _ROWS_PER_CLUSTER * max(options.clusters or [0]))


class Median(Quantile):
    def q(self, n: float, p: int, options: Options) -> float:
        return math.ceil(n / 2)
