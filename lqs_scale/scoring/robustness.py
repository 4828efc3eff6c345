"""The weight that the quoted estimate gives a row: ψ(u)/u, from 1 for a row on the fit down to 0."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.registry import quoted_loss
from lqs_scale.inference.loss import Loss
from lqs_scale.model.record import FitRecord, as_vector


class Robustness(NamedTuple):
    """Each field may have a last axis with one model for each row."""

    beta: Array
    reach: float
    """The residual at which the loss's formula changes: c times the scale. It is 1 for a loss that has no c."""

    @staticmethod
    def of(model: FitRecord) -> "Robustness":
        """That of the model's quoted estimate."""
        errors = model.require_errors()
        c = quoted_loss(model).c
        return Robustness(as_vector(errors, model.design), c * errors.scale if c < np.inf else 1.0)

    @staticmethod
    def unknown(p: int) -> "Robustness":
        """That of a model without errors."""
        return Robustness(np.zeros(p), np.nan)

    def weights(self, residuals: Array, loss: Loss) -> Array:
        """A weight depends on u/c alone, so `loss` may be any of the same family. NaN where it is unknown."""
        relative = residuals / self.reach
        known = np.isfinite(relative)
        u = np.where(known, relative, 0.0) * (loss.c if loss.c < np.inf else 1.0)
        return np.where(known, loss.at(u).weight, np.nan)
