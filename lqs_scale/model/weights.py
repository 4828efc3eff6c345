"""What a column of weights means."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import WEIGHT_UNIT, Array

WeightKind = Literal["frequency", "relative", "precision"]
_LARGEST_FREQUENCY = 1e12
"""Sums of larger weights would soon lose whole rows to rounding."""


@dataclass(frozen=True)
class Weights:
    """A frequency repeats its row. A relative weight makes one row count for more. A precision is an inverse variance.

    Fits use working weights: frequencies as they are, and relative weights divided by their mean. A row with a
    precision is multiplied by its square root instead, and then has the working weight 1.
    """

    column: str | None = None
    """None if every row counts once."""
    kind: WeightKind | None = None
    """None without a column, or until the values have shown which kind they are."""
    unit: float = 1.0
    """What a working weight of 1 is in the user's units."""

    @property
    def are_relative(self) -> bool:
        """Whether a row is one observation whatever its weight, so that identical rows must stay apart."""
        return self.kind == "relative"

    @property
    def are_precisions(self) -> bool:
        """Whether they scale the rows, and so say how far off each may lie."""
        return self.kind == "precision"

    def observations(self, total: float, rows: int) -> float:
        """How many observations so many rows of this total working weight are."""
        return rows if self.are_relative else total

    def degrees_of_freedom(self, total: float, rows: int, p: int) -> float:
        """The observations in so many rows of this total working weight, less the p coefficients."""
        return self.observations(total, rows) - p

    def per_observation(self, w: Array) -> Array | float:
        """The weight of one observation in each row. A variance counts a row's weight times this."""
        return w if self.are_relative else 1.0

    def working(self, given: Array) -> Array:
        """The user's weights as working weights, each a multiple of `WEIGHT_UNIT`."""
        if self.column is None:
            return given
        if self.are_precisions:
            return np.sign(given)
        if self.are_relative:
            # To the nearest, so that equal weights become exactly 1 at any scale.
            steps = np.rint(given / self.unit / WEIGHT_UNIT)
            return np.maximum(steps, given > 0) * WEIGHT_UNIT
        if (np.isfinite(given) & (given > _LARGEST_FREQUENCY)).any():
            remedy = f"if they do not count rows, give {option('weight_kind', 'relative')}"
            raise InputError(f"the weights in {self.column!r} must lie between 0 and 1e12; {remedy}")
        return np.ceil(given / WEIGHT_UNIT) * WEIGHT_UNIT

    def in_user_units(self, working: float) -> int | float:
        """A sum of working weights as a result holds it. A whole one is an integer."""
        return whole_if_possible(float(f"{working * self.unit:.14g}") if self.are_relative else working)


def whole_if_possible(count: float) -> int | float:
    """A count as the model file writes it."""
    return int(count) if count % 1 == 0 else float(count)
