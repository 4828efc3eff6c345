"""A fit's covariance, and what a kind of covariance must provide. Each kind is a class in a file of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.model.inference import KindOfErrors, SerialErrors
from lqs_scale.numerics.whitening import Whitening

_LEAST_INDEPENDENT_SHARE = 1e-4
"""With less of a contrast independent of the others, a quadratic form in the covariance loses eight digits."""


class Root(NamedTuple):
    """A part of a covariance: the factor times Σ zzᵀ, with an array row z for each cluster, run of periods or draw."""

    factor: float
    influences: Array


class Covariance(NamedTuple):
    """The covariance of the terms that are not aliased."""

    kind: KindOfErrors
    """Its name in the model file."""
    whitened: Array
    """The covariance of γ. Unlike that of β, it keeps its digits however far a feature lies from 0."""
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
    serial: SerialErrors | None = None
    draws: int | None = None
    """The number of the bootstrap's replicates."""
    roots: list[Root] | None = None
    """The parts that add up to `whitened`, if its units are few. They give the covariance with another fit too."""

    def in_user_units(self, whitening: Whitening) -> Array:
        """The covariance of β."""
        matrix = whitening.matrix @ self.whitened @ whitening.matrix.T
        return (matrix + matrix.T) / 2

    def root_if_needed(self, whitening: Whitening, known: Array) -> Array | None:
        """R, with RRᵀ the covariance of the `known` terms; or None if that covariance itself keeps enough digits.

        Where a feature lies far from 0, as a timestamp does, xᵀVx is a small difference of large numbers. ‖Rᵀx‖²
        loses half as many digits.
        """
        contrasts = whitening.matrix[known].T
        axes, triangle = np.linalg.qr(contrasts)
        if (np.abs(triangle.diagonal()) >= _LEAST_INDEPENDENT_SHARE * np.linalg.norm(contrasts, axis=0)).all():
            return None
        variances, directions = np.linalg.eigh(axes.T @ self.whitened @ axes)
        return triangle.T @ (directions * np.sqrt(np.maximum(variances, 0)))


class CovarianceKind(Protocol):
    """An assumption on how the rows' scores are correlated.

    It owns its factors for small samples, its degrees of freedom and what it withholds, and decides them from the data.
    """

    def expect(self, job: EquationsJob, bread: Bread) -> None:
        """Add the jobs that `covariance` will need to the next pass, so that several fits can share it."""

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance of the fit with these sums. `undetermined` are the terms that have no error under any kind."""
