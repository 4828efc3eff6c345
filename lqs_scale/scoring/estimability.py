"""Which rows a model with aliased terms can predict: those in which the terms depend on each other as they did."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.model.record import FitRecord

ROUNDING = 1e-6
"""Relative to the terms' sizes. It lets through values that were stored as float32, or printed to seven digits."""


class Estimability(NamedTuple):
    """The linear dependences Ax = c that held in every fitted row, with one row of A for each aliased term.

    The prediction xᵀβ is the same whichever terms were left out only if x obeys them too. Each field may have a last
    axis with one model for each row.
    """

    matrix: Array
    constants: Array
    tolerances: Array

    @staticmethod
    def of(model: FitRecord) -> "Estimability":
        """The model's dependences. One of format 1 or 2 has kept none, and so predicts every row."""
        places = {name: j for j, name in enumerate(model.design.terms)}
        matrix = np.zeros((len(model.dependences), len(places)))
        for row, alias in zip(matrix, model.dependences, strict=True):
            row[[places[name] for name in alias.factors]] = [-factor for factor in alias.factors.values()]
            row[places[alias.term]] = 1
        constants = np.array([alias.constant for alias in model.dependences])
        return Estimability(matrix, constants, np.array([alias.tolerance for alias in model.dependences]))

    def padded(self, count: int) -> "Estimability":
        """A copy with `count` dependences, so that models can be stacked. The added ones are 0 = 0."""
        more = count - len(self.matrix)
        if not more:
            return self
        matrix = np.pad(self.matrix, ((0, more), (0, 0)))
        return Estimability(matrix, np.pad(self.constants, (0, more)), np.pad(self.tolerances, (0, more)))

    def is_inestimable(self, xt: Array) -> Array:
        """For each row, whether it breaks a dependence."""
        count = len(self.matrix)

        def times(matrix: Array, vectors: Array) -> Array:
            return matrix @ vectors if matrix.ndim == 2 else np.einsum("kji,ji->ki", matrix, vectors)

        misses = np.abs(times(self.matrix, xt) - self.constants.reshape(count, -1))
        allowed = self.tolerances.reshape(count, -1) + ROUNDING * times(np.abs(self.matrix), np.abs(xt))
        return (misses > allowed).any(axis=0)
