"""The weight that the quoted estimate gives a row: ψ(u)/u, from 1 for a row on the fit down to 0."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.registry import quoted_loss
from lqs_scale.inference.loss import Loss
from lqs_scale.model.record import FitRecord, as_vector


class Robustness(NamedTuple):
    """What the robustness weights ψ(u)/u need of a fit, where u is a residual over the scale.

    Each field may have a last axis with one model for each row.
    """

    beta: Array
    tuning_constant: float
    """The loss's c times the scale, which for the bisquare is the rejection point. Without a c, the scale alone."""

    @staticmethod
    def of(model: FitRecord) -> "Robustness":
        """The coefficients and the tuning constant of the estimate that has errors."""
        errors = model.require_errors()
        c = quoted_loss(model).c
        return Robustness(as_vector(errors, model.design), errors.scale * (c if c < np.inf else 1.0))

    @staticmethod
    def unknown(p: int) -> "Robustness":
        """Stands in for a model with p coefficients and no errors: every weight is NaN."""
        return Robustness(np.zeros(p), np.nan)

    def weights(self, residuals: Array, loss: Loss) -> Array:
        """Each residual's weight, or NaN if unknown. It depends on u/c alone, so `loss` may have any c."""
        relative = residuals / self.tuning_constant
        known = np.isfinite(relative)
        u = np.where(known, relative, 0.0) * (loss.c if loss.c < np.inf else 1.0)
        return np.where(known, loss.at(u).weight, np.nan)
