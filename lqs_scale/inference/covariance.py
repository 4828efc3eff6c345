"""A fit's covariance in the user's units: which terms it can speak for, and how well it is itself estimated."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, spaced
from lqs_scale.inference.clustered import Clustered, OneWay, clustered_covariances
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.influence import UNDETERMINED
from lqs_scale.inference.leverage import MOST_LEVERAGE, own_shares
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.passes.rows import Rows

_MOST_HIDDEN_SHARE = 0.02
"""A term has no clustered error if more of its variance than this lies within single clusters."""
_MOST_ROWS_FOR_DF = 50_000
_NO_VARIANCE = "its estimated variance is not a positive number"


class Covariance(NamedTuple):
    """Of the terms that are not aliased."""

    matrix: Array
    withheld: dict[int, str]
    """The places of the terms that have no error, with the reason."""
    df: float
    """The observations less the coefficients, or the clusters less one."""
    effective_freedom: Callable[[Sequence[int]], float]
    """The degrees of freedom of the estimated covariance of the terms at these places."""
    term_dfs: Array
    """The same for each term alone."""
    corrected: bool
    """Whether a correction for small samples was applied."""


def covariance_of(rows: Rows, job: EquationsJob, sums: EquationSums, small_sample: bool) -> Covariance:
    """The sandwich, or with one more pass the clustered covariance."""
    if rows.clusters:
        return clustered_covariance(rows, job, sums, small_sample)
    bread = Bread.of(job.equations, sums)
    to_user = job.equations.whitening.matrix
    matrix = to_user @ bread.covariance(sums) @ to_user.T
    shares = _RowShares(rows, job.equations, job.corrected)
    withheld = _undetermined(bread, job.equations)
    return _checked(Covariance(matrix, withheld, rows.degrees_of_freedom, shares.df, shares.term_dfs(), job.corrected))


def clustered_covariance(rows: Clustered, job: EquationsJob, sums: EquationSums, small_sample: bool) -> Covariance:
    """This takes a pass."""
    bread = Bread.of(job.equations, sums)
    dimensions = clustered_covariances(rows, job, bread, small_sample)
    found = _clustered(rows, dimensions, job.equations.whitening.matrix, _undetermined(bread, job.equations))
    is_jackknife = small_sample and any(dimension.is_shaped for dimension in dimensions)
    return _checked(found._replace(corrected=job.corrected or is_jackknife))


def in_one_cluster(name: str) -> str:
    """Why a term has no error, if single clusters of this column decide it."""
    return f"it rests on single clusters of {name!r}, and one cluster cannot show how clusters vary"


def _undetermined(bread: Bread, equations: Equations) -> dict[int, str]:
    return dict.fromkeys(np.flatnonzero(~bread.root.determined(equations.whitening)).tolist(), UNDETERMINED)


def _checked(found: Covariance) -> Covariance:
    matrix = (found.matrix + found.matrix.T) / 2
    unusable = ~(np.isfinite(matrix).all(axis=0) & (matrix.diagonal() > 0))
    withheld = dict.fromkeys(np.flatnonzero(unusable).tolist(), _NO_VARIANCE) | found.withheld
    return found._replace(matrix=matrix, withheld=withheld)


def _clustered(rows: Clustered, dimensions: list[OneWay], to_user: Array, undetermined: dict[int, str]) -> Covariance:
    """With two columns, V(a) + V(b) − V(a∩b) (Cameron, Gelbach and Miller, 2011)."""
    of_columns = dimensions[: len(rows.design.clusters)]
    withheld: dict[int, str] = {}
    for name, dimension in zip(rows.design.clusters, of_columns, strict=True):
        hidden = np.flatnonzero(dimension.hidden_shares(to_user.T) > _MOST_HIDDEN_SHARE)
        withheld |= dict.fromkeys(hidden.tolist(), in_one_cluster(name))
    withheld |= undetermined

    matrix = to_user @ sum(dimension.covariance for dimension in of_columns) @ to_user.T
    if len(of_columns) > 1:
        sizes = np.sqrt(matrix.diagonal())
        matrix -= to_user @ dimensions[-1].covariance @ to_user.T
        known = [j for j in range(len(matrix)) if j not in withheld and 0 < sizes[j] < np.inf]
        matrix[np.ix_(known, known)] = _without_negative_part(matrix[np.ix_(known, known)], sizes[known])

    def effective_freedom(places: Sequence[int]) -> float:
        return min(dimension.df(to_user[list(places)].T) for dimension in of_columns)

    df = min(dimension.total for dimension in of_columns) - 1
    term_dfs = np.array([1.0 if j in withheld else effective_freedom([j]) for j in range(len(matrix))])
    return Covariance(matrix, withheld, df, effective_freedom, term_dfs, corrected=False)


def _without_negative_part(matrix: Array, sizes: Array) -> Array:
    """Negative eigenvalues are raised to 0. Each term is measured in its size, so that its unit does not matter."""
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(sizes, sizes)


class _RowShares:
    """η = k(k + 1) / (2·Σ b²/(1 − h)), with b a row's leverage on the k terms and h that on all.

    It is `ClusterShapes.df` for clusters of one row, and exact for the means of equal groups. Of many rows it is
    taken on some, and scaled up.
    """

    def __init__(self, rows: Rows, equations: Equations, corrected: bool) -> None:
        sample = rows.sample
        some = spaced(sample.n, _MOST_ROWS_FOR_DF)
        if sample.n >= _MOST_ROWS_FOR_DF and len(rows.indicators()):
            # Evenly spaced rows could miss a rare level, which is where the degrees of freedom are few.
            some = slice(None)
        w = sample.w[some]
        xt, y = equations.whitening.rows(sample.xt[:, some], sample.y[some])
        robust_weight = equations.loss.at((y - equations.gamma @ xt) / equations.scale).weight
        root = InverseRoot.of((xt * (w * robust_weight)) @ xt.T).root
        observation_weight = rows.design.weights.per_observation(w)
        self._whitened = root.T @ xt * np.sqrt(observation_weight * robust_weight)
        leverage = np.minimum(squared_lengths(self._whitened), MOST_LEVERAGE)
        self._counts = w / observation_weight / (1 - leverage) * (w.sum() / rows.n)
        if corrected:
            # The variance that a row takes from all the others is steady.
            self._counts *= own_shares(leverage) ** 2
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
