"""Prediction intervals."""

from numbers import Real
from typing import NamedTuple

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.model.record import FitRecord


def t_multiplier(level: float, freedom: float, name: str) -> float:
    """Half the width, in standard errors, of an interval that covers this share. `name` is the option that gave it."""
    from scipy.special import stdtrit  # Slow to import, and most scoring does without it.

    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"{option(name)} must be a share between 0 and 1, such as 0.95, not {level!r}")
    return float(stdtrit(freedom, (1 + level) / 2))


class Interval(NamedTuple):
    """Half its width is t·√(xᵀVx + noise²). Each field may have a last axis with one model for each row."""

    covariance: Array
    undetermined: Array
    """The terms that have no error. A row that uses one gets no interval."""
    noise: float
    t: float

    @staticmethod
    def of(model: FitRecord, level: float) -> "Interval":
        """That of the model's quoted estimate, which is to cover this share of new clean rows."""
        errors = model.require_errors()
        t = t_multiplier(level, errors.degrees_of_freedom, "interval")
        terms = zip(model.design.terms, errors.standard_errors, strict=True)
        undetermined = np.array([error is None and name not in model.aliased for name, error in terms])
        return Interval(np.nan_to_num(np.array(errors.covariance, float)), undetermined, errors.noise, t)

    def half_width(self, xt: Array) -> Array:
        """For each row, or NaN where it is unknown."""
        pulled = self.covariance @ xt if self.covariance.ndim == 2 else np.einsum("jki,ki->ji", self.covariance, xt)
        variance = np.maximum(np.einsum("ji,ji->i", pulled, xt), 0) + self.noise**2
        unknown = ((xt != 0) & self.undetermined.reshape(len(xt), -1)).any(axis=0)
        return np.where(unknown, np.nan, self.t * np.sqrt(variance))
