"""The guard against a level that is far noisier than the other rows.

At the others' scale the MM estimate rejects most of such a level, settles on some chance heap among its rows, and
calls that precise. So the level starts at its median, and gets the scale that its median absolute deviation implies.
The fit then minimises Σ w·ρ(r/(f·s)), where f is a row's factor on the scale.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.descent import ScaleProblem, lower_scale, mm_step
from lqs_scale.estimators.mm.populations import row_counts
from lqs_scale.model.own_scales import LevelScales, NoisyLevel
from lqs_scale.model.terms import Design
from lqs_scale.numerics.spread import NORMAL_MEDIAN_SIZE, two_values, weighted_median
from lqs_scale.search.irls import weighted_regression

_LEAST_FACTOR = 3.0
"""A level is noisy if its own scale is so many times the fit's. Below that, the usual intervals hold."""
_FAR = _LEAST_FACTOR * NORMAL_MEDIAN_SIZE
"""In scales. Over half the rows of such a level lie so far from its median."""
_SIGNIFICANCE_LEVEL = 1e-4
"""It must also have more far rows than the others by a binomial test, which allows for the number of levels."""
_FEWEST_ROWS = 8
_LARGEST_FACTOR = 1e4
"""The other rows' scale is raised to keep to this. Beyond it, a noisy level's weight would be lost in rounding."""


class OwnScalesFit(NamedTuple):
    """The MM fit in which some levels have their own scales."""

    gamma: Array
    scale: float
    """That of the other rows."""
    levels: tuple[NoisyLevel, ...]
    converged: bool


class _Found(NamedTuple):
    level: NoisyLevel
    """Its factor is on the scale of the fit that it was found in."""
    rows: Array
    """Those that no level found earlier has."""
    median: float
    evidence: float
    """The number of its far rows beyond those that the other rows' share would give."""


def with_own_scales(
    design: Design, xt: Array, sample: Sample, gamma: Array, scale: float, efficiency: float
) -> OwnScalesFit | None:
    """The fit to use instead of γ, if some level is clearly noisy. `xt` has the features in the user's units."""
    residuals = sample.residuals(gamma)
    found = _noisy_levels(design, xt, residuals / scale, sample)
    if not found:
        return None
    shifts = np.zeros(sample.n)
    is_other = np.ones(sample.n, bool)
    for one in found:
        shifts[one.rows] = one.median * scale
        is_other[one.rows] = False
    others = sample.take(np.flatnonzero(is_other))
    of_others = lower_scale(ScaleProblem(others, (others.total - sample.p) / 2), [gamma], 0, 1e-9, scale).values[0]
    if others.n <= 2 * sample.p or not of_others:
        return None

    widest = scale * max(one.level.scale_factor for one in found)
    base = max(min(scale, float(of_others)), widest / _LARGEST_FACTOR)
    levels = tuple(replace(one.level, scale_factor=max(one.level.scale_factor * scale / base, 1.0)) for one in found)
    factors = LevelScales.of(levels, design.terms).of_rows(xt)
    start = gamma + weighted_regression(sample, sample.w, shifts)
    gamma, converged = mm_step(sample.divided(factors), start, efficiency, base)
    return OwnScalesFit(gamma, base, levels, converged)


def _noisy_levels(design: Design, xt: Array, u: Array, sample: Sample) -> list[_Found]:
    """The level with the most evidence first. Each later one must be noisy without the rows of the earlier ones."""
    is_far = np.abs(u) > _FAR
    counts = row_counts(sample)
    if counts @ is_far < _FEWEST_ROWS / 2:
        return []
    candidates = list(_levels(design, xt))
    significance = _SIGNIFICANCE_LEVEL / max(len(candidates), 1)
    # Rows that lie far from their median lie mostly far from the fit too, which rules out most levels at once.
    suspects = [(level, rows) for level, rows in candidates if sample.w[rows] @ is_far[rows] > sample.w[rows].sum() / 3]
    is_left = np.ones(sample.n, bool)
    found: list[_Found] = []
    while True:
        tested = [
            _tested(level, rows[is_left[rows]], u, sample.w, counts * is_left, significance) for level, rows in suspects
        ]
        clearest = max(filter(None, tested), key=lambda one: one.evidence, default=None)
        if clearest is None:
            return found
        found.append(clearest)
        is_left[clearest.rows] = False


def _tested(level: NoisyLevel, rows: Array, u: Array, w: Array, counts: Array, significance: float) -> _Found | None:
    """The level with its factor, if it is noisy beside the other rows that have a count."""
    size = counts[rows].sum()
    others = counts.sum() - size
    if min(size, others) < _FEWEST_ROWS:
        return None
    median = weighted_median(u[rows], w[rows])
    deviations = np.abs(u[rows] - median)
    factor = weighted_median(deviations, w[rows]) / NORMAL_MEDIAN_SIZE
    far = float(counts[rows] @ (deviations > _FAR))
    far_elsewhere = counts @ (np.abs(u) > _FAR) - counts[rows] @ (np.abs(u[rows]) > _FAR)
    share = (far_elsewhere + 1) / (others + 2)
    if factor < _LEAST_FACTOR or bdtrc(round(far) - 1, round(size), share) > significance:
        return None
    return _Found(replace(level, scale_factor=factor), rows, median, far - share * size)


def _levels(design: Design, xt: Array) -> Iterator[tuple[NoisyLevel, Array]]:
    """Each value of a term that has two, and each level of a category, with its rows."""
    for term, _ in design.parts:
        places = design.places(term)
        values = {name: two_values(xt[place]) for name, place in places.items()}
        for name, place in places.items():
            pair = values[name]
            if pair is None:
                continue
            low, high = pair
            # The rows outside one level of a category are several levels, which are looked at in their turn.
            for value in [high, low] if len(term.names) == 1 else [high]:
                level = NoisyLevel(
                    name=f"{name} = {value:g}",
                    terms=[name],
                    cut=(low + high) / 2,
                    is_above=value == high,
                    scale_factor=1.0,
                )
                yield level, np.flatnonzero(xt[place] == value)
        labels = design.levels.get(term.label, ())
        if len(labels) > len(places) == len(term.names) > 1:
            level = NoisyLevel(
                name=f"the reference level of {term.label}",
                terms=list(places),
                cut=0.5,
                is_above=False,
                scale_factor=1.0,
            )
            yield level, np.flatnonzero(~xt[list(places.values())].any(axis=0))
