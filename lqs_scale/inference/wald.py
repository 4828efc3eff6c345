"""Wald's test of linear equations in the coefficients, with a p-value that allows for an unsteady covariance."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, fdtri

from lqs_scale.core.errors import listing
from lqs_scale.core.problem import Array
from lqs_scale.model.inference import Errors, WaldTest

_LEAST_CONTRAST_VARIANCE = 1e-10
"""An eigenvalue of the equations' correlations below this is a contrast whose variance has no estimate."""
_LEVEL = 0.05
_MOST_PLAIN_SIZE = 0.065
"""The usual F test is kept if, at the 5% level, it is expected to reject no more of true hypotheses."""
_MOST_PLAIN_SIZE_OF_A_JACKKNIFE = 0.08
"""Its variance errs upwards, which takes off the difference."""
_MOST_CORRECTED_SIZE = 0.15
"""Where it would reject more than this, the correction is not to be trusted either."""


class Equalities(NamedTuple):
    """matrix·β = values, with independent rows, on all terms of the design."""

    matrix: Array
    values: Array

    @staticmethod
    def of_zeros(places: list[int], p: int) -> "Equalities":
        """The hypothesis that the terms at these places are 0."""
        return Equalities(np.eye(p)[places], np.zeros(len(places)))

    @property
    def places(self) -> list[int]:
        """The places of the terms that are involved."""
        return np.flatnonzero(self.matrix.any(axis=0)).tolist()

    def covariance(self, errors: Errors) -> Array:
        """The covariance of the left sides. Every term that is involved must have an error."""
        if errors.covariance_root is not None:
            root = self.matrix @ np.array(errors.covariance_root)
            return root @ root.T
        involved = self.matrix[:, self.places]
        return involved @ np.array([[errors.covariance[i][j] for j in self.places] for i in self.places]) @ involved.T


def joint_freedom(term_dfs: Array | list[float]) -> float:
    """The degrees of freedom of several terms together, as the harmonic mean of their own."""
    return float(1 / np.mean(1 / np.asarray(term_dfs)))


def wald_test(equalities: Equalities, beta: Array, errors: Errors, names: list[str], effective: float) -> WaldTest:
    """`names` are those of all terms, and `effective` the degrees of freedom η of the equations' covariance.

    Then F·(η − k + 1)/η has about the distribution F(k, η − k + 1), as Hotelling's T² does (Pustejovsky and Tipton,
    2018). One equation gets the same Student's t as a coefficient does.
    """
    k = len(equalities.values)
    involved = [names[j] for j in equalities.places]

    def withheld(reason: str) -> WaldTest:
        return WaldTest(f=None, terms=k, p_value=None, coefficients=involved, reason=reason)

    if lacking := [names[j] for j in equalities.places if errors.standard_errors[j] is None]:
        why = (errors.withheld or {}).get(lacking[0], "it is aliased or undetermined")
        return withheld(f"{listing(lacking[:1])} has no error, because {why}")
    units = "clusters" if errors.clusters else "periods" if errors.serial else "rows"
    if errors.draws:
        units += " or draws"
    too_few = f"too few {units} decide these {k} terms to estimate their joint variance"
    f = _f_statistic(equalities.matrix @ beta - equalities.values, equalities.covariance(errors))
    if f is None:
        return withheld(too_few)

    df = errors.freedom_of(equalities.places)
    shrinkage = 1.0
    if k > 1:
        df = errors.degrees_of_freedom
        plain_size = _size_of_plain_test(k, df, effective)
        if plain_size > _MOST_CORRECTED_SIZE:
            return withheld(too_few)
        is_jackknife = errors.errors == "clustered" and errors.small_sample
        most_plain_size = _MOST_PLAIN_SIZE_OF_A_JACKKNIFE if is_jackknife else _MOST_PLAIN_SIZE
        # A two-way covariance is a difference, and less steady than its degrees of freedom say.
        if plain_size > most_plain_size or len(errors.cluster_counts or ()) > 1:
            df = effective - k + 1
            shrinkage = df / effective
    return WaldTest(
        f=f,
        terms=k,
        p_value=float(fdtrc(k, df, shrinkage * f)),
        degrees_of_freedom=float(df),
        effective_freedom=float(effective),
        coefficients=involved,
    )


def _f_statistic(misses: Array, covariance: Array) -> float | None:
    """dᵀV⁻¹d/k, or None if V has no inverse, as with fewer clusters than equations."""
    if not (covariance.diagonal() > 0).all():
        return None
    sizes = np.sqrt(covariance.diagonal())
    variances, contrasts = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    if variances[0] <= _LEAST_CONTRAST_VARIANCE:
        return None
    f = float(np.mean((misses / sizes @ contrasts) ** 2 / variances))
    return min(f, np.finfo(float).max.item())


def _size_of_plain_test(k: int, df: float, effective: float) -> float:
    """How often F would pass the 5% point of F(k, freedom), if it has Hotelling's distribution."""
    left = effective - k + 1
    if left <= 0:
        return 1.0
    return float(fdtrc(k, left, fdtri(k, df, 1 - _LEVEL) * left / effective))
