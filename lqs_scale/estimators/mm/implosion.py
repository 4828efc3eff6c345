"""The scale of a panel's convex M estimate where many responses are tied.

A robust start then lies on the ties, and the scale of its pairs shrinks towards 0. The same model with dummies takes
its scale from its own residuals, beginning at least squares, and that scale need not shrink.
"""

import numpy as np

from lqs_scale.inference.loss import Loss
from lqs_scale.numerics.spread import NORMAL_MEDIAN_SIZE, weighted_median
from lqs_scale.panels.irls import ScaledLoss, reweighted
from lqs_scale.panels.levels_kernel import level_means
from lqs_scale.panels.rows import PanelRows

_IMPLODED_FROM = 1.5
_SETTLED = 0.01
_MOST_RESCALINGS = 30
_ROUGHLY_AT_REST = 0.1
"""In the sample's standard errors."""


def unimploded(rows: PanelRows, loss: Loss, scale_of_pairs: float) -> float:
    """The scale of the pairs, unless the median absolute residual of the M estimate settles far above it."""
    sample = rows.sample
    small = rows.panel.of_a_sample(sample, rows.local)
    parameters = rows.structure.parameters
    residuals = parameters.residuals(sample)
    inner = level_means(residuals, sample.mass, sample.starts)
    residuals = residuals - sample.to_rows(inner)
    earlier = np.inf
    for _ in range(_MOST_RESCALINGS):
        scale = weighted_median(np.abs(residuals) * sample.root_precision, sample.w) / NORMAL_MEDIAN_SIZE
        if not max(_IMPLODED_FROM * scale_of_pairs, rows.rounding(parameters)) < scale < np.inf:
            break
        if abs(scale - earlier) <= _SETTLED * scale:
            return scale
        fit = reweighted(small, ScaledLoss(loss, scale), parameters, [inner], _ROUGHLY_AT_REST)
        inner, residuals = fit.step.followed(sample, fit.inner[0])
        parameters = fit.step.parameters
        earlier = scale
    return scale_of_pairs
