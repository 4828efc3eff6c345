"""The sums over all rows behind the MM estimate's Newton step and its errors. docs/inference.md has the formulas."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array, dense
from lqs_scale.engine.whitening import Basis
from lqs_scale.inference.bisquare import BEND, LOSS, PSI, PULL, PULL_V, RHO, SLOPE, WEIGHT, U, influences, tuning
from lqs_scale.inference.guard import core_sums
from lqs_scale.kernels.jit import kernel

_ROWS_AT_ONCE = 4000
"""The temporary arrays of so many rows stay in the cache, which halves the time of the sums."""
_WELL_CONDITIONED = 1e8
"""Up to this trace of its inverse, a correlation matrix determines every direction."""
_MOST_LEVERAGE = 0.99
"""Above this a row is fitted by a coefficient of its own, and its residual says nothing of its noise."""
_RARE, _UNUSUAL = 0.05, 10
"""A row is of a rare kind if its leverage is above this, as in a level of under 20 rows, and so many times the mean."""


class Point(NamedTuple):
    """An S fit and the MM fit that rests on its scale, in a basis."""

    s_fit: Array
    s_scale: float
    mm_fit: Array
    efficiency: float
    guard_scale: float | None = None
    """If the guard acts, the scale that the MM fit uses instead."""
    crossed: bool = False
    """Whether the guard found a second plane that crosses the fit."""

    @property
    def c(self) -> float:
        return tuning(self.efficiency)[0]

    @property
    def scale(self) -> float:
        return self.guard_scale or self.s_scale


class Leverage(NamedTuple):
    root: Array
    """R with RᵀR the inverse of the robustly weighted cross-products."""
    typical: float
    """The root mean square of ψ."""


@dataclass(frozen=True)
class SandwichJob:
    basis: Basis
    point: Point
    relative: bool
    """Whether a weight scales one row's influence, rather than repeats the row."""
    leverage: Leverage | None = None

    def terms(self, block: Block) -> tuple[Array, Array]:
        """The features in the basis, and the table of `influences`."""
        (xt, y), point = self.basis.rows(block.xt, block.y), self.point
        return xt, influences(xt, y, point.mm_fit, point.scale, point.c, point.s_fit, point.s_scale)

    def corrected(self, block: Block, xt: Array, terms: Array) -> Array:
        """ψ, enlarged by as much as the fit has shrunk each residual (the correction known as HC2)."""
        if self.leverage is None:
            return terms[PSI]
        h = terms[WEIGHT] * ((self.leverage.root @ xt) ** 2).sum(axis=0)
        return _enlarged(terms[PSI], h * block.w if self.relative else h, self.leverage.typical)

    def visit(self, block: Block, tally: Tally) -> None:
        # The correction compares each row's leverage with the mean of all rows.
        for piece in [block] if self.leverage else block.pieces(_ROWS_AT_ONCE):
            self._add(piece, tally)

    def _add(self, block: Block, tally: Tally) -> None:
        (xt, terms), w, y = self.terms(block), dense(block.w), (block.y - self.basis.y_centre) / self.basis.scale
        factors, totals = _weighed(terms, self.corrected(block, xt, terms), w, w * w if self.relative else w, y)
        sums = {
            "curvature": (xt * factors[4]) @ xt.T,
            "meat": (scaled := xt * factors[5]) @ scaled.T,
            "vectors": factors[:4] @ xt.T,
            "scale": totals[:4],
            "fit": totals[4:],
        }
        tally.absorb(Tally(sums | ({"core": core_sums(terms[U], w)} if self.point.guard_scale else {})))

    def leverage_of(self, block: Block) -> Leverage:
        (xt, terms), w = self.terms(block), block.w
        root = inverse_root((xt * (w * terms[WEIGHT])) @ xt.T)[0]
        return Leverage(root.T, math.sqrt(w @ terms[PSI] ** 2 / (w @ (terms[WEIGHT] > 0))))


@kernel
def _enlarged(psi: Array, h: Array, typical: float) -> Array:
    out, total = np.empty(len(h)), 0.0
    for i in range(len(h)):
        total += h[i]
    for i in range(len(h)):
        out[i] = psi[i] / math.sqrt(1 - h[i]) if h[i] < _MOST_LEVERAGE else typical
        # The few rows of a rare level cannot tell their own variance, so they borrow from the rest.
        if max(_RARE, _UNUSUAL * total / len(h)) < h[i] < _MOST_LEVERAGE:
            out[i] = math.copysign(math.sqrt((out[i] ** 2 + typical**2) / 2), out[i])
    return out


