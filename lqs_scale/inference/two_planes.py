"""Whether the rows are two linear populations. Where their planes cross, no gap in the residuals gives them away."""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.kernels.dense import Scratch, assign, normal_equations, residuals_into, scratch_for, subtract_multiple
from lqs_scale.kernels.jit import kernel, signed, unsigned
from lqs_scale.kernels.linear import cholesky, solve_lower, solve_upper

_STEPS, _SETTLED = 100, 3e-4
"""EM stops once the rows' probabilities change by this much on average."""
_STRAY, _LOOSEST = 0.03, 3.0
"""The share of rows that may lie on neither plane, and how much wider the second population may be than the first."""
_APART = 3.5
"""In standard deviations. Only rows at which the planes are this far apart can show which one they belong to."""
_FEWEST, _MOST_BETWEEN = 20, 0.18
"""So many such rows must exist, and at most this share may lie in the middle third. One population has more."""
_MIRROR = 5
"""The second plane must hold this many times the rows of its mirror image. A widening spread fills both alike."""
_LEAST_EACH = 0.05
"""On either side of the crossing each plane must hold this share. A curve gives each side to one plane."""


class TwoPlanes(NamedTuple):
    first: Array
    second: Array
    scale: float
    """Of the rows about the first."""
    belongs: Array
    """Each row's probability of belonging to the first."""


@kernel
def reweigh(xt: Array, y: Array, w: Array, gamma: Array, s: Scratch) -> float:
    """Move γ to the least squares fit with these weights, and return its sum of squares. The residuals are in `s.r`.

    Directions that the weighted rows do not span stay as they are.
    """
    residuals_into(xt, y, gamma, s.r)
    count, squares = unsigned(0), 0.0
    for i in range(len(y)):
        s.rows[count], s.first[count], s.second[count] = i, w[i], w[i] * s.r[i]
        count += unsigned(w[i] > 1e-9)
    normal_equations(xt, signed(count), s)
    for j in range(len(gamma)):
        s.gram[j, j] += 1e-12 * s.gram[j, j] + 1e-10
    if cholesky(s.gram):
        solve_lower(s.gram, s.step)
        solve_upper(s.gram, s.step)
        subtract_multiple(gamma, -1.0, s.step)
    residuals_into(xt, y, gamma, s.r)
    for i in range(len(y)):
        squares += w[i] * min(abs(s.r[i]), 1e100) ** 2 if w[i] > 0 else 0.0
    return squares


@kernel
def _mixture(xt: Array, y: Array, w: Array, planes: Array, shares: Array, r: Array, flat: float, least: float) -> Array:
    """EM on the planes, the rows' shares and the residuals, in place.

    Returns each plane's scale and weight, or scales of 0 if one has too few rows.
    """
    (p, n), s, found = xt.shape, scratch_for(xt), np.zeros((2, 2))
    for _ in range(_STEPS):
        for k in range(2):
            total = 0.0
            for i in range(n):
                s.size[i] = w[i] * shares[k, i]
                total += s.size[i]
            if total < 2 * p:
                return np.zeros((2, 2))
            found[0, k], found[1, k] = max(math.sqrt(reweigh(xt, y, s.size, planes[k], s) / (total - p)), least), total
            assign(r[k], s.r)
        change, first, second = 0.0, found[1, 0] / found[0, 0] / flat, found[1, 1] / found[0, 1] / flat
        for i in range(n):
            a = first * math.exp(-min((r[0, i] / found[0, 0]) ** 2 / 2, 500.0))
            b = second * math.exp(-min((r[1, i] / found[0, 1]) ** 2 / 2, 500.0))
            a, b = a / (1 + a + b), b / (1 + a + b)
            change += abs(a - shares[0, i]) + abs(b - shares[1, i])
            shares[0, i], shares[1, i] = a, b
        if change < _SETTLED * 2 * n:
            break
    return found


def _quantile(ordered: Array, share: float) -> float:
    below, part = divmod(share * (len(ordered) - 1), 1)
    return float(ordered[int(below)] * (1 - part) + ordered[int(below) + 1] * part)


def two_planes(problem: Problem, start: Array, scale: float) -> TwoPlanes | None:
    """Fit a mixture of two regressions by EM from a robust fit, and return it only if the rows bear it out."""
    sizes, planes, r = np.abs(problem.residuals(start)), np.array([start, start]), np.empty((2, problem.n))
    ordered, near = np.sort(sizes), sizes <= 2 * scale
    shares = np.array([near, ~near & (sizes <= _quantile(ordered, 1 - _STRAY))], float)
    # A third, flat component takes the rows that lie on neither plane.
    flat = _STRAY * problem.total / (2 * max(_quantile(ordered, 0.99), 10 * scale)) * math.sqrt(2 * math.pi)
    scales, totals = _mixture(problem.xt, problem.y, problem.w, planes, shares, r, flat, 1e-3 * scale)
    if not 0 < scales[1] <= _LOOSEST * scales[0]:
        return None
    belongs = shares[0]
    gap = r[0] - r[1]
    far = np.abs(gap) > _APART * math.hypot(*scales) / math.sqrt(2)
    # Where each row lies, with the first plane at 0 and the second at 1.
    place = r[0, far] / gap[far]
    between, second, mirrored = (
        np.count_nonzero(np.abs(place - at) < half) for at, half in ((0.5, 1 / 6), (1, 1 / 3), (-1, 1 / 3))
    )
    if second < _FEWEST / 2 or between > min(_MOST_BETWEEN * far.sum(), 0.7 * second) or _MIRROR * mirrored > second:
        return None
    # Those of the first plane must be no wider there than elsewhere. A normal's median size is 0.67 of its scale.
    if (place < 0.5).any() and np.median(np.abs(r[0, far][place < 0.5])) > scales[0]:
        return None
    sides = [side for side in (far & (gap > 0), far & (gap < 0)) if side.sum() >= _FEWEST]
    mixed = sides and all(shares[:, side].mean(axis=1).min() > _LEAST_EACH for side in sides)
    return TwoPlanes(planes[0], planes[1], float(scales[0]), belongs) if mixed and totals[0] > 0.8 * totals[1] else None
