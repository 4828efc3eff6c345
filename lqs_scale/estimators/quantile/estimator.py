"""The estimators that minimise the check loss."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimator import OPTIONS_OF_A_MIP, OPTIONS_OF_ERRORS, OPTIONS_OF_OUTLIERS, PanelEstimator
from lqs_scale.estimators.quantile.loss import CheckLoss
from lqs_scale.mip.criterion import Criterion

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.estimators.quantile.solving import Quantiles
    from lqs_scale.panels.rows import PanelRows
    from lqs_scale.passes.rows import Rows

_MEDIAN = 0.5


class Quantile(PanelEstimator):
    """Minimises Σ r·(τ − [r < 0]), so that the share τ of the rows lies below the fit (Koenker and Bassett, 1978)."""

    takes: tuple[str, ...] = ("tau",)
    methods = ("exact", "mip")
    merges_duplicates = False
    criterion = "sum of check losses"
    losses_in_objective = 1
    """The objective is so many times the sum of the check losses."""

    def tau(self, settings: Settings) -> float | None:
        """The τ of the settings, or 0.5 if they give none."""
        return _MEDIAN if settings.tau is None else settings.taus[0]

    def loss(self, efficiency: float) -> CheckLoss:
        """The check loss. Scoring asks only for its weights, which are 1 at any τ."""
        return CheckLoss(_MEDIAN)

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Fit exactly, by Portnoy and Koenker's (1997) method. With side constraints, or if asked to, by one LP."""
        tau = self.tau(settings) or _MEDIAN

        def halves(settings: Settings, n: int, q: int) -> Criterion:
            """ρ(r) = |r|/2 + (τ − 1/2)·r."""
            return Criterion(np.full(n, 0.5), np.zeros(n), tau - 0.5)

        if _is_one_lp(settings):
            from lqs_scale.estimators.ordered.solving import solve_ordered

            return solve_ordered(rows.ranked(rows.n), settings, halves).times(self.losses_in_objective)
        from lqs_scale.estimators.quantile.solving import solve_quantiles

        return solve_quantiles(rows, [tau]).estimates[0].times(self.losses_in_objective)

    def solve_several(self, rows: "Rows", settings: Settings) -> "Quantiles":
        """Fit each of the settings' quantiles. They share all passes, unless each is one LP."""
        from lqs_scale.estimators.quantile.solving import Quantiles, solve_quantiles

        if _is_one_lp(settings):
            return Quantiles([self.solve(rows, replace(settings, tau=tau)) for tau in settings.taus])
        return solve_quantiles(rows, settings.taus)

    def solve_panel(self, rows: "PanelRows", settings: Settings) -> "Estimate":
        """Fit by the interior point method, in whose steps the effects drop out as they do for least squares."""
        from lqs_scale.estimators.quantile.panel import solve_quantile_panel

        return solve_quantile_panel(rows, self.tau(settings) or _MEDIAN).times(self.losses_in_objective)

    def uses_in_a_panel(self, settings: Settings) -> frozenset[str]:
        """The options of errors, and those of outliers if it flags any."""
        return OPTIONS_OF_ERRORS | OPTIONS_OF_OUTLIERS if self.tau(settings) is None else OPTIONS_OF_ERRORS

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of a solver if it is fitted as one LP, which gives no errors; and else those of errors."""
        used = OPTIONS_OF_A_MIP if _is_one_lp(settings) else OPTIONS_OF_ERRORS
        return used | OPTIONS_OF_OUTLIERS if self.tau(settings) is None else used


class LeastAbsolute(Quantile):
    """Minimises Σ|r|. It is the median's fit, but its rows are judged for outliers as any other estimator's are."""

    takes = ()
    criterion = "sum of absolute residuals"
    losses_in_objective = 2

    def tau(self, settings: Settings) -> None:
        """None, since its aim is the bulk of the rows, and those far from it are outliers."""


def _is_one_lp(settings: Settings) -> bool:
    return bool(settings.constraints) or settings.method == "mip"