@kernel
def _weighed(terms: Array, psi: Array, w: Array, twice: Array, y: Array) -> tuple[Array, Array]:
    """Each row's factor in the four sums of x and the two of xxᵀ; and the sums that hold no x."""
    factors, totals = np.empty((6, len(w))), np.zeros(9)
    for i in range(len(w)):
        weight, excess, own = w[i] * terms[WEIGHT, i], terms[RHO, i] - 0.5, w[i] * terms[PSI, i]
        u, response = (terms[U, i], y[i]) if weight > 0 else (0.0, 0.0)
        factors[0, i], factors[1, i], factors[2, i] = own, w[i] * terms[SLOPE, i] * u, w[i] * terms[PULL, i]
        factors[3, i], factors[4, i] = twice[i] * psi[i] * excess, w[i] * terms[SLOPE, i]
        factors[5, i] = psi[i] * math.sqrt(twice[i])
        totals[0] += w[i] * terms[RHO, i]
        totals[1] += w[i] * terms[PULL_V, i]
        totals[2] += w[i] * terms[BEND, i]
        totals[3] += twice[i] * excess * excess
        totals[4] += weight
        totals[5] += weight * response
        totals[6] += weight * response * response
        totals[7] += own * u
        totals[8] += w[i] * terms[LOSS, i]
    return factors, totals


def inverse_root(gram: Array) -> tuple[Array, Array]:
    """R with RRᵀ the inverse of cross-products on the directions that they determine; and the other directions."""
    lengths = np.sqrt(np.maximum(np.abs(gram.diagonal()), 1e-8))
    scaled = gram / lengths / lengths[:, None]
    factor, failed = dpotrf(scaled)
    if not failed and np.vdot(root := dtrtri(factor)[0], root) < _WELL_CONDITIONED:
        return root / lengths[:, None], root[:, :0]
    values, vectors = np.linalg.eigh(scaled)
    known, vectors = values > 1e-12 * max(values[-1], 1), vectors / lengths[:, None]
    return vectors[:, known] / np.sqrt(values[known]), vectors[:, ~known] / np.linalg.norm(vectors[:, ~known], axis=0)


def determined(matrix: Array, loose: Array) -> Array:
    """Which of the user's coefficients no loose direction moves, given the basis's matrix."""
    if not loose.size:
        return np.ones(len(matrix), bool)
    return np.linalg.norm(matrix @ loose, axis=1) <= 1e-6 * np.linalg.norm(matrix, axis=1)


class Bread(NamedTuple):
    """A row's influence on the MM fit is z = matrix·ψx − through_scale·(ρ − ½)."""

    matrix: Array
    through_scale: Array
    loose: Array

    @staticmethod
    def of(point: Point, tally: Tally) -> "Bread":
        root, loose = inverse_root(tally.sums["curvature"])
        # With no S residual between 0 and the loss's reach, the scale's influence is unknown, and so are the errors.
        matrix, slope = point.scale * root @ root.T, tally.sums["scale"][1] or np.nan
        return Bread(matrix, matrix @ tally.sums["vectors"][1] / slope * (point.guard_scale is None), loose)

    def covariance(self, tally: Tally) -> Array:
        (big, a, _), sums = self, tally.sums
        cross = (big @ sums["vectors"][3] - (sums["scale"][3] - len(a) / 2) / 2 * a)[:, None] * a
        covariance = big @ sums["meat"] @ big - cross - cross.T
        if not dpotrf(covariance)[1]:
            return covariance
        values, vectors = np.linalg.eigh(covariance)
        # With very few rows the last term can leave a direction with a negative variance.
        return (vectors * np.abs(values)) @ vectors.T


@dataclass(frozen=True)
class ClusterSumsJob:
    """Each cluster's influence. Clusters beyond the number of slots share one, which is a valid, coarser clustering."""

    rows: SandwichJob
    bread: Bread
    keys: Array | None
    """Of all clusters, sorted; None if there are too many."""
    slots: int

    def visit(self, block: Block, tally: Tally) -> None:
        assert block.cluster is not None
        (xt, terms), bread = self.rows.terms(block), self.bread
        z = bread.matrix @ (xt * self.rows.corrected(block, xt, terms)) - np.outer(
            bread.through_scale, terms[RHO] - 0.5
        )
        z *= block.w
        slot = block.cluster % np.uint64(self.slots) if self.keys is None else np.searchsorted(self.keys, block.cluster)
        for total, values in zip(tally.sums.setdefault("z", np.zeros((len(z), self.slots))), z, strict=True):
            np.add.at(total, slot.astype(np.intp), values)
