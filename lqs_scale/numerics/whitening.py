"""Whitened coordinates: centred, scaled and uncorrelated, so that no kernel or solver sees the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqs_scale.core.problem import Array, Constraints, Problem, Sample, dense
from lqs_scale.numerics.spread import squared_lengths

LARGEST_FEATURE = 1e100
"""Squares of this size, and their sums, still fit in float64."""
LARGEST_RESPONSE = 1e120
"""Another cap than the features', or rows that are capped in both would come to lie on one plane."""
_THIN_FROM_ROWS = 10_000
"""With more rows, a centre, a spread or a covariance is estimated from some of them."""
_ROWS_FOR_CONDITIONING = 5000
_ROWS_PER_COEFFICIENT = 40
"""A thinned set keeps at least this many, and at least `_ROWS_FOR_CONDITIONING` in all."""
_MOST_LEVERAGE = 100
"""In whitening the covered rows, none counts for more than this many typical ones."""


@dataclass(frozen=True)
class Whitening:
    """x ↦ whiten·(x − centre) and y ↦ (y − y_centre − baseᵀ(x − centre)) / scale.

    Coefficients are called β in the user's units and γ in whitened coordinates. The centres are 0 without an
    intercept, and `centre[0]` is 0 with one.
    """

    centre: Array
    y_centre: float
    whiten: Array
    base: Array
    scale: float

    def rows(self, xt: Array, y: Array) -> tuple[Array, Array]:
        """The features and the response, whitened."""
        with np.errstate(over="ignore", invalid="ignore"):
            centred = xt - self.centre[:, None]
            features = self.whiten @ centred
            response = (y - self.y_centre - self.base @ centred) / self.scale
            return capped(features), capped(response, LARGEST_RESPONSE)

    def features(self, xt: Array) -> Array:
        """The features alone, whitened."""
        with np.errstate(over="ignore", invalid="ignore"):
            return capped(self.whiten @ (xt - self.centre[:, None]))

    def _uncentre(self, beta: Array) -> Array:
        """Coefficients of centred features as those of the user's; also on each column of a matrix."""
        beta = beta.copy()
        beta[0] -= self.centre @ beta
        return beta

    @cached_property
    def matrix(self) -> Array:
        """The derivative of `to_user`."""
        return self._uncentre(self.scale * self.whiten.T)

    @property
    def contrasts(self) -> Array:
        """`matrix` with the largest entry of each array row scaled to size 1, so that no term's units matter."""
        return self.matrix / np.abs(self.matrix).max(axis=1)[:, None]

    def to_user(self, gamma: Array) -> Array:
        """The β of this γ."""
        beta = self._uncentre(self.base + self.scale * (gamma @ self.whiten))
        beta[0] += self.y_centre
        return beta

    def from_user(self, beta: Array) -> Array:
        """The γ of this β."""
        centred = beta.copy()
        centred[0] += self.centre @ beta - self.y_centre
        return dense(np.linalg.solve(self.whiten.T, (centred - self.base) / self.scale))

    def convert(self, gamma: Array, other: "Whitening") -> Array:
        """The same coefficients under another whitening with the same centres."""
        beta = self.base - other.base + self.scale * (gamma @ self.whiten)
        return dense(np.linalg.solve(other.whiten.T, beta / other.scale))

    def constraints(self, constraints: Constraints) -> Constraints:
        """Constraints on β as constraints on γ."""
        if not constraints.active:
            return constraints
        return constraints.substitute(self.to_user(np.zeros(len(self.base))), self.matrix)

    def sample(self, user: Sample) -> Sample:
        """Rows that are in the user's units, whitened."""
        return Sample.of(*self.rows(user.xt, user.y), user.w, user.stop)

    def problem(self, user: Problem) -> Problem:
        """A problem that is in the user's units, whitened."""
        return self.sample(user.sample).at_rank(user.q, self.constraints(user.constraints))

    def around(self, problem: Problem, gamma: Array, floor: float) -> "Whitening":
        """A whitening in which the fit γ is 0, its objective is 1 and the rows it covers are white.

        `problem` is whitened by this one. `floor` is the smallest objective, in the user's units, that is
        not rounding: an exact fit keeps the scale of the response.
        """
        objective = problem.objective(gamma)
        covered = np.flatnonzero(np.abs(problem.residuals(gamma)) <= objective)
        factor = np.linalg.cholesky(_second_moments(problem, thinned(covered, problem.p)))
        return replace(
            self,
            whiten=np.linalg.solve(factor, self.whiten),
            base=self.base + self.scale * (gamma @ self.whiten),
            scale=self.scale * objective if self.scale * objective > floor else self.scale,
        )


def _second_moments(problem: Problem, rows: Array) -> Array:
    """The mean of xxᵀ over these rows, made positive definite."""
    xt = problem.xt.take(rows, axis=1)
    # A few rows of huge leverage would otherwise flatten all the others.
    lengths = squared_lengths(xt)
    typical = max(float(np.median(lengths)), problem.p)
    w = problem.w[rows] / np.maximum(1, lengths / (_MOST_LEVERAGE * typical))
    moments = (xt * w) @ xt.T / w.sum()
    # The rows need not span every direction; those they miss keep their present scale.
    values, vectors = np.linalg.eigh(moments)
    largest = max(values[-1], 1)
    missed = vectors[:, values < 1e-10 * largest]
    return moments + missed @ missed.T * largest


def capped(values: Array, cap: float = LARGEST_FEATURE) -> Array:
    """The values with placeholders such as 1e308, whose squares would overflow, brought down to the cap."""
    if np.vdot(values, values) <= cap * cap:
        return values
    return np.clip(np.nan_to_num(values, nan=cap), -cap, cap)


def thinned(rows: Array, p: int) -> Array:
    """Enough of these rows to condition p coefficients."""
    if len(rows) <= _THIN_FROM_ROWS:
        return rows
    enough = max(_ROWS_FOR_CONDITIONING, _ROWS_PER_COEFFICIENT * p)
    return rows[:: max(1, len(rows) // enough)]
