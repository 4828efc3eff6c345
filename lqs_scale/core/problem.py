"""Rows as arrays, and the trimmed problem on them. These are named tuples, which compiled kernels take as they are.

Features are stored one per array row (`xt` is p × n), which lets loops over data rows vectorise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

WEIGHT_UNIT = 2.0**-20
"""Weights are rounded up to multiples of this, so that their sums do not depend on the order."""
_NEVER_SET = np.zeros(1, np.uint8)


def dense(values: Any) -> Array:
    """The one array type that the kernels are compiled for."""
    array = np.asarray(values, np.float64)
    return array if array.flags.carray else array.copy()


class Constraints(NamedTuple):
    """Side constraints: aβ ≤ b, and ‖ball·β + shift‖ ≤ l1 and ≤ l2 in those two norms."""

    a: Array
    b: Array
    ball: Array
    shift: Array
    l1: float = np.inf
    l2: float = np.inf

    @staticmethod
    def none(p: int) -> "Constraints":
        """No constraint on p coefficients."""
        return Constraints(np.zeros((0, p)), np.zeros(0), np.zeros((0, p)), np.zeros(0))

    @property
    def active(self) -> bool:
        """Whether there is any constraint."""
        return len(self.b) + len(self.shift) > 0

    def substitute(self, offset: Array, matrix: Array) -> "Constraints":
        """The same constraints on γ, where β = offset + matrix·γ. Rows of `a` get length one."""
        a = self.a @ matrix
        lengths = np.linalg.norm(a, axis=1)
        return self._replace(
            a=dense(a / lengths[:, None]),
            b=dense((self.b - self.a @ offset) / lengths),
            ball=dense(self.ball @ matrix),
            shift=dense(self.shift + self.ball @ offset),
        )


class Sample(NamedTuple):
    """Weighted rows in memory. They know no criterion."""

    xt: Array
    y: Array
    w: Array
    stop: Array = _NEVER_SET
    """One byte, which another thread sets when long kernels should return what they have."""

    @staticmethod
    def of(xt: Any, y: Any, w: Any = None, stop: Array = _NEVER_SET) -> "Sample":
        """The rows with their arrays in the form that kernels take. Without `w`, every row weighs 1."""
        xt = dense(xt)
        return Sample(xt, dense(y), np.ones(xt.shape[1]) if w is None else dense(w), stop)

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.xt.shape[1]

    @property
    def p(self) -> int:
        """The number of coefficients."""
        return self.xt.shape[0]

    @property
    def total(self) -> float:
        """The weight of all rows."""
        return float(self.w.sum())

    def residuals(self, beta: Array) -> Array:
        """y − xᵀβ for each row."""
        return self.y - predict(self.xt, beta)

    def take(self, rows: Array) -> "Sample":
        """A copy of the rows at these places."""
        return Sample.of(self.xt.take(rows, axis=1), self.y[rows], self.w[rows], self.stop)

    def divided(self, factors: Array | float) -> "Sample":
        """Each row's features and response over its factor, which gives it the precision 1/factor²."""
        return Sample.of(self.xt / factors, self.y / factors, self.w, self.stop)

    def thinned(self, most: int) -> "Sample":
        """Evenly spaced rows, and at most so many of them."""
        some = spaced(self.n, most)
        return Sample.of(self.xt[:, some], self.y[some], self.w[some], self.stop)

    def at_rank(self, q: float, constraints: Constraints | None = None) -> "Problem":
        """The problem of covering the weight q of these rows."""
        constraints = Constraints.none(self.p) if constraints is None else constraints
        return Problem(self.xt, self.y, self.w, float(q), constraints, self.stop)


class Problem(NamedTuple):
    """The problem of LQS and LTS: fit closely some rows that weigh at least q, within the constraints.

    It repeats the fields of a `Sample`, since a kernel reads them fastest from a flat tuple.
    """

    xt: Array
    y: Array
    w: Array
    q: float
    constraints: Constraints
    stop: Array = _NEVER_SET

    @staticmethod
    def of(
        xt: Any, y: Any, q: float, w: Any = None, constraints: Constraints | None = None, stop: Array = _NEVER_SET
    ) -> "Problem":
        """The problem with its arrays in the form that kernels take. Without `w`, every row weighs 1."""
        return Sample.of(xt, y, w, stop).at_rank(q, constraints)

    @property
    def sample(self) -> Sample:
        """The rows alone."""
        return Sample(self.xt, self.y, self.w, self.stop)

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.xt.shape[1]

    @property
    def p(self) -> int:
        """The number of coefficients."""
        return self.xt.shape[0]

    @property
    def total(self) -> float:
        """The weight of all rows."""
        return float(self.w.sum())

    @property
    def weight_unit(self) -> float:
        """A step of which every sum of weights is a multiple."""
        return 1.0 if (self.w % 1 == 0).all() else WEIGHT_UNIT

    def residuals(self, beta: Array) -> Array:
        """y − xᵀβ for each row."""
        return self.y - predict(self.xt, beta)

    def objective(self, beta: Array) -> float:
        """The q-th smallest absolute residual."""
        return order_statistic(np.abs(self.residuals(beta)), self.w, self.q)

    def repeated(self) -> "Problem":
        """The same problem with whole weights spelt out as repeated rows."""
        copies = self.w.astype(int)
        return Problem.of(self.xt.repeat(copies, axis=1), self.y.repeat(copies), self.q, None, self.constraints)

    def take(self, rows: Array, q: float | None = None) -> "Problem":
        """A subset of the rows; by default q keeps its share of the weight."""
        taken = self.sample.take(rows)
        q = self.q * taken.total / self.total if q is None else q
        return taken.at_rank(min(q, taken.total), self.constraints)


def default_q(n: float, p: int) -> int:
    """⌊(n + p + 1)/2⌋, which gives a trimmed fit its highest breakdown point (Rousseeuw and Leroy, 1987)."""
    return math.floor((n + p + 1) / 2)


def spaced(n: int, most: int) -> slice:
    """Evenly spaced places among n, and at most so many of them."""
    return slice(0, n, 1 + n // most)


def predict(xt: Array, beta: Array) -> Array:
    """xᵀβ for each row."""
    return np.einsum("j,ji->i", beta, xt)


def order_statistic(values: Array, weights: Array, q: float) -> float:
    """The least value v such that the values up to v weigh at least q."""
    if weights.min() == weights.max():
        rank = min(max(int(np.ceil(q / weights[0])), 1), len(values)) - 1
        return float(np.partition(values, rank)[rank])
    order = np.argsort(values)
    position = int(np.searchsorted(np.cumsum(weights[order]), q))
    return float(values[order[min(position, len(values) - 1)]])
