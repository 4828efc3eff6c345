"""Outer levels of a panel that are far noisier than the rest, such as a year of crisis.

At the others' scale such a year's effect would follow some chance heap among its rows. Every coefficient that is
measured from that year would then be off, and look precise. The rule is that of `noisy_levels`.
"""

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.mm.noisy_levels import FAR, LARGEST_FACTOR, noisy_among
from lqs_scale.panels.leverage_weights import about_level_medians
from lqs_scale.panels.own_scales import OwnScales
from lqs_scale.panels.partition import Partition


def outer_factors(sample: Partition, residuals: Array, own_scales: OwnScales, levels: int) -> tuple[float, ...]:
    """The factor on the scale of each of so many outer levels, or none if all are 1. The residuals are in scales."""
    if not levels:
        return ()
    u = about_level_medians(sample, residuals) * sample.root_precision
    # Inner levels with a scale of their own are noisy in every year.
    counts = np.broadcast_to(own_scales.of_rows(sample) == 1, len(u)).astype(float)
    if not sample.outer_sums(counts * (3 * (np.abs(u) > FAR) - 1), levels).max() > 0:
        return ()
    usable = np.flatnonzero(counts)
    places = sample.rows.outer[:, usable]
    order = np.argsort(places, axis=None, kind="stable")
    candidates = np.split(order % len(usable), np.searchsorted(places.ravel()[order], np.arange(1, levels)))
    found = noisy_among(candidates, u[usable], sample.w[usable], counts[usable])
    factors = np.ones(levels)
    for one in found:
        factors[one.place] = min(one.factor, LARGEST_FACTOR)
    return tuple(factors.tolist()) if found else ()
