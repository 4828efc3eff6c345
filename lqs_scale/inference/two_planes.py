"""Whether the rows are two linear populations. Where their planes cross, no gap in the residuals gives them away."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem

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


def least_squares(problem: Problem, w: Array, near: Array) -> Array:
    """With these weights. Directions that the weighted rows do not span stay as in `near`."""
    rows = np.flatnonzero(w > 1e-9)
    xt, w = problem.xt.take(rows, axis=1), w[rows]
    gram = (xt * w) @ xt.T
    gram[np.diag_indices(problem.p)] = np.diag(gram) * (1 + 1e-12) + 1e-10
    return near + np.linalg.solve(gram, xt @ (w * (problem.y[rows] - near @ xt)))


def two_planes(problem: Problem, start: Array, scale: float) -> TwoPlanes | None:
    """Fit a mixture of two regressions by EM from a robust fit, and return it only if the rows bear it out."""
    sizes, planes, least = np.abs(problem.residuals(start)), [start, start], 1e-3 * scale
    shares = np.array([sizes <= 2 * scale, (sizes > 2 * scale) & (sizes <= np.quantile(sizes, 1 - _STRAY))], float)
    # A third, flat component takes the rows that lie on neither plane.
    flat = np.log(_STRAY * problem.total / (2 * max(np.quantile(sizes, 0.99), 10 * scale))) + np.log(2 * np.pi) / 2
    for _ in range(_STEPS):
        weights = problem.w * shares
        if (totals := weights.sum(axis=1)).min() < 2 * problem.p:
            return None
        planes = [least_squares(problem, w, plane) for w, plane in zip(weights, planes, strict=True)]
        r = np.clip([problem.residuals(plane) for plane in planes], -1e100, 1e100)
        scales = np.maximum(np.sqrt((weights * r**2).sum(axis=1) / (totals - problem.p)), least)
        densities = np.exp(np.log(totals / scales)[:, None] - (r / scales[:, None]) ** 2 / 2 - flat)
        before, shares = shares, densities / (1 + densities.sum(axis=0))
        if np.abs(shares - before).mean() < _SETTLED:
            break
    if scales[1] > _LOOSEST * scales[0]:
        return None
    belongs = shares[0]
    gap = r[0] - r[1]
    far = np.abs(gap) > _APART * np.sqrt(np.mean(scales**2))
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
