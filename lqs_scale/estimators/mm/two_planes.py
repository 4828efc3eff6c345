"""Whether the rows are two linear populations. Where their planes cross, no gap in the residuals gives them away."""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.kernels.dense import assign, scratch_for
from lqs_scale.kernels.jit import kernel
from lqs_scale.kernels.least_squares import move_to_least_squares

_MOST_EM_STEPS = 100
_SETTLED_CHANGE = 3e-4
"""EM stops once the rows' probabilities change by this much on average."""
_STRAY_SHARE = 0.03
"""Of the rows, that may lie on neither plane."""
_MOST_SCALE_RATIO = 3.0
"""How much wider the second population may be than the first."""
_LEAST_WEIGHT_RATIO = 0.8
"""The first population must weigh at least this much of the second."""
SEPARATED_DISTANCE = 3.5
"""In standard deviations. Only rows at which the planes are this far apart can show which one they belong to."""
_FEWEST_SEPARATED_ROWS = 20
"""On one side of the crossing. The second plane must hold half as many in all."""
_MOST_SHARE_BETWEEN = 0.18
"""Of the rows where the planes lie far apart, in the middle third between them. One population has more there."""
_LEAST_MIRROR_RATIO = 5
"""The second plane must hold this many times the rows of its mirror image. A widening spread fills both alike."""
_LEAST_SHARE_ON_A_SIDE = 0.05
"""On either side of the crossing each plane must hold this share. A curve gives each side to one plane."""


class TwoPlanes(NamedTuple):
    """A mixture of two regressions."""

    first: Array
    second: Array
    scale: float
    """Of the rows about the first."""
    belongs: Array
    """Each row's probability of belonging to the first."""


class _Mixture(NamedTuple):
    """Each field has an entry for the first plane and one for the second."""

    planes: Array
    shares: Array
    """Each row's probability of belonging to the plane."""
    residuals: Array
    scales: Array
    weights: Array


def two_planes(sample: Sample, start: Array, scale: float) -> TwoPlanes | None:
    """Fit a mixture of two regressions by EM from a robust fit, and return it only if the rows bear it out."""
    sizes = np.abs(sample.residuals(start))
    stray_from, extent = np.interp(
        np.array([1 - _STRAY_SHARE, 0.99]) * (sample.n - 1), np.arange(sample.n), np.sort(sizes)
    )
    near = sizes <= 2 * scale
    mixture = _Mixture(
        planes=np.array([start, start]),
        shares=np.array([near, ~near & (sizes <= stray_from)], float),
        residuals=np.empty((2, sample.n)),
        scales=np.zeros(2),
        weights=np.zeros(2),
    )
    # A third, flat component takes the rows that lie on neither plane. This is its weight times its density, times √2π.
    flat = _STRAY_SHARE * sample.total / (2 * max(extent, 10 * scale)) * math.sqrt(2 * math.pi)
    if not _fit_mixture(sample.xt, sample.y, sample.w, mixture, flat, 1e-3 * scale) or not _is_borne_out(mixture):
        return None
    return TwoPlanes(mixture.planes[0], mixture.planes[1], float(mixture.scales[0]), mixture.shares[0])


def _is_borne_out(mixture: _Mixture) -> bool:
    """EM finds two planes in heavy tails, in a widening spread and in a curve too. These checks turn those away."""
    first_scale, second_scale = mixture.scales
    first_weight, second_weight = mixture.weights
    if not (0 < second_scale <= _MOST_SCALE_RATIO * first_scale and first_weight > _LEAST_WEIGHT_RATIO * second_weight):
        return False
    gap = mixture.residuals[0] - mixture.residuals[1]
    separated = np.abs(gap) > SEPARATED_DISTANCE * math.hypot(first_scale, second_scale) / math.sqrt(2)
    from_first = mixture.residuals[0, separated]

    # Where each row lies, with the first plane at 0 and the second at 1.
    place = from_first / gap[separated]
    between = np.count_nonzero(np.abs(place - 0.5) < 1 / 6)
    on_second = np.count_nonzero(np.abs(place - 1) < 1 / 3)
    on_mirror_image = np.count_nonzero(np.abs(place + 1) < 1 / 3)
    has_a_dip = between <= min(_MOST_SHARE_BETWEEN * len(place), 0.7 * on_second)
    is_one_sided = on_second >= _LEAST_MIRROR_RATIO * on_mirror_image
    if not (has_a_dip and is_one_sided and on_second >= _FEWEST_SEPARATED_ROWS / 2):
        return False

    # Those of the first plane must be no wider there than elsewhere. A normal's median size is 0.67 of its scale.
    on_first = from_first[place < 0.5]
    if len(on_first) and np.median(np.abs(on_first)) > first_scale:
        return False
    sides = [side for side in (separated & (gap > 0), separated & (gap < 0)) if side.sum() >= _FEWEST_SEPARATED_ROWS]
    return bool(sides) and all(mixture.shares[:, side].mean(axis=1).min() > _LEAST_SHARE_ON_A_SIDE for side in sides)


@kernel
def _fit_mixture(xt: Array, y: Array, w: Array, mixture: _Mixture, flat: float, least_scale: float) -> bool:
    """EM (Dempster, Laird and Rubin, 1977), in place. False if a plane is left with too few rows."""
    p, n = xt.shape
    planes, shares, residuals, scales, weights = mixture
    s = scratch_for(xt)
    own_w = np.empty(n)
    for _ in range(_MOST_EM_STEPS):
        # Maximisation: each plane is the least squares fit of its share of the rows.
        for k in range(2):
            total = 0.0
            for i in range(n):
                own_w[i] = w[i] * shares[k, i]
                total += own_w[i]
            if total < 2 * p:
                return False
            squares = move_to_least_squares(xt, y, own_w, planes[k], s)
            scales[k] = max(math.sqrt(squares / (total - p)), least_scale)
            weights[k] = total
            assign(residuals[k], s.r)
        # Expectation: each row's odds of lying on either plane, against those of being a stray.
        first_peak = weights[0] / scales[0] / flat
        second_peak = weights[1] / scales[1] / flat
        change = 0.0
        for i in range(n):
            first_odds = first_peak * math.exp(-min((residuals[0, i] / scales[0]) ** 2 / 2, 500.0))
            second_odds = second_peak * math.exp(-min((residuals[1, i] / scales[1]) ** 2 / 2, 500.0))
            first = first_odds / (1 + first_odds + second_odds)
            second = second_odds / (1 + first_odds + second_odds)
            change += abs(first - shares[0, i]) + abs(second - shares[1, i])
            shares[0, i] = first
            shares[1, i] = second
        if change < _SETTLED_CHANGE * 2 * n:
            break
    return True
