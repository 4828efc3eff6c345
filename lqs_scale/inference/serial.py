"""The covariance of a fit whose errors may be correlated along time, and in any way within one period.

With z_t the summed influences of the rows in period t, and Bartlett's weights on L lags,

    V = Σ_s Σ_t max(1 − |s − t|/(L + 1), 0)·z_s z_tᵀ.

That is Newey and West's (1987) covariance for one series, and Driscoll and Kraay's (1998) for a panel. The periods are
the distinct times in rising order, so a gap is one step like any other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.errors import InputError, counted, option
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import AbsorbedEffects
from lqs_scale.inference.cluster_dimensions import ClusterDimensions, factor_for_effects
from lqs_scale.inference.covariance import Covariance
from lqs_scale.inference.period_sums import PeriodSumsJob
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.model.inference import SerialErrors
from lqs_scale.passes.clusters import ClusterKeys
from lqs_scale.passes.rows import RegressionRows

_LAGS_PER_ROOT_OF_PERIODS = 1.3
"""The rule of Lazarus, Lewis, Stock and Watson (2018), which is made for tests rather than for the variance itself."""
_FEWEST_PERIODS = 20
_MOST_PERIODS_CHECKED_APART = 50_000
"""More are pooled in the search for terms that one period decides."""


@dataclass(frozen=True)
class Serial:
    """Errors that allow for correlation over so many lags. None chooses ⌊1.3·√T⌋ for T periods."""

    rows: RegressionRows
    lags: int | None
    small_sample: bool
    effects: AbsorbedEffects | None = None

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance, from one more pass over the rows for the sums by period."""
        rows = self.rows
        (name,) = rows.design.clusters
        (periods,) = rows.clusters
        self._check_count(name, periods.total)
        lags = self._chosen_lags(periods.total)
        waiting = rows.later(PeriodSumsJob.of(job.equations, periods))
        (one_way,), (hidden,) = ClusterDimensions.of(rows, [_pooled(periods)], job, bread, self.effects, False)
        by_period = waiting.result().in_order()
        influences = bread.influences(by_period[:-1].T, by_period[-1])
        steps = self._steps(name, lags, periods.total, len(influences))
        whitened = bartlett_sum(influences, steps)

        df = min(periods.total - 1, rows.degrees_of_freedom)
        if self.small_sample:
            mean_share, kernel_df = _moments_of_the_estimate(len(influences), steps)
            of_slopes = (rows.observations - 1) / rows.degrees_of_freedom
            whitened *= of_slopes * factor_for_effects(rows, self.effects) / mean_share
            df = min(df, kernel_df)
        to_user = job.equations.whitening.matrix

        def effective_df(places: Sequence[int]) -> float:
            return min(one_way.df(to_user[list(places)].T), df)

        reason = f"it rests on single periods of {name!r}, and one period cannot show how periods vary"
        withheld = dict.fromkeys(hidden, reason) | undetermined
        return Covariance(
            kind="serial",
            whitened=whitened,
            withheld=withheld,
            df=df,
            effective_df=effective_df,
            term_dfs=np.array([1.0 if j in withheld else effective_df([j]) for j in range(len(to_user))]),
            corrected=self.small_sample,
            serial=SerialErrors(column=name, periods=periods.total, lags=lags),
        )

    def _check_count(self, name: str, periods: int) -> None:
        if periods < 2:
            raise InputError(
                f"there are no serial errors along {name!r}, which has one value in the rows that are fitted; "
                f"name another column in {option('serial_errors')}"
            )
        if periods < _FEWEST_PERIODS:
            self.rows.control.warn(
                f"with only {periods} periods in {name!r}, serial errors are rough and may be too small; "
                f"if the rows belong to many units, give {option('cluster_errors')} instead"
            )

    def _chosen_lags(self, periods: int) -> int:
        if self.lags is None:
            return min(math.floor(_LAGS_PER_ROOT_OF_PERIODS * math.sqrt(periods)), periods - 1)
        if self.lags >= periods:
            self.rows.control.warn(
                f"{periods} periods have only {counted(periods - 1, 'lag')}, so {option('lags')} is lowered to that"
            )
        return min(self.lags, periods - 1)

    def _steps(self, name: str, lags: int, periods: int, runs: int) -> int:
        """The lags in runs of periods, where the periods were too many to be summed apart."""
        if runs >= periods or self._has_every_period:
            return min(lags, runs - 1)
        length = periods / runs
        self.rows.control.tell(
            f"{name!r} has about {periods} periods, which are too many to keep apart, so the serial errors add up runs "
            f"of about {length:.0f} neighbouring periods, and count the lags in whole runs"
        )
        return min(max(round((lags + 1) / length) - 1, 0), runs - 1)

    @property
    def _has_every_period(self) -> bool:
        return PeriodSumsJob.has_room(self.rows.clusters[0], self.rows.design.p)


def bartlett_sum(influences: Array, lags: int) -> Array:
    """Σ_s Σ_t k(s − t)·z_s z_tᵀ, which is Σ mmᵀ/(L + 1) over the sums m of every L + 1 neighbours.

    The runs reach past both ends, where z is 0. In this form the cost does not grow with L.
    """
    width = lags + 1
    periods, p = influences.shape
    totals = np.zeros((periods + 2 * width - 1, p))
    np.cumsum(influences, axis=0, out=totals[width : width + periods])
    totals[width + periods :] = totals[width + periods - 1]
    moving_sums = totals[width:] - totals[:-width]
    return moving_sums.T @ moving_sums / width


def _moments_of_the_estimate(periods: int, lags: int) -> tuple[float, float]:
    """Its mean as a share of the true variance, and its degrees of freedom, on independent periods.

    The influences add up to 0, which takes the mean of k over all pairs off the estimate. The degrees of freedom are
    T²/Σk². With both, Student's t is near Kiefer and Vogelsang's (2005) distribution for a fixed bandwidth.
    """
    distances = np.arange(-lags, lags + 1)
    weights = 1 - np.abs(distances) / (lags + 1)
    pairs = periods - np.abs(distances)
    return float(1 - pairs @ weights / periods**2), float(periods**2 / (pairs @ weights**2))


def _pooled(periods: ClusterKeys) -> ClusterKeys:
    if periods.slots <= _MOST_PERIODS_CHECKED_APART:
        return periods
    return periods._replace(keys=None, slots=_MOST_PERIODS_CHECKED_APART)
