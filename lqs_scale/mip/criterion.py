"""Ordered estimators: minimise λᵀs + μᵀs², where s holds the absolute residuals in rising order."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array


@dataclass(frozen=True)
class Criterion:
    """The weights λ and μ."""

    linear: Array
    square: Array
    tilt: float = 0.0
    """So many times the sum of the signed residuals is added."""

    def value(self, residuals: Array) -> float:
        """The criterion at these residuals."""
        ordered = np.sort(np.abs(residuals))
        return float(self.linear @ ordered + self.square @ ordered**2 + (self.tilt and self.tilt * residuals.sum()))

    @property
    def kept(self) -> int:
        """How many of the smallest residuals count at all."""
        return int(np.flatnonzero(np.abs(self.linear) + self.square)[-1]) + 1

    @property
    def rising(self) -> bool:
        """Whether the weights of the kept residuals are non-negative and never fall."""
        return all((np.diff(v[: self.kept], prepend=0) >= 0).all() for v in (self.linear, self.square))

    @property
    def convex(self) -> bool:
        """Whether it is convex in the coefficients, so that it needs no binaries."""
        return self.rising and self.kept == len(self.linear)
