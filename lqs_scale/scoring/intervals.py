"""Intervals for a new row, and for the mean of such rows."""

from numbers import Real
from typing import NamedTuple

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.model.record import FitRecord

INTERVAL_KINDS = ("row", "mean")


def check_level(level: float, name: str) -> None:
    """Refuse a coverage outside (0, 1). `name` is the option that gave it."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"{option(name)} must be a share between 0 and 1, such as 0.95, not {level!r}")


def t_multiplier(level: float, df: float) -> float:
    """Half the width, in standard errors, of an interval that covers this share."""
    from scipy.special import stdtrit  # Slow to import, and most scoring does without it.

    return stdtrit(df, (1 + level) / 2)


class Interval(NamedTuple):
    """The interval xᵀβ ± t·√(xᵀVx + σ²), where V is the covariance of β and σ the noise of a clean row.

    t is Student's quantile. Each field may have a last axis with one model for each row.
    """

    matrix: Array
    """V; or Rᵀ, where V = RRᵀ."""
    is_root: bool
    undetermined: Array
    """The terms that have no error. A row that uses one gets no interval."""
    noise: float
    """0 in an interval for the mean."""
    t: float

    @staticmethod
    def of(model: FitRecord, level: float, kind: str) -> "Interval":
        """The interval with this coverage round the estimate that has errors, for a new "row" or for the "mean"."""
        errors = model.require_errors()
        terms = zip(model.design.terms, errors.standard_errors, strict=True)
        undetermined = np.array([error is None and name not in model.aliased for name, error in terms])
        is_root = errors.covariance_root is not None
        matrix = np.array(errors.covariance_root).T if is_root else np.nan_to_num(np.array(errors.covariance, float))
        if kind == "mean":
            df = errors.freedom_of(range(len(undetermined)))
            return Interval(matrix, is_root, undetermined, 0.0, t_multiplier(level, df))
        return Interval(matrix, is_root, undetermined, errors.noise, t_multiplier(level, errors.degrees_of_freedom))

    @staticmethod
    def unknown(p: int) -> "Interval":
        """The interval of a model with p coefficients and no errors: NaN for every row."""
        return Interval(np.zeros((p, p)), False, np.ones(p, bool), np.nan, np.nan)

    def half_width(self, xt: Array, spread: Array | float) -> Array:
        """Half the width for each row, or NaN where it is unknown. A row's own noise is `spread` times the model's."""
        product = self.matrix @ xt if self.matrix.ndim == 2 else np.einsum("jki,ki->ji", self.matrix, xt)
        other_factor = np.where(self.is_root, product, xt) if np.any(self.is_root) else xt
        noise = np.where(self.noise == 0, 0.0, self.noise * spread)
        variance = np.maximum(np.einsum("ji,ji->i", product, other_factor), 0) + noise**2
        unknown = ((xt != 0) & self.undetermined.reshape(len(xt), -1)).any(axis=0)
        return np.where(unknown, np.nan, self.t * np.sqrt(variance))
