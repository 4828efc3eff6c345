"""Which rows a model with aliased terms can predict: those in which the terms depend on each other as they did."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.model.record import FitRecord

ROUNDING = 1e-6
"""Relative to the terms' sizes. It lets through values that were stored as float32, or printed to seven digits."""


class Estimability(NamedTuple):
    """lines·x = constants, one for each aliased term. Each field may have a last axis with one model for each row."""

    lines: Array
    constants: Array
    tolerances: Array

    @staticmethod
    def of(model: FitRecord) -> "Estimability":
        """A model of format 1 or 2 has kept no dependence, and predicts every row."""
        places = {name: j for j, name in enumerate(model.design.terms)}
        lines = np.zeros((len(model.dependences), len(places)))
        for line, alias in zip(lines, model.dependences, strict=True):
            line[[places[name] for name in alias.factors]] = [-factor for factor in alias.factors.values()]
            line[places[alias.term]] = 1
        constants = np.array([alias.constant for alias in model.dependences])
        return Estimability(lines, constants, np.array([alias.tolerance for alias in model.dependences]))

    def padded(self, count: int) -> "Estimability":
        """The same with so many lines, of which the new ones always hold."""
        more = count - len(self.lines)
        if not more:
            return self
        lines = np.pad(self.lines, ((0, more), (0, 0)))
        return Estimability(lines, np.pad(self.constants, (0, more)), np.pad(self.tolerances, (0, more)))

    def is_inestimable(self, xt: Array) -> Array:
        """For each row, whether it breaks a dependence."""
        count = len(self.lines)
        if not count:
            return np.zeros(xt.shape[1], bool)

        def times(lines: Array, rows: Array) -> Array:
            return lines @ rows if lines.ndim == 2 else np.einsum("kji,ji->ki", lines, rows)

        misses = np.abs(times(self.lines, xt) - self.constants.reshape(count, -1))
        allowed = self.tolerances.reshape(count, -1) + ROUNDING * times(np.abs(self.lines), np.abs(xt))
        return (misses > allowed).any(axis=0)
