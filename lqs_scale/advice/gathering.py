"""Whether the outliers gather in one level, or in one span of a column or of the rows."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from lqs_scale.advice.glimpse import Glimpse
from lqs_scale.core.problem import Array

_BINS, _FEW_VALUES = 20, 12
"""A span is made of whole twentieths of a column's rows. A column with few values is taken level by level."""
_EVIDENCE = 12.0
"""The likelihood ratio statistic that one group must reach. Twice the log of the groups tried is added to it."""
_RATIO, _HELD = 3.0, 0.4
"""The group's rate must be this many times the others', and it must hold this share of the outliers."""


class Gathering(NamedTuple):
    column: str | None
    """None for the order of the rows."""
    level: str | None
    """None for a span."""
    inside: Array
    evidence: float


def gathering(seen: Glimpse, flagged: Array) -> Gathering | None:
    """The group whose rate of outliers stands out most, if that is beyond chance and large."""
    columns: dict[str | None, Array] = {None: seen.block.position, **seen.numbers}  # type: ignore[dict-item]
    labels, spans, n = dict(seen.labels), {}, len(flagged)
    for name, values in columns.items():
        ordered = np.sort(values)
        if name is not None and np.count_nonzero(np.diff(ordered) > 0) < _FEW_VALUES:
            distinct = np.unique(ordered[np.isfinite(ordered)])
            labels[name] = (
                [f"{v:.15g}" for v in distinct],
                np.where(np.isfinite(values), np.searchsorted(distinct, values), -1),
            )
        else:
            spans[name] = np.searchsorted(ordered[np.arange(1, _BINS) * n // _BINS], values, side="right")
    low, high = np.triu_indices(_BINS + 1, 1)
    bins = np.array(list(spans.values())) + (_BINS + 1) * np.arange(len(spans))[:, None] + 1
    counts = [
        np.bincount(bins.ravel(), np.tile(w, len(spans)), (_BINS + 1) * len(spans)) for w in (np.ones(n), flagged)
    ]
    running = np.cumsum(np.reshape(counts, (2, len(spans), -1)), axis=2)
    by_span = _evidence(flagged, *(running[:, :, high] - running[:, :, low]))
    column, span = np.unravel_index(by_span.argmax(), by_span.shape)
    name, tried = list(spans)[column], by_span.size
    best = Gathering(name, None, (spans[name] >= low[span]) & (spans[name] < high[span]), by_span.max())
    for name, (levels, places) in labels.items():
        by_level = _evidence(flagged, *(np.bincount(places + 1, w, len(levels) + 2)[1:] for w in (None, flagged)))
        tried += len(levels)
        # A level that does as well as a span is the plainer thing to say.
        if by_level.max() > 0 and by_level.max() >= (0.98 if best.level is None else 1) * best.evidence:
            best = Gathering(name, levels[by_level.argmax()], places == by_level.argmax(), by_level.max())
    return best if best.evidence > _EVIDENCE + 2 * np.log(tried) else None


def _evidence(flagged: Array, rows: Array, outliers: Array) -> Array:
    """For groups of so many rows and outliers, the statistic against one common rate; 0 if the contrast is small."""

    def likelihood(k: Array, n: Array) -> Array:
        return xlogy(k, k) + xlogy(n - k, n - k) - xlogy(n, n)

    n, k = np.array(float(len(flagged))), np.array(float(flagged.sum()))
    large = (outliers * (n - rows) >= _RATIO * (k - outliers) * rows) & (outliers >= _HELD * k)
    return 2 * (likelihood(outliers, rows) + likelihood(k - outliers, n - rows) - likelihood(k, n)) * large
