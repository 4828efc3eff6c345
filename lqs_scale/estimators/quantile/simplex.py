"""The exact optimum of rows in memory, and its proof.

An optimum passes through p rows, the basis. Give each other row the dual d = τ if it lies above the fit and τ − 1 if
below, and give the basis the duals that make Σ w·d·x = 0. If those lie from τ − 1 to τ, then Σ w·d·y is a lower bound
that the fit reaches. If one does not, its row is let go, and the fit moves until the loss stops falling, across as many
rows as that takes (Barrodale and Roberts, 1973).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqp3

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.quantile.dual_bound import DualBound, dual_bound
from lqs_scale.estimators.quantile.interior import near_optimum
from lqs_scale.estimators.quantile.simplex_kernel import ROUNDING, Simplex, descend
from lqs_scale.numerics.spread import squared_lengths

MOST_STEPS_PER_TERM = 200


class Goal(NamedTuple):
    """The quantile to fit, and the rule that picks one of several optima."""

    tau: float
    tie_break: Array
    """Of several optima, the one with the least product with this is returned, by whichever way it is found."""
    rounding: float = 0.0
    """The share of its length by which rounding may have changed a row before it came here."""

    @staticmethod
    def of(tau: float, p: int, rounding: float = 0.0) -> "Goal":
        """The factors of the tie-break have no rational ratio, so they tell apart any two optima of rounded data.

        They weigh the whitened coefficients, so the choice does not depend on the features' units and origins.
        """
        return Goal(tau, 2 ** -(np.arange(p) / p), rounding)


class Vertex(NamedTuple):
    """A fit through p rows."""

    gamma: Array
    bound: DualBound


def exact_optimum(sample: Sample, goal: Goal) -> Vertex:
    """Minimise Σ w·ρ(y − xᵀγ). The interior point method comes near, and simplex steps finish."""
    fit = first_vertex(sample, goal, near_optimum(sample, goal.tau))
    descend(fit, MOST_STEPS_PER_TERM * sample.p, sample.stop)
    # The fit and the bound are both worked out afresh from the rows.
    gamma = _through(sample.xt, fit.basis, sample.y)
    return Vertex(gamma, dual_bound(sample, gamma, fit.duals, goal.tau, goal.rounding))


def first_vertex(sample: Sample, goal: Goal, start: Array) -> Simplex:
    """A fit through p rows near the start."""
    xt = sample.xt
    lengths = np.sqrt(squared_lengths(xt))
    basis = _nearest_independent(xt, lengths, sample.y - start @ xt)
    gamma = _through(xt, basis, sample.y)
    second_part = np.random.default_rng(0).random(sample.n)
    return Simplex(
        xt=xt,
        w=sample.w,
        tau=float(goal.tau),
        tie_break=goal.tie_break / np.linalg.norm(goal.tie_break),
        lengths=lengths,
        sizes=np.abs(xt) @ sample.w,
        zero_up_to=float(ROUNDING * (1 + np.linalg.norm(gamma))),
        basis=basis,
        residuals=sample.y - gamma @ xt,
        perturbations=second_part - _through(xt, basis, second_part) @ xt,
        duals=np.empty(sample.n),
    )


def _through(xt: Array, basis: Array, values: Array) -> Array:
    """The coefficients that give these values in the rows of the basis."""
    return np.linalg.solve(xt[:, basis].T, values[basis])


def _least(values: Array, count: int) -> Array:
    """The places of so many of the least values, in rising order."""
    places = np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
    return places[np.argsort(values[places], kind="stable")]


def _nearest_independent(xt: Array, lengths: Array, residuals: Array) -> Array:
    """p independent rows near the fit. A QR factorisation with pivoting picks them, and sees nearer rows as longer."""
    p, n = xt.shape
    lengths = np.where(lengths > 0, lengths, 1e-300)
    distances = np.abs(residuals) / lengths + 1e-300
    count = 2 * p
    while True:
        near = _least(distances, count)
        preference = np.clip(distances[near[p - 1]] / distances[near], 1e-4, 1)
        packed, order, *_ = dgeqp3(xt[:, near] / lengths[near] * preference)
        chosen = order[:p] - 1
        if count >= n or (np.abs(packed.diagonal()) > 1e-6 * preference[chosen]).all():
            return near[chosen]
        count *= 8
