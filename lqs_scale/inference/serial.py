"""The covariance of a fit whose errors may be correlated along time, and in any way within one period.

With z_t the summed influences of the rows in period t, and Bartlett's weights on L lags,

    V = Σ_s Σ_t max(1 − |s − t|/(L + 1), 0)·z_s z_tᵀ.

That is Newey and West's (1987) covariance for one series, and Driscoll and Kraay's (1998) for a panel. The periods are
the distinct times in rising order, so a gap is one step like any other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.errors import InputError, counted, option
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import AbsorbedEffects
from lqs_scale.inference.cluster_dimensions import ClusterJobs, factor_for_effects
from lqs_scale.inference.covariance import Covariance, Root
from lqs_scale.inference.period_sums import PeriodSums, PeriodSumsJob
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.inference.wald import joint_freedom
from lqs_scale.model.inference import SerialErrors
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.passes.clusters import ClusterKeys
from lqs_scale.passes.rows import RegressionRows
from lqs_scale.passes.sharing import Deferred

_LAGS_PER_ROOT_OF_PERIODS = 1.3
"""The rule of Lazarus, Lewis, Stock and Watson (2018), which is made for tests rather than for the variance itself."""
_FEWEST_PERIODS = 20
_LEAST_SHARE_KEPT = 0.55
"""A term has no error if the kernel keeps less of its variance than this, relative to that of a mean."""
_MOST_PERIODS_CHECKED_APART = 50_000
"""More are pooled in the search for terms that one period decides."""


@dataclass
class Serial:
    """Errors that allow for correlation over so many lags. None chooses ⌊1.3·√T⌋ for T periods."""

    rows: RegressionRows
    lags: int | None
    small_sample: bool
    effects: AbsorbedEffects | None = None
    _jobs: tuple[Deferred[PeriodSums], ClusterJobs] | None = None

    def expect(self, job: EquationsJob, bread: Bread) -> None:
        """Add the sums by period to the next pass."""
        rows = self.rows
        (periods,) = rows.clusters
        if self._jobs is None:
            by_period = rows.later(PeriodSumsJob.of(job.equations, bread, periods))
            self._jobs = by_period, ClusterJobs(rows, [_pooled(periods)], job, self.effects)

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance, from one more pass over the rows for the sums by period."""
        rows = self.rows
        (name,) = rows.design.clusters
        (periods,) = rows.clusters
        count = min(periods.total, rows.count)
        self._check_count(name, count)
        lags = self._chosen_lags(count)
        self.expect(job, bread)
        assert self._jobs is not None
        waiting, as_clusters = self._jobs
        (hidden,) = as_clusters.dimensions(bread, jackknife=False).hidden
        by_period = waiting.result().in_order()
        influences = bread.influences(by_period.scores, by_period.excess)
        width = 1 + self._steps(name, lags, count, len(influences))
        runs = moving_sums(influences, width)
        factor = 1 / width

        reason = f"it rests on single periods of {name!r}, and one period cannot show how periods vary"
        withheld = dict.fromkeys(hidden, reason) | undetermined
        df = min(count - 1, rows.degrees_of_freedom)
        of_terms = _Moments.of(by_period.shares, width)
        if self.small_sample:
            of_the_mean = _Moments.of(np.full((len(influences), 1), 1 / len(influences)), width)
            of_slopes = (rows.observations - 1) / rows.degrees_of_freedom
            factor *= of_slopes * factor_for_effects(rows, self.effects) / of_the_mean.kept[0]
            df = min(df, float(of_the_mean.df[0]))
            brief = np.flatnonzero(of_terms.kept < _LEAST_SHARE_KEPT * of_the_mean.kept).tolist()
            reason = f"it rests on a run of periods that is too short for {counted(lags, 'lag')}, so it needs fewer"
            withheld = dict.fromkeys(brief, reason) | withheld
        term_dfs = np.fmax(np.fmin(of_terms.df, df), 1)

        def effective_df(places: Sequence[int]) -> float:
            return joint_freedom(term_dfs[list(places)])

        return Covariance(
            kind="serial",
            whitened=factor * runs.T @ runs,
            withheld=withheld,
            df=df,
            effective_df=effective_df,
            term_dfs=term_dfs,
            corrected=self.small_sample,
            serial=SerialErrors(column=name, periods=count, lags=lags),
            roots=[Root(factor, runs)],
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


def moving_sums(values: Array, width: int) -> Array:
    """The sums m of every so many neighbouring array rows, also past both ends, where the values are 0.

    With the width L + 1, V is Σ mmᵀ/(L + 1). In this form its cost does not grow with L.
    """
    periods, p = values.shape
    totals = np.zeros((periods + 2 * width - 1, p))
    np.cumsum(values, axis=0, out=totals[width : width + periods])
    totals[width + periods :] = totals[width + periods - 1]
    return totals[width:] - totals[:-width]


class _Moments(NamedTuple):
    """Those of some estimated variances on independent noise, where period t has the share v_t of each."""

    kept: Array
    """Their means over the true variances: 1 − Σ k(s − t)·v_s·v_t. The rest is lost as the influences add up to 0."""
    df: Array
    """1/Σ k²(s − t)·v_s·v_t. With both, Student's t is near Kiefer and Vogelsang's (2005) distribution."""

    @staticmethod
    def of(shares: Array, width: int) -> "_Moments":
        """The square of Bartlett's kernel is taken as that kernel at two thirds of the width."""

        def over_all_pairs(width: int) -> Array:
            return squared_lengths(moving_sums(shares, width)) / width

        return _Moments(1 - over_all_pairs(width), 1 / over_all_pairs(round(2 * width / 3)))


def _pooled(periods: ClusterKeys) -> ClusterKeys:
    if periods.slots <= _MOST_PERIODS_CHECKED_APART:
        return periods
    return periods._replace(keys=None, slots=_MOST_PERIODS_CHECKED_APART)
