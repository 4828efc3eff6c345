"""Weighted least squares of the residuals on the features and on all factors' dummies.

Demeaning eliminates the inner effects. With Z the demeaned features and residuals, D the demeaned outer dummies and K
the weights, the outer effects of Z are Π = (DᵀKD)⁺DᵀKZ, and what is left of Z has the cross-products ZᵀKZ − ZᵀKD·Π.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf
from scipy.sparse.linalg import LinearOperator, cg

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.problem import Array
from lqs_scale.panels.levels_kernel import demean, level_means, outer_products, take_off_effects
from lqs_scale.panels.panel import Panel
from lqs_scale.panels.partition import Partition

_MOST_DENSE_LEVELS = 1000
"""In memory, the equations of more outer levels are solved by conjugate gradients."""
LEAST_UNEXPLAINED = 1e-10
"""A column of which others leave less than this share of the squares is a combination of them."""
FINE_TOLERANCE = 1e-10
"""For conjugate gradients, where one solve must be as good as exact."""
STEP_TOLERANCE = 1e-6
"""For conjugate gradients, where the next step takes up what is left."""
_MOST_ITERATIONS = 10_000
_ROUNDED_SHARE = 1e-4
"""Times `LEAST_UNEXPLAINED`, this share of a level's weight is above the rounding of its demeaned squares."""


class _WeightedPartitions(tuple[tuple[Partition, Array], ...]):
    """Partitions with their weights, which stand in for a DᵀKD that is too large to write out."""

    def __add__(self, later: "_WeightedPartitions") -> "_WeightedPartitions":  # type: ignore[override]
        return _WeightedPartitions((*self, *later))

    def times(self, effects: Array) -> Array:
        total = np.zeros(len(effects))
        for partition, weights in self:
            negated = np.zeros((1, len(partition)))
            take_off_effects(negated[0], effects, partition.rows.outer)
            demean(negated, weights, partition.starts)
            total -= partition.outer_sums(weights * negated[0], len(effects))
        return total


class Shape(NamedTuple):
    """The size of the outer levels' equations, and whether they are written out."""

    levels: int
    is_dense: bool

    @staticmethod
    def of(panel: Panel) -> "Shape":
        """Partitions that are elsewhere cannot be gone through for every iteration."""
        return Shape(panel.outer_levels, panel.outer_levels <= _MOST_DENSE_LEVELS or not panel.in_memory)


@dataclass
class Products(Accumulator):
    """The sums over rows."""

    within: Array
    """ZᵀKZ"""
    by_level: Array
    """ZᵀKD"""
    among_levels: Array | _WeightedPartitions
    """DᵀKD"""
    level_weights: Array

    @staticmethod
    def of(partition: Partition, residuals: Array, weights: Array, shape: Shape) -> "Products":
        """The sums of one partition."""
        z = np.concatenate([partition.rows.xt, residuals[None]])
        demean(z, weights, partition.starts)
        weighted = z * weights
        among_levels: Array | _WeightedPartitions
        if not shape.levels:
            among_levels = np.zeros((0, 0))
        elif shape.is_dense:
            among_levels = outer_products(weights, partition.starts, partition.rows.outer, shape.levels)
        else:
            among_levels = _WeightedPartitions([(partition, weights)])
        by_level = np.array([partition.outer_sums(vector, shape.levels) for vector in weighted])
        return Products(weighted @ z.T, by_level, among_levels, partition.outer_sums(weights, shape.levels))

    @property
    def right_side(self) -> Array:
        """The residuals' products with the features, and then with the outer dummies."""
        return np.concatenate([self.within[-1, :-1], self.by_level[-1]])


def right_side(partition: Partition, response: Array, weights: Array, levels: int) -> Array:
    """`Products.right_side` for another response. The features must have no large offset within a level."""
    weighted = weights * (response - partition.to_rows(level_means(response, weights, partition.starts)))
    return np.concatenate([partition.rows.xt @ weighted, partition.outer_sums(weighted, levels)])


class Semidefinite(NamedTuple):
    """Cross-products, factorised as far as their columns are independent."""

    solve: Callable[[Array], Array]
    """For each right side, a solution that is 0 at the dependent columns."""
    rank: int

    @staticmethod
    def of(matrix: Array, sizes: Array) -> "Semidefinite":
        """Factorise by Cholesky's method with pivoting. `sizes` are the columns' squares before any demeaning."""
        units = _inverse_roots(sizes)
        scaled = matrix * np.outer(units, units)
        if not (scaled.diagonal() > LEAST_UNEXPLAINED).any():
            return Semidefinite(np.zeros_like, 0)
        factor, pivots, rank, _ = dpstrf(scaled, tol=LEAST_UNEXPLAINED)
        free = pivots[:rank] - 1

        def solve(right_sides: Array) -> Array:
            solutions = np.zeros_like(right_sides)
            solutions[:, free] = cho_solve((factor[:rank, :rank], False), (right_sides * units)[:, free].T).T
            return solutions * units

        return Semidefinite(solve, int(rank))


