"""The sums over all rows behind the MM estimate's Newton step and its errors. docs/inference.md has the formulas."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array
from lqs_scale.engine.whitening import Basis
from lqs_scale.inference.bisquare import influences, tuning
from lqs_scale.inference.guard import core_sums

_ROWS_AT_ONCE = 4000
"""The temporary arrays of so many rows stay in the cache, which halves the time of the sums."""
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


class Terms(NamedTuple):
    """Per row, in the basis: the features, the MM residual in scales, and the rows of `influences`."""

    xt: Array
    u: Array
    psi: Array
    slope: Array
    slope_u: Array
    weight: Array
    loss: Array
    rho: Array
    pull: Array
    pull_v: Array
    bend: Array


@dataclass(frozen=True)
class SandwichJob:
    basis: Basis
    point: Point
    relative: bool
    """Whether a weight scales one row's influence, rather than repeats the row."""
    leverage: Leverage | None = None

    def terms(self, block: Block) -> Terms:
        (xt, y), point, out = self.basis.rows(block.xt, block.y), self.point, np.empty((9, len(block.y)))
        u = (y - point.mm_fit @ xt) / point.scale
        influences(u, (y - point.s_fit @ xt) / point.s_scale, self.point.c, out)
        return Terms(xt, u, *out)

    def corrected(self, block: Block, terms: Terms) -> Array:
        """ψ, enlarged by as much as the fit has shrunk each residual (the correction known as HC2)."""
        if self.leverage is None:
            return terms.psi
        h = terms.weight * ((self.leverage.root @ terms.xt) ** 2).sum(axis=0) * (block.w if self.relative else 1)
        own, typical = terms.psi / np.sqrt(1 - np.minimum(h, _MOST_LEVERAGE)), self.leverage.typical
        # The few rows of a rare level cannot tell their own variance, so they borrow from the rest.
        pooled = np.where(
            h > max(_RARE, _UNUSUAL * h.mean()), np.copysign(np.hypot(own, typical) / np.sqrt(2), own), own
        )
        return np.where(h < _MOST_LEVERAGE, pooled, typical)

    def visit(self, block: Block, tally: Tally) -> None:
        # The correction compares each row's leverage with the mean of all rows.
        for piece in [block] if self.leverage else block.pieces(_ROWS_AT_ONCE):
            self._add(piece, tally)

    def _add(self, block: Block, tally: Tally) -> None:
        t, w = self.terms(block), block.w
        twice, psi, excess = w * w if self.relative else w, self.corrected(block, t), t.rho - 0.5
        weight, y = w * t.weight, np.where(t.weight > 0, block.y - self.basis.y_centre, 0) / self.basis.scale
        scaled = t.xt * (psi * np.sqrt(twice))
        sums = {
            "curvature": (t.xt * (w * t.slope)) @ t.xt.T,
            "meat": scaled @ scaled.T,
            "vectors": np.array([w * t.psi, w * t.slope_u, w * t.pull, twice * psi * excess]) @ t.xt.T,
            "scale": np.array([w @ t.rho, w @ t.pull_v, w @ t.bend, twice @ excess**2]),
            "fit": np.array(
                [
                    weight.sum(),
                    weight @ y,
                    weight @ y**2,
                    (w * t.psi) @ np.clip(t.u, -self.point.c, self.point.c),
                    w @ t.loss,
                ]
            ),
        }
        tally.absorb(Tally(sums | ({"core": core_sums(t.u, w)} if self.point.guard_scale else {})))

    def leverage_of(self, block: Block) -> Leverage:
        t = self.terms(block)
        root = inverse_root((t.xt * (block.w * t.weight)) @ t.xt.T)[0]
        return Leverage(root.T, float(np.sqrt(block.w @ t.psi**2 / (block.w @ (t.weight > 0)))))


def inverse_root(gram: Array) -> tuple[Array, Array]:
    """R with RRᵀ the inverse of cross-products on the directions that they determine; and the other directions."""
    lengths = np.sqrt(np.maximum(np.abs(np.diag(gram)), 1e-8))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    known, vectors = values > 1e-12 * max(values[-1], 1), vectors / lengths[:, None]
    return vectors[:, known] / np.sqrt(values[known]), vectors[:, ~known] / np.linalg.norm(vectors[:, ~known], axis=0)


def determined(matrix: Array, loose: Array) -> Array:
    """Which of the user's coefficients no loose direction moves, given the basis's matrix."""
    return np.linalg.norm(matrix @ loose, axis=1) <= 1e-6 * np.linalg.norm(matrix, axis=1)


class Bread(NamedTuple):
    """A row's influence on the MM fit is z = matrix·ψx − through_scale·(ρ − ½)."""

    matrix: Array
    through_scale: Array
    loose: Array

    @staticmethod
    def of(point: Point, tally: Tally) -> "Bread":
        root, loose = inverse_root(tally.sums["curvature"])
        matrix, slope = point.scale * root @ root.T, tally.sums["scale"][1]
        return Bread(matrix, matrix @ tally.sums["vectors"][1] / slope * (point.guard_scale is None), loose)

    def covariance(self, tally: Tally) -> Array:
        (big, a, _), sums = self, tally.sums
        cross = np.outer(big @ sums["vectors"][3], a)
        values, vectors = np.linalg.eigh(
            big @ sums["meat"] @ big - cross - cross.T + (sums["scale"][3] - len(a) / 2) * np.outer(a, a)
        )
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
        t, bread = self.rows.terms(block), self.bread
        z = (
            bread.matrix @ (t.xt * self.rows.corrected(block, t)) - np.outer(bread.through_scale, t.rho - 0.5)
        ) * block.w
        slot = block.cluster % np.uint64(self.slots) if self.keys is None else np.searchsorted(self.keys, block.cluster)
        for total, values in zip(tally.sums.setdefault("z", np.zeros((len(z), self.slots))), z, strict=True):
            np.add.at(total, slot.astype(np.intp), values)
