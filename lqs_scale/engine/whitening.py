"""Working coordinates: centred, scaled and whitened, so that no kernel or solver sees the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.problem import Array, Problem, Side, dense

_ENOUGH = 20_000
"""Rows that estimate a centre, a spread or a covariance well enough for conditioning."""
_LARGE_OFFSET = 1000
"""In spreads. A smaller offset is simply counted among the sizes that a solver has to handle."""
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

    @property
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
        return side.substitute(self.to_user(np.zeros(len(self.base))), self.matrix)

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
    if values.size and not (values.min() >= -cap and values.max() <= cap):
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
    some = _thinned(np.arange(len(y)), len(xt))
    found = _whiten(xt.take(some, axis=1), y[some], w[some], intercept)
    return _whiten(xt, y, w, intercept) if isinstance(found, Dependence) and len(some) < len(y) else found


def _thinned(rows: Array, p: int) -> Array:
    return rows[:: max(1, len(rows) // max(_ENOUGH // 4, 40 * p))] if len(rows) > _ENOUGH // 2 else rows


def _whiten(xt: Array, y: Array, w: Array, intercept: bool) -> Basis | Dependence:
    p = len(xt)
    table = np.vstack([xt, y])
    centre = medians(table) * intercept
    centre[0] = 0
    table -= centre[:, None]
    spread = spreads(table)
    scaled = _tamed(table[:p] / spread[:p, None])
    # Shrinking whole rows bounds their influence and leaves the rank as it is.
    scaled *= np.sqrt(w / w.sum()) / np.maximum(1, np.abs(scaled).max(axis=0) / 4)
    triangle = np.zeros((p, p))
    triangle[: min(p, len(y))] = np.linalg.qr(scaled.T, mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    noise = np.abs(centre[:p]) / spread[:p] * np.finfo(float).eps
    for j in range(p):
        if abs(triangle[j, j]) > (1e-11 + 8 * p * noise[: j + 1].max()) * lengths[j]:
            continue
        direction = np.zeros(p)
        direction[: j + 1] = np.append(-np.linalg.solve(triangle[:j, :j], triangle[:j, j]), 1)
        tolerance = float(np.abs(direction) @ (1e-11 + 8 * noise))
        if abs(triangle[j, j]) <= tolerance * lengths.max():
            # The intercept's part is what remains once the centring is undone.
            parts = np.append(direction[0] - direction @ (centre[:p] / spread[:p]), direction[1:])
            involved = [k for k in range(j) if abs(parts[k]) * lengths[k] > 1e-6 * lengths[j]]
            return Dependence([*involved, j], direction / spread[:p], centre[:p], 1e3 * tolerance)
    triangle *= np.sign(np.diag(triangle))[:, None]
    return Basis(centre[:p], float(centre[p]), np.linalg.inv(triangle).T / spread[:p], np.zeros(p), spread[p])


def medians(table: Array) -> Array:
    """Of each row. On small arrays `np.median` spends ten times as long on its checks."""
    ordered, n = np.sort(table), table.shape[1]
    return (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2


def spreads(centred: Array) -> Array:
    """A positive robust scale for each row of the array, also for one that is mostly zero."""
    sizes = np.abs(centred)
    spread = medians(sizes)
    for j in np.flatnonzero(spread == 0):
        spread[j] = np.median(sizes[j][sizes[j] > 0]) if sizes[j].any() else 1.0
    return spread


def is_exact(user: Problem, beta: Array, size: float) -> bool:
    """Whether residuals of this size are 0 but for rounding, with room for a solver's answer that was not polished."""
    return size <= rounding_level(user, beta, margin=4)


def rounding_level(user: Problem, beta: Array, margin: float = 1) -> float:
    """The size below which a residual is lost in rounding.

    Solving for β loses several bits of the terms' size, and `margin` multiplies that part. A large offset is
    taken out before any solving, so it costs only the last bit or two of the final sum.
    """
    size = np.abs(user.residuals(beta))
    covered = _thinned(np.flatnonzero(size <= user.objective(beta)), user.p)
    table, sizes = np.vstack([user.xt.take(covered, axis=1), user.y[covered]]), np.append(np.abs(beta), 1)
    middle = medians(table[:, :: 1 + len(covered) // 200])[:, None]
    whole, centred = np.sort([sizes @ np.abs(table), sizes @ np.abs(table - middle)])[:, 9 * len(covered) // 10]
    some = user.y[:: 1 + user.n // _ENOUGH]
    spread = max(centred, spreads(some[None] - medians(some[None]))[0] * bool(np.ptp(some)))
    solved = min(max(whole, spreads(some[None])[0]), _LARGE_OFFSET * spread)
    return float(np.finfo(float).eps * np.sqrt(user.p) * max(16 * margin * solved, 2 * min(margin, 2) * whole))
