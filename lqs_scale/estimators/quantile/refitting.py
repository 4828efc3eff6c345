"""The bootstrap's fits of a quantile. Each is an exact optimum."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.quantile.loss import CheckLoss
from lqs_scale.estimators.quantile.preprocessing import optimum_in_memory
from lqs_scale.estimators.quantile.simplex import MOST_STEPS_PER_TERM, Goal, first_vertex
from lqs_scale.estimators.quantile.simplex_kernel import descend_under_each
from lqs_scale.inference.equations import Equations

_MOST_TERMS_FROM_THE_FIT = 80
_MOST_VALUES_FROM_THE_FIT = 500_000
"""Up to both, simplex steps from the fit's own basis are quicker than a fresh solve."""


class QuantileRefitter(NamedTuple):
    """A `Refitter` for the check loss."""

    residuals: Sample
    """The whitened rows, with the fit's residuals as their response."""
    goal: Goal

    @staticmethod
    def of(block: Block, equations: Equations) -> "QuantileRefitter":
        """The refitter of these rows."""
        assert isinstance(equations.loss, CheckLoss)
        scores = equations.scores(block)
        residuals = Sample.of(scores.xt, scores.u * equations.scale, block.w)
        return QuantileRefitter(residuals, Goal.of(equations.loss.tau, residuals.p))

    def changes(self, weights: Array) -> Array:
        """The change of γ under each array row of weights."""
        # Arrays that come from Ray's object store are read-only, which the kernels are not compiled for.
        sample = Sample.of(self.residuals.xt, self.residuals.y, self.residuals.w.copy())
        if sample.p > _MOST_TERMS_FROM_THE_FIT or sample.xt.size > _MOST_VALUES_FROM_THE_FIT:
            return np.array([optimum_in_memory(sample._replace(w=w), self.goal, seed=0).gamma for w in weights])
        fit = first_vertex(sample, self.goal, np.zeros(sample.p))
        bases = np.empty((len(weights), sample.p), np.int64)
        descend_under_each(fit, weights, MOST_STEPS_PER_TERM * sample.p, sample.stop, bases)
        return np.linalg.solve(sample.xt.T[bases], sample.y[bases, None])[..., 0]
