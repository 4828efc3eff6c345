"""The exact optimum of rows in memory, and its proof.

An optimum passes through p rows, the basis. Give each other row the dual d = τ if it lies above the fit and τ − 1 if
below, and give the basis the duals that make Σ w·d·x = 0. If those lie from τ − 1 to τ, then Σ w·d·y is a lower bound
that the fit reaches. If one does not, its row is let go, and the fit moves until the loss stops falling, across as many
rows as that takes (Barrodale and Roberts, 1973).
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqp3

from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.quantile.interior import near_optimum
from lqs_scale.numerics.spread import squared_lengths

_ROUNDING = 64 * sys.float_info.epsilon
_LEAST_PIVOT = 1e-9
"""A row that a step moves by less, for its length and the step's, is parallel to the step."""
_MOST_IMBALANCE = 1e-10
"""By this share of the sizes of its terms, Σ w·d·x may miss 0."""
_MOST_STEPS_PER_TERM = 200


class Goal(NamedTuple):
    """What is minimised."""

    tau: float
    tie_break: Array
    """Of several optima, the one with the least product with this is returned, by whichever way it is found."""


class Vertex(NamedTuple):
    """A fit through p rows."""

    gamma: Array
    bound: float
    """The value of a feasible dual: no fit has a lower loss. It is 0 if none was found."""


def exact_optimum(problem: Problem, goal: Goal) -> Vertex:
    """The interior point method comes near, and simplex steps finish."""
    simplex = _Simplex(problem, goal, near_optimum(problem, goal.tau))
    for _ in range(_MOST_STEPS_PER_TERM * problem.p):
        if problem.stop[0] or not simplex.step():
            break
    return simplex.vertex()


class _Simplex:
    """Ties could make it go round in circles. So each response has a second part, too small to count, that breaks them.

    `residuals` and `nudges` are what the fit leaves of the two parts.
    """

    def __init__(self, problem: Problem, goal: Goal, start: Array) -> None:
        self._problem = problem
        self._goal = goal
        self._lengths = np.sqrt(squared_lengths(problem.xt))
        self._sizes = np.abs(problem.xt) @ problem.w
        self.basis = _nearest_independent(problem.xt, self._lengths, problem.y - start @ problem.xt)
        gamma = self._through_basis(problem.y)
        self._zero_up_to = _ROUNDING * self._lengths * (1 + np.linalg.norm(gamma))
        self.residuals = problem.y - gamma @ problem.xt
        second_part = np.random.default_rng(0).random(problem.n)
        self.nudges = second_part - self._through_basis(second_part) @ problem.xt
        self._settle()

    def _through_basis(self, values: Array) -> Array:
        return np.linalg.solve(self._problem.xt[:, self.basis].T, values[self.basis])

    def _settle(self) -> None:
        """Find each row's side, and the duals."""
        xt = self._problem.xt
        w = self._problem.w
        self.residuals[self.basis] = 0.0
        is_tied = np.abs(self.residuals) <= self._zero_up_to
        self.residuals[is_tied] = 0.0
        self._is_below = np.where(is_tied, self.nudges, self.residuals) < 0
        self._inverse = np.linalg.inv(xt[:, self.basis])
        self.duals = self._goal.tau - self._is_below
        self.duals[self.basis] = 0.0
        self.duals[self.basis] = -(self._inverse @ (xt @ (w * self.duals))) / w[self.basis]

    def step(self) -> bool:
        """Exchange one row of the basis. False if no exchange gains."""
        edge = self._best_edge()
        if edge is None:
            return False
        place, direction, descent = edge
        moves = direction @ self._problem.xt
        is_nearing = np.where(self._is_below, -moves, moves) > _LEAST_PIVOT * self._lengths
        is_nearing[self.basis] = False
        row = self._last_crossed(np.flatnonzero(is_nearing), moves, descent)
        if row is None:
            return False
        self.residuals -= self.residuals[row] / moves[row] * moves
        self.nudges -= self.nudges[row] / moves[row] * moves
        self.basis[place] = row
        self._settle()
        return True

    def _best_edge(self) -> tuple[int, Array, float] | None:
        """The place in the basis to let go, the fit's direction, of length 1, and the rate at which the loss falls."""
        tau = self._goal.tau
        w = self._problem.w[self.basis]
        duals = self.duals[self.basis]
        # The fit may sink below a row whose dual is too high, and rise above one whose dual is too low.
        is_high = duals - tau > tau - 1 - duals
        lengths = np.linalg.norm(self._inverse, axis=1)
        directions = self._inverse * (np.where(is_high, -1, 1) / lengths)[:, None]
        descents = w * np.where(is_high, duals - tau, tau - 1 - duals) / lengths
        doubts = _ROUNDING * (np.abs(directions) @ self._sizes)
        place = int(np.argmax(descents - doubts))
        if descents[place] > doubts[place]:
            return place, directions[place], descents[place] - doubts[place]
        tie_break = self._goal.tie_break
        gains = np.where(descents >= -doubts, -(directions @ tie_break), 0.0)
        place = int(np.argmax(gains))
        return (place, directions[place], 0.0) if gains[place] > _LEAST_PIVOT * np.linalg.norm(tie_break) else None

    def _last_crossed(self, nearing: Array, moves: Array, descent: float) -> int | None:
        """Each row that the fit crosses takes w·|move| off the descent. This one takes the last of it."""
        own_moves = moves[nearing]
        times = self.residuals[nearing] / own_moves
        # Tied rows are crossed before any other, in the order of their nudges.
        is_tied = times == 0
        times[is_tied] = -1 / np.maximum(self.nudges[nearing[is_tied]] / own_moves[is_tied], 1e-300)
        count = 64
        while len(nearing):
            first = _least(times, count)
            taken = np.cumsum(self._problem.w[nearing[first]] * np.abs(own_moves[first]))
            if taken[-1] >= descent or count >= len(nearing):
                return int(nearing[first[min(int(np.searchsorted(taken, descent)), len(first) - 1)]])
            count *= 16
        return None

    def vertex(self) -> Vertex:
        """The fit and the bound, both worked out afresh from the rows."""
        problem = self._problem
        tau = self._goal.tau
        gamma = self._through_basis(problem.y)
        weighted_duals = problem.w * np.clip(self.duals, tau - 1, tau)
        is_balanced = np.abs(problem.xt @ weighted_duals).max() <= _MOST_IMBALANCE * self._sizes.max()
        # As Σ w·d·x is 0, the residuals give the same value as the responses, with less rounding.
        bound = float(weighted_duals @ (problem.y - gamma @ problem.xt))
        return Vertex(gamma, max(bound, 0.0) if is_balanced else 0.0)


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
