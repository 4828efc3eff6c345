"""Local optima next to a panel's MM fit, which differ in the few large levels that they follow.

Where large units vary far more than small ones, a slope's precision comes from those of their rows that happen to lie
near the fit. A slightly different slope keeps other rows, and looks as precise. So the fit is started again from
slopes at which the rows that now decide it are rejected.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.mm.panel_start import CLEARLY_WORSE, Start
from lqs_scale.inference.loss import Loss
from lqs_scale.numerics.spread import two_values, weighted_median
from lqs_scale.panels.irls import PanelFit, PendingStep
from lqs_scale.panels.levels_kernel import demean
from lqs_scale.panels.panel import Panel
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows

_CONCENTRATED_FROM = 6.0
"""A term is probed if its deciding rows lie so many times as far out as its typical ones. At the normal it is 2.3."""
_MOST_TERMS = 2
_PROBES = (2.0, 1.0)
"""How far a probe moves the deciding rows, in rejection points. The nearer one is tried if the farther one fails."""
_SAME_WITHIN_SCALES = 0.5
_ROUGHLY_AT_REST = 0.05
"""In standard errors."""


class _Probe(NamedTuple):
    """A term whose slope few rows decide."""

    term: int
    deciding_size: float
    """The size of its demeaned value in the rows that decide it: the median under the weights k·x̃²."""
    concentration: float
    """That size over the median of all rows."""


def nearby_optima(rows: PanelRows, loss: Loss, start: Start, fit: PanelFit) -> list[Array]:
    """The β of those that fit about as well as this fit. On many rows, the sample shows which probes are worth it."""
    at_fit = start._replace(parameters=fit.step.parameters)
    probes = sorted(_probes(rows.sample, loss, at_fit, fit), key=lambda probe: -probe.concentration)[:_MOST_TERMS]
    if not probes:
        return []
    searches = [_Search(rows.panel, loss, at_fit, fit)]
    if len(rows.sample) < rows.counts.rows:
        small = rows.panel.of_a_sample(rows.sample, rows.local)
        searches.insert(0, _Search(small, loss, at_fit, at_fit.descended(small, loss, _ROUGHLY_AT_REST)))
    found = (_farthest_optimum(searches, probe, side) for probe in probes for side in (-1, 1))
    return [beta for beta in found if beta is not None]


def _probes(sample: Partition, loss: Loss, start: Start, fit: PanelFit) -> Iterator[_Probe]:
    residuals = start.parameters.residuals(sample) - sample.to_rows(start.inner_effects(sample))
    scaled_loss = start.scaled(loss)
    weights = scaled_loss.weights(sample, residuals)
    xt = sample.rows.xt - fit.reduced.outer[:-1][:, sample.rows.outer].sum(axis=1)
    demean(xt, weights, sample.starts)
    is_kept = weights > 0
    mass = scaled_loss.mass(sample)
    for term, demeaned in enumerate(xt if is_kept.any() else ()):
        sizes = np.abs(demeaned / scaled_loss.spread(sample))[is_kept]
        typical = weighted_median(sizes, mass[is_kept] / mass.mean())
        if two_values(sample.rows.xt[term]) or sizes.max() <= _CONCENTRATED_FROM * typical:
            continue
        shares = weights[is_kept] * demeaned[is_kept] ** 2
        deciding_size = weighted_median(sizes, shares / shares.mean())
        if deciding_size > _CONCENTRATED_FROM * typical:
            yield _Probe(term, deciding_size, deciding_size / typical if typical else np.inf)


class _Search(NamedTuple):
    """Some rows, and their own fit."""

    panel: Panel
    loss: Loss
    start: Start
    fit: PanelFit

    def other_optimum(self, probe: _Probe, distance: float) -> Array | None:
        """Where a probe of so many rejection points ends, if that is another optimum and not clearly worse."""
        if self.panel.control.should_stop():
            return None
        own = self.fit.step.parameters
        others = [term for term in range(len(own.beta)) if term != probe.term]
        length = distance * self.loss.c * self.start.scale / probe.deciding_size
        moved = own.moved(*(length * change for change in self.fit.reduced.following(probe.term, others)))
        other = self.start._replace(parameters=moved).descended(self.panel, self.loss, _ROUGHLY_AT_REST)
        beta = other.step.parameters.beta
        if abs(beta - own.beta)[probe.term] * probe.deciding_size < _SAME_WITHIN_SCALES * self.start.scale:
            return None
        inner = list(zip(other.inner, self.fit.inner, strict=True))
        excess, squares = self.panel.total(_excess_loss, (other.step, self.fit.step), inner)
        return beta if excess < CLEARLY_WORSE * np.sqrt(squares) else None


def _farthest_optimum(searches: list[_Search], probe: _Probe, side: int) -> Array | None:
    """Another optimum on this side in the last search, from a probe that has found one in each."""
    for distance in _PROBES:
        for search in searches:
            beta = search.other_optimum(probe, side * distance)
            if beta is None:
                break
        else:
            return beta
    return None


def _excess_loss(steps: tuple[PendingStep, PendingStep], partition: Partition, inner: tuple[Array, Array]) -> Array:
    """The sum over levels of the first fit's loss less the second's, and the sum of those differences' squares."""
    first, second = (
        step.scaled_loss.losses(partition, step.followed(partition, effects)[1])
        for step, effects in zip(steps, inner, strict=True)
    )
    of_levels = partition.level_sums(first - second)
    return np.array([of_levels.sum(), of_levels @ of_levels])
