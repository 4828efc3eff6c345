"""Whether the rows are two linear populations. Where their planes cross, no gap in the residuals gives them away."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem

_STEPS, _SETTLED = 100, 3e-4
"""EM stops once the rows' probabilities change by this much on average."""
_APART = 3.5
"""In standard deviations. Only rows at which the planes are this far apart can show which one they belong to."""
_FEWEST, _MOST_BETWEEN = 20, 0.18
"""So many such rows must exist, and at most this share may lie in the middle third. One population has more."""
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
    belongs, planes, least = 1.0 * (np.abs(problem.residuals(start)) <= 2 * scale), [start, start], 1e-3 * scale
    for _ in range(_STEPS):
        weights = problem.w * np.array([belongs, 1 - belongs])
        if (totals := weights.sum(axis=1)).min() < 2 * problem.p:
            return None
        planes = [least_squares(problem, w, plane) for w, plane in zip(weights, planes, strict=True)]
        r = np.clip([problem.residuals(plane) for plane in planes], -1e100, 1e100)
        scales = np.maximum(np.sqrt((weights * r**2).sum(axis=1) / (totals - problem.p)), least)
        first, second = np.log(totals / scales)[:, None] - (r / scales[:, None]) ** 2 / 2
        before, belongs = belongs, (1 + np.tanh((first - second) / 2)) / 2
        if np.abs(belongs - before).mean() < _SETTLED:
            break
    gap = r[0] - r[1]
    far = np.abs(gap) > _APART * np.sqrt(np.mean(scales**2))
    if far.sum() < _FEWEST or np.mean(np.abs(r[0, far] / gap[far] - 0.5) < 1 / 6) > _MOST_BETWEEN:
        return None
    sides = [belongs[side].mean() for side in (far & (gap > 0), far & (gap < 0)) if side.sum() >= _FEWEST / 2]
    mixed = sides and all(_LEAST_EACH < share < 1 - _LEAST_EACH for share in sides)
    return TwoPlanes(planes[0], planes[1], float(scales[0]), belongs) if mixed and totals[0] > 0.8 * totals[1] else None
