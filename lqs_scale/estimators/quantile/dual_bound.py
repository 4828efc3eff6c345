"""A lower bound on the check loss, from duals that rounding has left slightly infeasible.

Duals d from τ − 1 to τ with Σ w·d·x = 0 prove that no fit has a loss below Σ w·d·r, for the residuals r of any fit.
Computed duals miss that sum by some e, and one huge row can hide a large miss in its rounding. So the bound is that of
other duals, which are feasible exactly. With G = Σ w·xxᵀ/‖x‖, the duals

    d′ = d − xᵀG⁻¹e/‖x‖

have Σ w·d′·x = 0, and lie within δ = ‖e‖/λ of d, where λ is the least eigenvalue of G. With m = min(τ, 1 − τ), the
duals d′·m/(m + δ) are then inside their limits too. Their value is at least (1 − δ/m)·Σ w·d·r − δ·Σ w·|r|. Each of
e, λ and r is taken to be as far off as rounding can have put it.
"""

import sys
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.numerics.whitening import LARGEST_FEATURE

_EPSILON = sys.float_info.epsilon
_ROUNDING_OF_A_SUM = 64 * _EPSILON


class DualBound(NamedTuple):
    """No fit has a loss below `value`."""

    value: float = 0.0
    margin: float = 0.0
    """What was taken off the value to allow for rounding."""

    def times(self, factor: float) -> "DualBound":
        """The same bound in other units."""
        return DualBound(self.value * factor, self.margin * factor)

    def less(self, doubt: float) -> "DualBound":
        """The bound with so much more taken off, but never below 0."""
        taken = doubt if doubt < self.value else self.value
        return DualBound(self.value - taken, self.margin + taken)


def dual_bound(sample: Sample, gamma: Array, duals: Array, tau: float, rounding: float) -> DualBound:
    """The bound that the duals of this fit prove, or 0. Each row may be off by the share `rounding` of its length."""
    lengths = _lengths(sample)
    if not (lengths.max() < LARGEST_FEATURE and np.isfinite(duals).all()):
        return DualBound()
    weighted_duals = sample.w * np.clip(duals, tau - 1, tau)
    # NumPy adds along a row in pairs, so its rounding hardly grows with the number of terms.
    imbalance = np.linalg.norm((sample.xt * weighted_duals).sum(axis=1))
    imbalance += (rounding + _ROUNDING_OF_A_SUM) * np.abs(weighted_duals) @ lengths
    gram = (sample.xt * (sample.w / lengths)) @ sample.xt.T
    least_eigenvalue = np.linalg.eigvalsh(gram)[0] - sample.n * _EPSILON * gram.trace()
    if least_eigenvalue <= 0:
        return DualBound()
    change = imbalance / least_eigenvalue
    residuals = sample.y - gamma @ sample.xt
    computed = max(float(weighted_duals @ residuals), 0.0)
    of_the_duals = change * (sample.w @ np.abs(residuals) + computed / min(tau, 1 - tau))
    return DualBound(computed).less(float(of_the_duals) + rounding_of_residuals(sample, gamma, rounding))


def rounding_of_residuals(sample: Sample, gamma: Array, rounding: float) -> float:
    """The most that rounding moves Σ w·|r|, where large terms of this fit cancel."""
    return float((rounding + 2 * _EPSILON) * np.linalg.norm(gamma) * (sample.w @ _lengths(sample)))


def _lengths(sample: Sample) -> Array:
    """A whitened row that stands for a sum of others is short, but has the rounding of their usual length."""
    return np.maximum(np.sqrt(squared_lengths(sample.xt)), 1)
