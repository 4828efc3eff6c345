"""The sandwich covariance of a fit, which allows for outliers, unequal variances and an estimated scale.

After Croux, Dhaene and Hoorelbeke (2003), Robust standard errors for robust estimators. To first order the fit's error
is the sum of the rows' influences,

    z = A·ψ(u)·x − a·(ρ(v) − level),   with   A = scale·(Σ ψ′(u)·xxᵀ)⁻¹   and   a = A·Σ ψ′(u)·u·x / Σ ψ(v)·v,

where the second term passes through the scale. The covariance is Σ zzᵀ, less a term for the scale's target.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import pinvh
from scipy.linalg.lapack import dpotrf

from lqs_scale.core.problem import Array
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.sums import EquationSums
from lqs_scale.numerics.inverse import InverseRoot

_LEAST_SHARE_OF_THE_MEAT = 1e-12


@dataclass(frozen=True)
class Bread:
    """A and a, in whitened coordinates."""

    inverse_hessian: Array
    scale_influence: Array
    """0 where the scale counts as known."""
    level: float
    root: InverseRoot
    """The Hessian's inverse root, which tells which directions the rows leave undetermined."""

    @staticmethod
    def of(equations: Equations, sums: EquationSums) -> "Bread":
        """The bread of these equations, from their sums."""
        root = InverseRoot.of(sums.hessian)
        half = _apart_from_null_space(root, sums.meat)
        inverse_hessian = equations.scale * half @ half.T
        of_scale = equations.scale_equation
        if of_scale is None or not of_scale.feeds_fit:
            return Bread(inverse_hessian, np.zeros(len(inverse_hessian)), 0.0, root)
        # If no residual moves the scale's equation, the scale's influence is unknown, and so are the errors.
        slope = sums.of_scale.slope or np.nan
        return Bread(inverse_hessian, inverse_hessian @ sums.score_by_scale / slope, of_scale.level, root)

    def influences(self, scores: Array, excess: Array) -> Array:
        """The influence z of each cluster, given its summed ψ(u)·x and its summed ρ(v) − level."""
        return scores @ self.inverse_hessian - np.outer(excess, self.scale_influence)

    def covariance(self, sums: EquationSums) -> Array:
        """Σ zzᵀ, the fit's covariance if the observations are independent."""
        p = len(self.scale_influence)
        with_known_scale = self.inverse_hessian @ sums.meat @ self.inverse_hessian
        with_scale = self.inverse_hessian @ sums.of_scale.score_times_excess
        cross = np.outer(with_scale, self.scale_influence)
        # The variance of ρ(v) is taken as Σρ² − n·level². The scale's target is p·level short of n·level.
        excess_variance = sums.of_scale.excess_squared - 2 * p * self.level**2
        of_scale = excess_variance * np.outer(self.scale_influence, self.scale_influence)
        return _without_negative_variances(with_known_scale - cross - cross.T + of_scale)


def _apart_from_null_space(root: InverseRoot, meat: Array) -> Array:
    """The root of that generalised inverse under which the undetermined directions N take up all that they can.

    A level may have scores but no part in the Hessian, as when none of its rows lies near a quantile. Its own
    coefficient makes up for those scores, and any other inverse would pass them on to the other terms. So the root is
    multiplied by I − N(NᵀMN)⁺NᵀM, with M the meat.
    """
    null_space = root.null_space
    if not null_space.size:
        return root.root
    shared = null_space.T @ meat
    inverse = pinvh(shared @ null_space, atol=_LEAST_SHARE_OF_THE_MEAT * meat.trace(), rtol=0)
    return root.root - null_space @ inverse @ shared @ root.root


def _without_negative_variances(covariance: Array) -> Array:
    """With very few rows, the scale's term can leave a direction with a negative variance. Its sign is changed."""
    _, failed = dpotrf(covariance)
    if not failed:
        return covariance
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.abs(values)) @ vectors.T