class Reduced(NamedTuple):
    """The equations without any effects."""

    left: Array
    """The cross-products of what the factors leave of the features and, last, of the residuals."""
    outer: Array
    """Π, with an array row for each feature and one for the residuals."""
    within_squares: Array
    """The diagonal of ZᵀKZ."""
    solved: bool

    @staticmethod
    def of(products: Products, tolerance: float, guess: Array | None = None) -> "Reduced":
        """`guess` is the Π of the features under similar weights. It and `tolerance` serve conjugate gradients."""
        among = products.among_levels
        solved = True
        if isinstance(among, _WeightedPartitions):
            outer, solved = _by_iteration(products, among, tolerance, guess)
            times_outer = np.array([among.times(vector) for vector in outer])
        else:
            outer = Semidefinite.of(among, products.level_weights).solve(products.by_level)
            times_outer = outer @ among
        # In this form an error in Π enters only as its square.
        cross = products.by_level @ outer.T
        left = products.within - cross - cross.T + times_outer @ outer.T
        return Reduced(left, outer, products.within.diagonal(), solved)

    def step(self) -> tuple[Array, Array]:
        """The changes of β and of the outer effects."""
        of_beta = Semidefinite.of(self.left[:-1, :-1], self.within_squares[:-1]).solve(self.left[-1:, :-1])[0]
        return of_beta, self.outer[-1] - of_beta @ self.outer[:-1]

    def following(self, term: int, followers: list[int]) -> tuple[Array, Array]:
        """How β and the outer effects change when one slope grows by 1, and of the others only these follow."""
        among = Semidefinite.of(self.left[np.ix_(followers, followers)], self.within_squares[followers])
        of_beta = np.zeros(len(self.left) - 1)
        of_beta[term] = 1.0
        of_beta[followers] = -among.solve(self.left[np.ix_([term], followers)])[0]
        return of_beta, -of_beta @ self.outer[:-1]


class Factorised(NamedTuple):
    """Dense equations, ready for any right side."""

    of_slopes: Semidefinite
    of_outer: Semidefinite
    outer_of_features: Array
    """Π of the features."""

    @staticmethod
    def of(products: Products) -> "Factorised":
        """Factorise under weights that may differ by many digits. Demeaning takes most of a heavy row's away."""
        among = products.among_levels
        assert isinstance(among, np.ndarray)
        of_outer = Semidefinite.of(among, np.abs(among.diagonal()) + _ROUNDED_SHARE * products.level_weights)
        outer = of_outer.solve(products.by_level[:-1])
        within = products.within[:-1, :-1]
        return Factorised(
            Semidefinite.of(within - products.by_level[:-1] @ outer.T, within.diagonal()), of_outer, outer
        )

    @property
    def has_every_slope(self) -> bool:
        """Whether no feature was left out as dependent."""
        return self.of_slopes.rank == len(self.outer_of_features)

    def solve(self, right_side: Array) -> tuple[Array, Array]:
        """The slopes and the outer effects."""
        of_features, of_levels = np.split(right_side, [len(self.outer_of_features)])
        beta = self.of_slopes.solve((of_features - self.outer_of_features @ of_levels)[None])[0]
        return beta, self.of_outer.solve(of_levels[None])[0] - beta @ self.outer_of_features


def _by_iteration(
    products: Products, among: _WeightedPartitions, tolerance: float, guess: Array | None
) -> tuple[Array, bool]:
    """Conjugate gradients, with each level's dummy scaled to length 1."""
    units = _inverse_roots(products.level_weights)
    operator = LinearOperator((len(units), len(units)), lambda v: units * among.times(units * v), dtype=float)
    starts = np.zeros_like(products.by_level)
    if guess is not None:
        starts[:-1] = guess * np.sqrt(products.level_weights)
    outer = []
    solved = True
    for vector, start, squares in zip(products.by_level, starts, products.within.diagonal(), strict=True):
        close_enough = tolerance * np.sqrt(squares)
        solution, failed = cg(operator, units * vector, start, rtol=0, atol=close_enough, maxiter=_MOST_ITERATIONS)
        outer.append(units * solution)
        solved &= not failed
    return np.array(outer), solved


def _inverse_roots(sizes: Array) -> Array:
    return np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
