"""Treatments that are not quite constant, such as a tax rate that was computed from sums in cents.

Their few real changes look like bad leverage beside the many tiny ones, and an S estimate would take its slope from
the tiny ones alone. Wrong values of an ordinary feature look much the same. But those mostly stand alone in their
level, and the small changes have a slope of their own, which contradicts that of the large ones.
"""

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.mm.pairs import Pairs
from lqs_scale.estimators.mm.sparse_columns import LEAST_EQUAL_SHARE
from lqs_scale.numerics.spread import weighted_median
from lqs_scale.panels.leverage_weights import about_level_medians
from lqs_scale.panels.partition import Partition

_GAP = (1 / 12, 1 / 4)
"""As shares of the change that decides a slope. Jitter lies below, and real changes above."""
_MOST_IN_THE_GAP = 0.1
"""For each pair above it."""
_CONTRADICTED_FROM = 3.0
"""In standard errors."""


def jitter_tolerances(sample: Partition, pairs: Pairs) -> dict[int, float]:
    """For each term whose changes are mostly tiny and otherwise far larger, a size between the two kinds."""
    tolerances = {}
    enough = LEAST_EQUAL_SHARE * pairs.w.sum()
    for term, feature in enumerate(sample.rows.xt):
        sizes = pairs.change_sizes(feature)
        # No gap can lie higher than this, which rules out most terms without sorting.
        if pairs.w @ (sizes == 0) > enough or pairs.w @ (sizes < _GAP[0] * sizes.max()) <= enough:
            continue
        squares = pairs.w * (sizes / sizes.max()) ** 2
        low, high = weighted_median(sizes, squares / squares.mean()) * np.array(_GAP)
        in_the_gap = pairs.w @ ((low <= sizes) & (sizes < high))
        has_a_gap = pairs.w @ (sizes < low) > enough and in_the_gap <= _MOST_IN_THE_GAP * (pairs.w @ (sizes >= high))
        tolerance = float(low + high) / 2
        if has_a_gap and _lasts(sample, feature, tolerance):
            tolerances[term] = tolerance
    return tolerances


def _lasts(sample: Partition, feature: Array, tolerance: float) -> bool:
    """Whether most levels that have a row far from their median have several."""
    far_rows = sample.level_sums(np.abs(about_level_medians(sample, feature)) > tolerance)
    return bool(np.count_nonzero(far_rows > 1) > np.count_nonzero(far_rows == 1))


def follows(feature: Array, tolerance: float, pairs: Pairs, residuals: Array) -> bool:
    """Whether the small changes of a feature agree with a fit, by a score test on the signs of the differences.

    The statistic is Σ z/√(Σ z²), where z is the sum of w·sign(Δx)·sign(Δr) over the pairs that begin at one row. Each
    row also ends as many pairs, which about doubles the variance.
    """
    small = pairs.where(pairs.change_sizes(feature) <= tolerance)
    scores = small.w * np.sign(small.differences(feature)) * np.sign(small.differences(residuals))
    of_rows = np.bincount(small.first, scores)
    return bool(abs(of_rows.sum()) <= _CONTRADICTED_FROM * np.sqrt(2 * of_rows @ of_rows))
