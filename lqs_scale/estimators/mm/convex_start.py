"""Nearly least absolute deviations, for some of a panel's slopes and all of its effects.

The loss is convex, so the fit cannot settle among a few of the rows that decide a coefficient and reject the others.
It resists only bad responses, but a 0/1 column has no bad leverage. This is the idea of the M-S estimator (Maronna
and Yohai, 2000). Rows that lie far out in another column count less.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.panels.leverage_weights import LeverageWeights, about_level_medians
from lqs_scale.panels.normal_equations import STEP_TOLERANCE, Products, Reduced, Shape
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition, SparseColumn

_CORNER = 0.5
"""In scales. The loss is Huber's, with its corner here."""
_FARTHEST_SCALES = 1e6
"""A residual is cut off here, so that no square overflows."""
_TREATED_WEIGHT = 0.1
"""With equal weights, the effect of a state in a year could follow its treated firms and reject the others."""
_AT_REST = 0.1
"""In scales."""
_MOST_STEPS = 60


class FreeTerms(NamedTuple):
    """The terms that a fit may move."""

    places: Sequence[int]
    typical_changes: Array
    """For each of them, the median size of its changes within levels."""
    leverage: LeverageWeights
    treatments: Sequence[SparseColumn]
    """The sparse terms. Levels in which none of them changes have more say in the outer effects."""

    def weights(self, partition: Partition) -> Array:
        """Each row's weight in the loss."""
        is_treated = np.zeros(len(partition.keys), bool)
        for term in self.treatments:
            is_treated |= partition.changes(term)
        return self.leverage.of_rows(partition) * partition.to_rows(np.where(is_treated, _TREATED_WEIGHT, 1.0))


class ConvexFit(NamedTuple):
    """Where the steps ended."""

    parameters: Parameters
    reduced: Reduced
    """The equations of the last step, in the free terms."""


class _Step(NamedTuple):
    parameters: Parameters
    free: FreeTerms
    scale: float
    corner: float
    shape: Shape


def least_squares_step(panel: Panel, free: FreeTerms, parameters: Parameters, scale: float) -> Parameters:
    """A start that moves exactly as y does when a multiple of a feature or of a level's dummy is added to y."""
    return _stepped(panel, _Step(parameters, free, scale, _FARTHEST_SCALES, Shape.of(panel))).parameters


def convex_fit(
    panel: Panel, free: FreeTerms, parameters: Parameters, scale_of: Callable[[Parameters], float]
) -> ConvexFit:
    """Reweight until a step moves no row much. `scale_of` gives the positive scale to use at each fit."""
    for _ in range(_MOST_STEPS):
        scale = scale_of(parameters)
        fit = _stepped(panel, _Step(parameters, free, scale, _CORNER, Shape.of(panel)))
        moved = _largest_move(free, parameters, fit.parameters)
        parameters = fit.parameters
        if moved < _AT_REST * scale or panel.control.should_stop():
            break
    return fit


def _largest_move(free: FreeTerms, before: Parameters, after: Parameters) -> float:
    of_terms = np.abs(after.beta - before.beta)[list(free.places)] * free.typical_changes
    return float(np.append(of_terms, np.abs(after.outer - before.outer)).max(initial=0.0))


def _stepped(panel: Panel, step: _Step) -> ConvexFit:
    reduced = Reduced.of(panel.total(_products, step), STEP_TOLERANCE)
    of_beta = np.zeros(len(step.parameters.beta))
    of_beta[list(step.free.places)], of_outer = reduced.step()
    return ConvexFit(step.parameters.moved(of_beta, of_outer), reduced)


def _products(step: _Step, partition: Partition, _: None) -> Products:
    """The inner effects are their levels' medians, so that no step leaves anything behind in a partition."""
    residuals = about_level_medians(partition, step.parameters.residuals(partition))
    units = step.scale / partition.root_precision
    u = np.clip(residuals / units, -_FARTHEST_SCALES, _FARTHEST_SCALES)
    weights = partition.mass * step.free.weights(partition) / np.maximum(np.abs(u) / step.corner, 1)
    return Products.of(partition.with_terms(step.free.places), u * units, weights, step.shape)
