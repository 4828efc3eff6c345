"""Whether the outliers have a hot spot: one level, or one span of a column or of the rows, in which they are common."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from lqs_scale.advice.excerpt import Excerpt
from lqs_scale.core.problem import Array

_BINS = 20
"""A span is made of whole twentieths of a column's rows."""
_MOST_VALUES_AS_LEVELS = 12
"""A column of numbers with no more distinct values is taken level by level."""
_LEAST_EVIDENCE = 12.0
"""The likelihood ratio statistic that one group must reach. Twice the log of the groups tried is added to it."""
_LEAST_RATE_RATIO = 3.0
"""The group's rate of outliers must be this many times that of the other rows."""
_LEAST_SHARE_HELD = 0.4
"""The group must hold this share of all outliers."""
_LEVEL_IS_AS_GOOD = 0.98
"""A level with this share of a span's evidence is the plainer thing to say."""


class HotSpot(NamedTuple):
    """A group of rows in which outliers are common."""

    column: str | None
    """None for the order of the rows."""
    level: str | None
    """None for a span."""
    inside: Array
    evidence: float


def hot_spot(excerpt: Excerpt, flagged: Array) -> HotSpot | None:
    """The group whose rate of outliers stands out most, if that is beyond chance and large."""
    labels = dict(excerpt.labels)
    bins: dict[str | None, Array] = {None: _bins(excerpt.block.position, excerpt.block.position)}
    for name, values in excerpt.numbers.items():
        ordered = np.sort(values)
        if np.count_nonzero(np.diff(ordered) > 0) < _MOST_VALUES_AS_LEVELS:
            labels[name] = _as_levels(values)
        else:
            bins[name] = _bins(values, ordered)
    best, groups_tried = _best_span(bins, flagged)
    for name, (levels, places) in labels.items():
        groups_tried += len(levels)
        # A missing value has the place −1, and is left out.
        rows = np.bincount(places + 1, minlength=len(levels) + 2)[1:]
        outliers = np.bincount(places + 1, flagged, len(levels) + 2)[1:]
        evidence = _evidence(flagged, rows, outliers)
        level = evidence.argmax()
        to_beat = best.evidence if best.level is not None else _LEVEL_IS_AS_GOOD * best.evidence
        if evidence[level] > 0 and evidence[level] >= to_beat:
            best = HotSpot(name, levels[level], places == level, evidence[level])
    return best if best.evidence > _LEAST_EVIDENCE + 2 * np.log(groups_tried) else None


def _bins(values: Array, ordered: Array) -> Array:
    """Each value's bin, from 0."""
    cuts = ordered[np.arange(1, _BINS) * len(ordered) // _BINS]
    return np.searchsorted(cuts, values, side="right")


def _as_levels(values: Array) -> tuple[list[str], Array]:
    finite = np.isfinite(values)
    distinct = np.unique(values[finite])
    return [f"{value:.15g}" for value in distinct], np.where(finite, np.searchsorted(distinct, values), -1)


def _best_span(bins: dict[str | None, Array], flagged: Array) -> tuple[HotSpot, int]:
    """The run of neighbouring bins, in any column, with the most evidence; and the number of runs tried."""
    starts, stops = np.triu_indices(_BINS + 1, 1)

    def in_each_span(weights: Array | None) -> Array:
        before = np.cumsum([np.bincount(own + 1, weights, _BINS + 1) for own in bins.values()], axis=1)
        return before[:, stops] - before[:, starts]

    evidence = _evidence(flagged, in_each_span(None), in_each_span(flagged))
    column, span = np.unravel_index(evidence.argmax(), evidence.shape)
    name = list(bins)[column]
    inside = (bins[name] >= starts[span]) & (bins[name] < stops[span])
    return HotSpot(name, None, inside, evidence[column, span]), evidence.size


def _evidence(flagged: Array, rows: Array, outliers: Array) -> Array:
    """For each group, the likelihood ratio statistic 2·(ℓ(group) + ℓ(rest) − ℓ(all)) against one rate of outliers.

    It is 0 if the group's rate does not stand out, or if it holds too few of the outliers.
    """
    all_rows = len(flagged)
    all_outliers = flagged.sum()
    other_rows = all_rows - rows
    other_outliers = all_outliers - outliers
    apart = _log_likelihood(outliers, rows) + _log_likelihood(other_outliers, other_rows)
    statistic = 2 * (apart - _log_likelihood(all_outliers, all_rows))
    stands_out = outliers * other_rows >= _LEAST_RATE_RATIO * other_outliers * rows
    return np.where(stands_out & (outliers >= _LEAST_SHARE_HELD * all_outliers), statistic, 0.0)


def _log_likelihood(k: Array | int, n: Array | int) -> Array:
    """The binomial ℓ = k·log(k/n) + (n − k)·log(1 − k/n), for k outliers in n rows."""
    return xlogy(k, k) + xlogy(n - k, n - k) - xlogy(n, n)
