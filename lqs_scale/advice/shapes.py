"""Whether the residuals bend along a column or spread with the fit, and which transformation mends that."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.engine.whitening import Basis, first_basis
from lqs_scale.inference.bisquare import descend, tuning
from lqs_scale.inference.s_search import ROUGH
from lqs_scale.kernels.draws import uniforms

_BINS = 6
_SUSPECT, _TRIED = 20.0, 2
"""Columns are screened by a χ² of their bins' mean residuals, which chance passes once in a thousand times."""
_EVIDENCE, _GAIN = 40.0, 0.15
"""A curve must lower the robust loss by this χ², which a few stray rows at a column's end cannot, and by this share."""
_TREND, _SPREAD = 3.7, 1.5
"""The rank correlation of size and fit must be this many standard errors, and the outer thirds this far apart."""
_STEPS = 30


class Line(NamedTuple):
    """The fit under examination, in a basis where it is 0."""

    problem: Problem
    scale: float

    def loss(self, extra: list[Array]) -> float:
        """The robust loss, in units of χ², after adding these columns and fitting again."""
        xt, c = self.problem.xt, tuning(0.95)[0]
        for column in extra:
            column = column - np.linalg.lstsq(xt.T, column)[0] @ xt
            xt = np.vstack([xt, column / size]) if (size := np.sqrt(np.mean(column**2))) > 1e-9 else xt
        problem, fits = Problem.of(xt, self.problem.y, 1), np.zeros((2, len(xt)))
        # The second start lets far rows pull first, as those of a curve's ends must.
        for reach in np.geomspace(max(np.quantile(np.abs(problem.y), 0.98), self.scale) * c, c * self.scale, 4):
            descend(problem, fits[1:], 5, ROUGH, reach, self.scale)
        return float(descend(problem, fits, _STEPS, ROUGH, c * self.scale, self.scale)[0].min()) * c**2 / 3 / 0.8


def ranks(values: Array) -> Array:
    """From 0 to 1 along the last axis. Ties are broken at random, so that the rows' order cannot show through."""
    shuffle = np.argsort(uniforms(0, np.arange(values.shape[-1])))
    found = np.empty(values.shape)
    found[..., shuffle] = np.argsort(np.argsort(values[..., shuffle], kind="stable")) / values.shape[-1]
    return found


def bends(x: Array) -> list[Array]:
    """Columns that let a line bend along x."""
    low, *knots, high = np.quantile(x, [0.02, 0.15, 0.5, 0.85, 0.98])
    z = (x - knots[1]) / ((high - low) or 1)
    return [np.clip(z, -5, 5) ** 2, *(np.clip((x - knot) / ((high - low) or 1), 0, 5) for knot in knots)]


def curve(line: Line, columns: dict[str, Array]) -> tuple[str, float] | None:
    """The column along which bending the fit helps most, and the loss that is left."""
    if not columns:
        return None
    pull = np.clip(line.problem.y / line.scale, -3, 3)
    bins = (_BINS * ranks(np.array(list(columns.values())))).astype(int) + _BINS * np.arange(len(columns))[:, None]
    sums = np.bincount(bins.ravel(), np.tile(pull - pull.mean(), len(columns))).reshape(-1, _BINS)
    screened = (sums**2).sum(axis=1) * _BINS / len(pull) / max(pull.var(), 1e-300)
    suspects = [list(columns)[j] for j in np.argsort(-screened)[:_TRIED] if screened[j] > _SUSPECT]
    if not suspects:
        return None
    straight, (bent, name) = line.loss([]), min((line.loss(bends(columns[name])), name) for name in suspects)
    return (name, bent) if straight - bent > max(_EVIDENCE, _GAIN * straight) else None


def spreads(sizes: Array, fitted: Array, among: Array) -> bool:
    """Whether the residuals' sizes grow with the fit, also `among` these rows alone."""
    if among.sum() < 20 or not np.ptp(fitted):
        return False
    place, size = ranks(np.array([fitted, sizes]))
    if np.corrcoef(place, size)[0, 1] * np.sqrt(len(sizes)) < _TREND:
        return False
    apart = np.median(sizes[place >= 2 / 3]) >= _SPREAD * np.median(sizes[place < 1 / 3])
    return bool(apart and np.corrcoef(place[among], size[among])[0, 1] * np.sqrt(among.sum()) > _TREND / 2)


def log_scale(xt: Array, y: Array, intercept: bool) -> float:
    """The logarithm of the S scale near least squares: how tightly these columns can follow y."""
    basis = first_basis(xt, y, np.ones(len(y)), intercept)
    if not isinstance(basis, Basis):
        return np.inf
    problem = Problem.of(*basis.rows(xt, y), (len(y) - len(xt)) / 2)
    fits = dense([np.zeros(len(xt)), np.linalg.lstsq(problem.xt.T, problem.y)[0]])
    return float(np.log(max(descend(problem, fits, _STEPS, ROUGH, 0.0, 1.0)[0].min() * basis.scale, 1e-300)))
