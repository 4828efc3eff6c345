"""How many observations decide each coefficient. An observation's part a in one is its weight in least squares."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.accumulator import Accumulator, accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.equations import Equations
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.inverse import InverseRoot

TOO_FEW_DECIDE = "three rows or fewer decide it, and so few cannot show their own noise"
_FEWEST_LEADING = 3.6
_FEWEST_BEARING = 14.0
"""Both lie between the values of a level of three rows and of one of four."""
_LEADING_OF_ONE_ROW = 1.5
_BEARING_OF_ONE_ROW = 20.0
"""Between two factors' effects, a term of one row has up to 16 rows that bear on it."""


@dataclass
class Parts(Accumulator):
    """Sums over the observations, with an entry for each coefficient."""

    sizes: Array
    """Σ|a|"""
    squares: Array
    """Σa²"""
    fourth_powers: Array

    @property
    def bearing(self) -> Array:
        """(Σ|a|)²/Σa², which counts all the rows that bear on a coefficient. A rare level of m rows has about 4m."""
        return self.sizes**2 / self.squares

    @property
    def leading(self) -> Array:
        """(Σa²)²/Σa⁴, which counts the rows that make up most of its variance. That level has about m."""
        return self.squares**2 / self.fourth_powers

    def of_too_few(self) -> list[int]:
        """The places of the coefficients that three rows or fewer decide."""
        fewest_bearing = np.where(self.leading < _LEADING_OF_ONE_ROW, _BEARING_OF_ONE_ROW, _FEWEST_BEARING)
        return np.flatnonzero((self.leading < _FEWEST_LEADING) & (self.bearing < fewest_bearing)).tolist()


@dataclass(frozen=True)
class PartsJob:
    """Adds up the `Parts`, under the robust weights."""

    equations: Equations
    weights: Weights
    inverse_hessian: Array
    """Up to a factor."""

    def empty(self) -> Parts:
        """Zeros."""
        return Parts(*np.zeros((3, len(self.inverse_hessian))))

    def add(self, block: Block, accumulator: Parts) -> None:
        """Add these rows' parts."""
        scores = self.equations.scores(block)
        copies = observations_in(block, self.weights)
        contrasts = self.equations.whitening.contrasts
        sizes = np.abs(contrasts @ self.inverse_hessian @ scores.xt) * (block.w * scores.of_fit.weight / copies)
        squares = sizes**2
        accumulator.sizes += sizes @ copies
        accumulator.squares += squares @ copies
        accumulator.fourth_powers += squares**2 @ copies


def parts_in(block: Block, equations: Equations, weights: Weights) -> Parts:
    """The parts of a fit to these rows alone."""
    root = inverse_cross_products(block, equations).root
    return accumulated(PartsJob(equations, weights, root @ root.T), block)


def inverse_cross_products(block: Block, equations: Equations) -> InverseRoot:
    """Those of the whitened rows under the robust weights."""
    scores = equations.scores(block)
    return InverseRoot.of((scores.xt * (block.w * scores.of_fit.weight)) @ scores.xt.T)


def observations_in(block: Block, weights: Weights) -> Array:
    """How many observations each row is."""
    if block.observations is not None:
        return block.observations
    return np.ones(len(block.y)) if weights.are_relative else block.w
