"""A fit's covariance, and what a kind of covariance must provide. Each kind is a class in a file of its own."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums

_NO_VARIANCE = "its estimated variance is not a positive number"


class Covariance(NamedTuple):
    """The covariance of the terms that are not aliased, in the user's units."""

    kind: Literal["sandwich", "clustered"]
    """Its name in the model file."""
    matrix: Array
    withheld: dict[int, str]
    """The places of the terms that have no error, with the reason."""
    df: float
    """The degrees of freedom of the usual t and F tests."""
    effective_df: Callable[[Sequence[int]], float]
    """The degrees of freedom of the estimated covariance of the terms at these places."""
    term_dfs: Array
    """The effective degrees of freedom of each term alone."""
    corrected: bool
    """Whether a correction for small samples was applied."""
    cluster_counts: dict[str, int] | None = None
    """The number of clusters in each dimension, if there are any."""

    def checked(self) -> "Covariance":
        """A symmetric copy, which also withholds each term whose variance is not a positive number."""
        matrix = (self.matrix + self.matrix.T) / 2
        unusable = ~(np.isfinite(matrix).all(axis=0) & (matrix.diagonal() > 0))
        withheld = dict.fromkeys(np.flatnonzero(unusable).tolist(), _NO_VARIANCE) | self.withheld
        return self._replace(matrix=matrix, withheld=withheld)


class CovarianceKind(Protocol):
    """An assumption on how the rows' scores are correlated.

    It owns its factors for small samples, its degrees of freedom and what it withholds, and decides them from the data.
    """

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance of the fit with these sums. `undetermined` are the terms that have no error under any kind."""
