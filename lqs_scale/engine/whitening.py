"""Working coordinates: centred, scaled and whitened, so that no kernel or solver sees the user's units."""

import sys
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtri

from lqs_scale.core.problem import Array, Problem, Side, dense

_ENOUGH = 20_000
"""Rows that estimate a centre, a spread or a covariance well enough for conditioning."""
_HUGE = 1e100
"""Squares of this size, and their sums, still fit in float64."""
_HUGE_RESPONSE = 1e120
"""Another cap than the features', or rows that are capped in both would come to lie on one plane."""


@dataclass(frozen=True)
class Basis:
    """x ↦ whiten·(x − centre) and y ↦ (y − y_centre − baseᵀ(x − centre)) / scale.

    The centres are 0 without an intercept, and `centre[0]` is 0 with one.
    """

    centre: Array
    y_centre: float
    whiten: Array
    base: Array
    scale: float

    def rows(self, xt: Array, y: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            centred = xt - self.centre[:, None]
            return _tamed(self.whiten @ centred), _tamed(
                (y - self.y_centre - self.base @ centred) / self.scale, _HUGE_RESPONSE
            )

    def _uncentre(self, beta: Array) -> Array:
        """Coefficients of centred features as those of the user's; also on each column of a matrix."""
        beta = beta.copy()
        beta[0] -= self.centre @ beta
        return beta

    @cached_property
    def matrix(self) -> Array:
        """The derivative of `to_user`."""
        return self._uncentre(self.scale * self.whiten.T)

    def to_user(self, gamma: Array) -> Array:
        beta = self._uncentre(self.base + self.scale * (gamma @ self.whiten))
        beta[0] += self.y_centre
        return beta

    def from_user(self, beta: Array) -> Array:
        centred = beta.copy()
        centred[0] += self.centre @ beta - self.y_centre
        return dense(np.linalg.solve(self.whiten.T, (centred - self.base) / self.scale))

    def side(self, side: Side) -> Side:
        return side.substitute(self.to_user(np.zeros(len(self.base))), self.matrix) if side.active else side

    def problem(self, user: Problem) -> Problem:
        return Problem.of(*self.rows(user.xt, user.y), user.q, user.w, self.side(user.side), user.stop)

    def around(self, problem: Problem, gamma: Array, floor: float) -> "Basis":
        """A basis in which the fit γ is 0, its objective is 1 and the rows it covers are white.

        `problem` is in this basis. `floor` is the smallest objective, in the user's units, that is
        not rounding: an exact fit keeps the scale of the response.
        """
        size = np.abs(problem.residuals(gamma))
        objective = problem.objective(gamma)
        covered = _thinned(np.flatnonzero(size <= objective), problem.p)
        xt, w = problem.xt.take(covered, axis=1), problem.w[covered]
        # A few covered rows of huge leverage would otherwise flatten all the others.
        lengths = np.einsum("ji,ji->i", xt, xt)
        w = w / np.maximum(1, lengths / (100 * max(float(np.median(lengths)), problem.p)))
        gram = (xt * w) @ xt.T / w.sum()
        # The covered rows need not span every direction; those they miss keep their present scale.
        values, vectors = np.linalg.eigh(gram)
        missed = vectors[:, values < 1e-10 * max(values[-1], 1)]
        factor = np.linalg.cholesky(gram + missed @ missed.T * max(values[-1], 1))
        return replace(
            self,
            whiten=np.linalg.solve(factor, self.whiten),
            base=self.base + self.scale * (gamma @ self.whiten),
            scale=self.scale * objective if self.scale * objective > floor else self.scale,
        )

    def convert(self, gamma: Array, other: "Basis") -> Array:
        """The same coefficients in another basis with the same centres."""
        beta = self.base - other.base + self.scale * (gamma @ self.whiten)
        return dense(np.linalg.solve(other.whiten.T, beta / other.scale))


def _tamed(values: Array, cap: float = _HUGE) -> Array:
    """Cap sentinels such as 1e308, whose squares would overflow."""
    if not np.vdot(values, values) <= cap * cap:
        return np.clip(np.nan_to_num(values, nan=cap), -cap, cap)
    return values


@dataclass(frozen=True)
class Dependence:
    """Term `involved[-1]` is a combination of the others: directionᵀ(x − centre) = 0 on the rows seen."""

    involved: list[int]
    direction: Array
    centre: Array
    tolerance: float


def first_basis(xt: Array, y: Array, w: Array, intercept: bool) -> Basis | Dependence:
    """A basis from medians and a covariance that far rows cannot dominate, if the terms are independent."""
    if len(some := _thinned(np.arange(len(y)), len(xt))) == len(y):
        return _whiten(xt, y, w, intercept)
    found = _whiten(xt.take(some, axis=1), y[some], w[some], intercept)
    return _whiten(xt, y, w, intercept) if isinstance(found, Dependence) else found


def _thinned(rows: Array, p: int) -> Array:
    return rows[:: max(1, len(rows) // max(_ENOUGH // 4, 40 * p))] if len(rows) > _ENOUGH // 2 else rows


def _whiten(xt: Array, y: Array, w: Array, intercept: bool) -> Basis | Dependence:
    p = len(xt)
    table = np.concatenate([xt, y[None]])
    centre = medians(table) * intercept
    centre[0] = 0
    table -= centre[:, None]
    spread = spreads(table)
    scaled = _tamed(table[:p] / spread[:p, None])
    # Shrinking whole rows bounds their influence and leaves the rank as it is.
    scaled *= np.sqrt(w / w.sum()) / np.maximum(1, np.abs(scaled).max(axis=0) / 4)
    triangle = np.zeros((p, p))
    triangle[: min(p, len(y))] = np.triu(dgeqrf(scaled.T, 64 * p, overwrite_a=True)[0][:p])
    lengths, diagonal = np.sqrt((triangle * triangle).sum(axis=0)), triangle.diagonal()
    noise = np.abs(centre[:p]) / spread[:p] * sys.float_info.epsilon
    for j in np.flatnonzero(np.abs(diagonal) <= (1e-11 + 8 * p * np.maximum.accumulate(noise)) * lengths).tolist():
        direction = np.zeros(p)
        direction[: j + 1] = np.append(-np.linalg.solve(triangle[:j, :j], triangle[:j, j]), 1)
        tolerance = float(np.abs(direction) @ (1e-11 + 8 * noise))
        if abs(triangle[j, j]) <= tolerance * lengths.max():
            # The intercept's part is what remains once the centring is undone.
            parts = np.append(direction[0] - direction @ (centre[:p] / spread[:p]), direction[1:])
            involved = [k for k in range(j) if abs(parts[k]) * lengths[k] > 1e-6 * lengths[j]]
            return Dependence([*involved, j], direction / spread[:p], centre[:p], 1e3 * tolerance)
    inverse = dtrtri(triangle * np.sign(diagonal)[:, None])[0]
    return Basis(centre[:p], float(centre[p]), inverse.T / spread[:p], np.zeros(p), spread[p])


def medians(table: Array) -> Array:
    """Of each row. On small arrays `np.median` spends ten times as long on its checks."""
    ordered, n = np.sort(table), table.shape[1]
    return (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2


def spreads(centred: Array) -> Array:
    """A positive robust scale for each row of the array, also for one that is mostly zero."""
    sizes = np.abs(centred)
    spread = medians(sizes)
    for j in np.flatnonzero(spread == 0):
        spread[j] = medians(sizes[j][None, sizes[j] > 0])[0] if sizes[j].any() else 1.0
    return spread
