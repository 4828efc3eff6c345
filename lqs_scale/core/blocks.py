"""Complete rows as numbers."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from lqs_scale.core.problem import Array

MOST_VALUES_BY_NUMPY = 50_000
"""Up to this many values NumPy's sums take next to no time, and a first fit is spared compiling the kernels."""


class Features(Protocol):
    """The values of each term: a matrix of terms by observations, or separate arrays that NumPy can stack into one."""

    def __array__(self) -> Array: ...

    def take(self, indices: Any, /, *, axis: int) -> Array:
        """A matrix of the observations at these indices."""


class Block(NamedTuple):
    """Some complete rows, in the user's units. An intercept is the first of the features."""

    features: Features
    y: Array
    w: Array
    position: Array
    """Each row's position in the whole input. Random choices hash it, so they do not depend on the shards."""
    dropped: int = 0
    cluster: Array | None = None
    """If errors are clustered, a hash of each row's cluster, with one array row for each cluster column."""
    scale_factors: Array | None = None
    """If the rows are read for a fitted panel in which some levels have their own scale, each row's factor."""
    observations: Array | None = None
    """If the rows are a panel's and are demeaned, how many observations each is. Its weight no longer shows that."""

    @property
    def xt(self) -> Array:
        """The features as a matrix. In a pass this may take a copy, which a job's kernels can do without."""
        return np.asarray(self.features)

    def is_small(self, p: int) -> bool:
        """Whether a job should take its sums by plain NumPy, given the number of terms."""
        return len(self.y) * p <= MOST_VALUES_BY_NUMPY

    def take(self, rows: Array) -> "Block":
        """A copy of the rows at these indices."""
        cluster = None if self.cluster is None else self.cluster[:, rows]
        scale_factors = None if self.scale_factors is None else self.scale_factors[rows]
        observations = None if self.observations is None else self.observations[rows]
        features = self.features.take(rows, axis=1)
        return Block(features, self.y[rows], self.w[rows], self.position[rows], 0, cluster, scale_factors, observations)
