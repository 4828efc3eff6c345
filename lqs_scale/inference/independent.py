"""The covariance of a fit whose rows are independent: the sandwich of Huber (1967) and White (1980)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, spaced
from lqs_scale.inference.covariance import Covariance
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.leverage import MOST_LEVERAGE, own_shares
from lqs_scale.inference.rare_rows import with_rare_rows_corrected
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.passes.rows import RegressionRows

_MOST_ROWS_FOR_DF = 50_000


@dataclass(frozen=True)
class Independent:
    """V = Σ zzᵀ over the rows' influences z, with n − p degrees of freedom."""

    rows: RegressionRows
    corrects_rare_rows: bool
    """Whether rows that are not in memory may be read again, to correct those of rare levels for their leverage."""

    def expect(self, job: EquationsJob, bread: Bread) -> None:
        """It has no job that another fit could share."""

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance, from the sums that were taken already unless a level is rare."""
        corrected = with_rare_rows_corrected(self.rows, job, sums) if self.corrects_rare_rows else None
        shares = _RowShares(self.rows, job.equations, job.corrected or corrected is not None)
        return Covariance(
            kind="sandwich",
            whitened=bread.covariance(corrected or sums),
            withheld=undetermined,
            df=self.rows.degrees_of_freedom,
            effective_df=shares.df,
            term_dfs=shares.term_dfs(),
            corrected=job.corrected or corrected is not None,
        )


class _RowShares:
    """The effective degrees of freedom η = k(k + 1) / (2·Σ b²/(1 − h)) (Pustejovsky and Tipton, 2018).

    Here b is a row's leverage on the k terms, and h that on all. It is `ClusterLeverages.df` for clusters of one row,
    and exact for the means of equal groups. Of many rows it is taken on some, and scaled up.
    """

    def __init__(self, rows: RegressionRows, equations: Equations, corrected: bool) -> None:
        sample = rows.sample
        some = spaced(sample.n, _MOST_ROWS_FOR_DF)
        if sample.n >= _MOST_ROWS_FOR_DF and len(rows.indicators()):
            # Evenly spaced rows could miss a rare level, which is where the degrees of freedom are few.
            some = slice(None)
        w = sample.w[some]
        scores = equations.scores(Block(sample.xt[:, some], sample.y[some], w, np.arange(len(w))))
        xt = scores.xt
        robust_weight = scores.of_fit.weight
        root = InverseRoot.of((xt * (w * robust_weight)) @ xt.T).root
        observation_weight = rows.design.weights.per_observation(w)
        self._whitened = root.T @ xt * np.sqrt(observation_weight * robust_weight)
        leverage = np.minimum(squared_lengths(self._whitened), MOST_LEVERAGE)
        self._counts = w / observation_weight / (1 - leverage) * (w.sum() / rows.n)
        if corrected:
            # The variance that a row takes from all the others is steady.
            self._counts *= own_shares(leverage, leverage.mean()) ** 2
        self._contrasts = root.T @ equations.whitening.matrix.T
        self._most = rows.degrees_of_freedom

    def df(self, places: Sequence[int]) -> float:
        k = len(places)
        own_leverage = squared_lengths(np.linalg.qr(self._contrasts[:, list(places)])[0].T @ self._whitened)
        return float(np.clip(k * (k + 1) / (2 * self._counts @ own_leverage**2), 1, self._most))

    def term_dfs(self) -> Array:
        directions = self._contrasts / np.sqrt(squared_lengths(self._contrasts))
        own_leverages = (directions.T @ self._whitened) ** 2
        return np.fmin(np.fmax(1 / (own_leverages**2 @ self._counts), 1), self._most)
