"""The bootstrap's fits under a smooth loss. Each starts from the fit itself, and so stays with its local optimum."""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Sample
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.loss import Loss
from lqs_scale.search.irls import irls

_TOLERANCE = 0.003
"""In standard errors."""
_MOST_STEPS = 100


class Reweighting(NamedTuple):
    """A `Refitter` by iteratively reweighted least squares."""

    residuals: Sample
    """The whitened rows, with the fit's residuals as their response."""
    loss: Loss
    scale: float
    scale_influences: Array
    """How fast the logarithm of the scale grows with each row's weight. They are 0 if the scale counts as known."""

    @staticmethod
    def of(block: Block, equations: Equations) -> "Reweighting":
        """The refitter of these rows. A replicate's scale is one Newton step from the fit's."""
        scores = equations.scores(block)
        influences = np.zeros(len(block.y))
        of_scale = equations.scale_equation
        if of_scale is not None and of_scale.feeds_fit and scores.of_scale is not None:
            rho = scores.of_scale.rho
            influences = (rho - np.average(rho, weights=block.w)) / (block.w * scores.of_scale.psi @ scores.v)
        residuals = Sample.of(scores.xt, scores.u * equations.scale, block.w)
        return Reweighting(residuals, equations.loss, equations.scale, influences)

    def changes(self, weights: Array) -> Array:
        """The change of γ under each array row of weights."""
        return np.array([self._change(w) for w in weights])

    def _change(self, w: Array) -> Array:
        sample = self.residuals._replace(w=w)
        scale = self.scale * math.exp(np.clip(w @ self.scale_influences, -1, 1))
        tolerance = _TOLERANCE / math.sqrt(sample.total)
        return irls(sample, self.loss, np.zeros(sample.p), lambda _: scale, tolerance, _MOST_STEPS).gamma
