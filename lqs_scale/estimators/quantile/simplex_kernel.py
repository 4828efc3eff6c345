"""The simplex method's steps, from one fit through p rows to a better one (Barrodale and Roberts, 1973)."""

import math
import sys
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.dense import assign, dot, select, subtract_multiple
from lqs_scale.kernels.jit import inlined, kernel

ROUNDING = 64 * sys.float_info.epsilon
_LEAST_PIVOT = 1e-9
"""A row that a step moves by less, for its length and the step's, is parallel to the step."""


class Simplex(NamedTuple):
    """The rows, and the fit that the steps change in place.

    Ties could make the steps go round in circles. So each response has a second part, too small to count, that breaks
    them. `residuals` and `perturbations` are what the fit leaves of the two parts.
    """

    xt: Array
    w: Array
    tau: float
    tie_break: Array
    """It has length 1."""
    lengths: Array
    """‖x‖ for each row."""
    sizes: Array
    """Σ w·|x| for each term."""
    zero_up_to: float
    """A residual up to this many times its row's length is 0."""
    basis: Array
    """The rows that the fit passes through."""
    residuals: Array
    perturbations: Array
    duals: Array


@kernel
def descend(fit: Simplex, most_steps: int, stop: Array) -> None:
    """Exchange rows of the basis until no exchange gains. The duals are then those of the last basis."""
    p, n = fit.xt.shape
    direction = np.empty(p)
    moves = np.empty(n)
    scratch = np.empty((4, n))
    for steps in range(most_steps + 1):
        edges = _edges(fit)
        _find_duals(fit, edges, scratch[0])
        place, descent = _best_edge(fit, edges, direction)
        if place < 0 or steps == most_steps or stop[0]:
            return
        moves[:] = 0.0
        for j in range(p):
            subtract_multiple(moves, -direction[j], fit.xt[j])
        row = _last_crossed(fit, moves, descent, scratch)
        if row < 0:
            return
        subtract_multiple(fit.residuals, fit.residuals[row] / moves[row], moves)
        subtract_multiple(fit.perturbations, fit.perturbations[row] / moves[row], moves)
        fit.basis[place] = row


@kernel
def descend_under_each(fit: Simplex, weights: Array, most_steps: int, stop: Array, bases: Array) -> None:
    """For each array row of weights, descend from this fit, and write the last basis into that row of `bases`."""
    basis = fit.basis.copy()
    residuals = fit.residuals.copy()
    perturbations = fit.perturbations.copy()
    for k in range(len(weights)):
        assign(fit.w, weights[k])
        assign(fit.residuals, residuals)
        assign(fit.perturbations, perturbations)
        for place in range(len(basis)):
            fit.basis[place] = basis[place]
        descend(fit, most_steps, stop)
        for place in range(len(basis)):
            bases[k, place] = fit.basis[place]


@inlined
def _edges(fit: Simplex) -> Array:
    """Row k is the change of the coefficients that lifts the fit by 1 at the k-th basic row, and at no other."""
    p = len(fit.basis)
    features = np.empty((p, p))
    for k in range(p):
        for j in range(p):
            features[k, j] = fit.xt[j, fit.basis[k]]
    return np.linalg.inv(features).T


@inlined
def _find_duals(fit: Simplex, edges: Array, weighted: Array) -> None:
    """τ for a row above the fit, τ − 1 for one below, and for the basis whatever makes Σ w·d·x = 0."""
    residuals = fit.residuals
    for row in fit.basis:
        residuals[row] = 0.0
    for i in range(len(residuals)):
        residual = residuals[i]
        perturbation = fit.perturbations[i]
        is_tied = abs(residual) <= fit.zero_up_to * fit.lengths[i]
        residuals[i] = 0.0 if is_tied else residual
        is_below = (perturbation if is_tied else residual) < 0
        fit.duals[i] = fit.tau - is_below
        weighted[i] = fit.w[i] * (fit.tau - is_below)
    for row in fit.basis:
        weighted[row] = 0.0
        fit.duals[row] = 0.0
    for j in range(len(fit.xt)):
        imbalance = dot(fit.xt[j], weighted)
        for k, row in enumerate(fit.basis):
            fit.duals[row] -= edges[k, j] * imbalance / fit.w[row]


@inlined
def _best_edge(fit: Simplex, edges: Array, direction: Array) -> tuple[int, float]:
    """The place in the basis to let go, or −1 if none gains, and the rate at which the loss then falls.

    It sets the fit's direction, of length 1. Where the loss falls on no edge, a flat one may lower the tie-break.
    """
    steepest = -1
    steepest_descent = 0.0
    flat = -1
    flat_gain = _LEAST_PIVOT
    for place in range(len(edges)):
        descent = _descent_along(fit, edges, place, direction)
        doubt = 0.0
        for j in range(len(direction)):
            doubt += ROUNDING * abs(direction[j]) * fit.sizes[j]
        if descent - doubt > steepest_descent:
            steepest = place
            steepest_descent = descent - doubt
        gain = -dot(direction, fit.tie_break)
        if descent >= -doubt and gain > flat_gain:
            flat = place
            flat_gain = gain
    best = steepest if steepest >= 0 else flat
    if best >= 0:
        _descent_along(fit, edges, best, direction)
    return best, steepest_descent


@kernel
def _descent_along(fit: Simplex, edges: Array, place: int, direction: Array) -> float:
    """The fit may sink below a row whose dual is too high, and rise above one whose dual is too low."""
    row = fit.basis[place]
    too_high = fit.duals[row] - fit.tau
    too_low = fit.tau - 1 - fit.duals[row]
    squares = 0.0
    for j in range(len(direction)):
        squares += edges[place, j] * edges[place, j]
    length = math.sqrt(squares)
    sign = -1.0 if too_high > too_low else 1.0
    for j in range(len(direction)):
        direction[j] = sign * edges[place, j] / length
    return fit.w[row] * max(too_high, too_low) / length


@inlined
def _last_crossed(fit: Simplex, moves: Array, descent: float, scratch: Array) -> int:
    """The ratio test: the row at which the loss stops falling along the edge, or −1 if the fit nears none.

    Each row that the fit crosses takes w·|move| off the rate of descent.
    """
    times = scratch[0]
    weights = scratch[1]
    for i in range(len(moves)):
        move = moves[i]
        residual = fit.residuals[i]
        perturbation = fit.perturbations[i]
        approach = move if fit.duals[i] > 0 else -move
        is_nearing = approach > _LEAST_PIVOT * fit.lengths[i]
        # Tied rows are crossed before any other, in the order of their perturbations.
        time = residual / move if residual != 0 else -1 / max(perturbation / move, 1e-300)
        times[i] = time if is_nearing else np.inf
        weights[i] = fit.w[i] * approach if is_nearing else 0.0
    for row in fit.basis:
        times[row] = np.inf
        weights[row] = 0.0
    last_time = select(times, weights, descent, scratch[2], scratch[3])
    last = -1
    latest = -np.inf
    for i in range(len(times)):
        if (latest < times[i]) & (times[i] <= last_time) & (weights[i] > 0):
            last = i
            latest = times[i]
    return last
