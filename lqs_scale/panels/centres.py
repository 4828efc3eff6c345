"""A robust centre for each level's values."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.jit import kernel


class SideCosts(NamedTuple):
    """What it costs to leave a row out as an outlier, on either side."""

    below: float = 1.0
    above: float = 1.0


def level_medians(values: Array, weights: Array, starts: Array) -> Array:
    """Each level's weighted median, or 0 if it has no rows."""
    return level_quantiles(values, weights, starts, 0.5)


@kernel
def level_quantiles(values: Array, weights: Array, starts: Array, tau: float) -> Array:
    """Each level's weighted quantile, or 0 if it has no rows."""
    quantiles = np.zeros(len(starts) - 1)
    all_values = values.copy()
    all_weights = weights.copy()
    for level in range(len(quantiles)):
        own = all_values[starts[level] : starts[level + 1]]
        w = all_weights[starts[level] : starts[level + 1]]
        if len(own):
            _sort_together(own, w)
            quantiles[level] = _quantile(own, w, tau)
    return quantiles


@kernel
def level_centres(values: Array, weights: Array, starts: Array, half_widths: Array, costs: SideCosts) -> Array:
    """The median of the level's best window of width 2·half_width: the one whose left-out rows cost least.

    A window needs two values that differ, so that copies of a row count as its frequency does. It must also beat the
    one round the median of all. That keeps the level with the rows that agree, even where scattered outliers outnumber
    them.
    """
    centres = np.zeros(len(half_widths))
    all_values = values.copy()
    all_weights = weights.copy()
    for level in range(len(centres)):
        own = all_values[starts[level] : starts[level + 1]]
        w = all_weights[starts[level] : starts[level + 1]]
        if len(own) == 0:
            continue
        _sort_together(own, w)
        centres[level] = _quantile(own, w, 0.5)
        if half_widths[level] > 0:
            first, end = _best_window(own, w, centres[level], half_widths[level], costs)
            centres[level] = _quantile(own[first:end], w[first:end], 0.5)
    return centres


@kernel
def _best_window(values: Array, w: Array, median: float, half_width: float, costs: SideCosts) -> tuple[int, int]:
    """The best window's first row and its end, among sorted values. All rows, if no window beats the median's."""
    least = above = below = 0.0
    for i in range(len(values)):
        above += w[i]
        if abs(values[i] - median) > half_width:
            least += w[i] * (costs.above if values[i] > median else costs.below)
    tolerance = 1e-9 * above
    best = 0, len(values)
    nearest = 0.0
    end = 0
    for first in range(len(values)):
        while end < len(values) and values[end] <= values[first] + 2 * half_width:
            above -= w[end]
            end += 1
        cost = costs.below * below + costs.above * above
        distance = abs((values[first] + values[end - 1]) / 2 - median)
        is_better = cost < least - tolerance or (cost < least + tolerance and distance < nearest)
        if is_better and values[end - 1] - values[first] > 1e-9 * half_width:
            best = first, end
            least = cost
            nearest = distance
        below += w[first]
    return best


@kernel
def _quantile(values: Array, w: Array, tau: float) -> float:
    """The weighted quantile of sorted values; midway between two, if the whole interval between them is one."""
    wanted = 0.0
    for weight in w:
        wanted += weight * tau
    reached = 0.0
    for i in range(len(values) - 1):
        reached += w[i]
        if reached >= wanted * (1 - 1e-12):
            return values[i] if reached > wanted * (1 + 1e-12) else (values[i] + values[i + 1]) / 2
    return values[-1]


@kernel
def _sort_together(values: Array, w: Array) -> None:
    """Sort the values and their weights by Shell's method, which on a few rows is an insertion sort."""
    gap = 1
    while gap < len(values) // 9:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, len(values)):
            value = values[i]
            weight = w[i]
            place = i
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                w[place] = w[place - gap]
                place -= gap
            values[place] = value
            w[place] = weight
        gap //= 3
