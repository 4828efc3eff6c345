"""The guard against a level that is far noisier than the other rows.

At the others' scale the MM estimate rejects most of such a level, settles on some chance heap among its rows, and
calls that precise. So the level starts at its median, and gets the scale that its median absolute deviation implies.
The fit then minimises Σ w·ρ(r/(f·s)), where f is a row's factor on the scale.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.descent import ScaleProblem, lower_scale, mm_step
from lqs_scale.estimators.mm.populations import row_counts
from lqs_scale.model.own_scales import LevelScales, NoisyLevel
from lqs_scale.model.terms import Design, Term
from lqs_scale.numerics.spread import NORMAL_MEDIAN_SIZE, two_values, weighted_median
from lqs_scale.search.irls import weighted_regression

_LEAST_FACTOR = 3.0
"""A level is noisy if its own scale is so many times the fit's. Below that, the usual intervals hold."""
FAR = _LEAST_FACTOR * NORMAL_MEDIAN_SIZE
"""In scales. Over half the rows of such a level lie so far from its median."""
_SIGNIFICANCE_LEVEL = 1e-4
"""It must also have more far rows than the others by a binomial test, which allows for the number of levels."""
_FEWEST_ROWS = 8
LARGEST_FACTOR = 1e4
"""The other rows' scale is raised to keep to this. Beyond it, a noisy level's weight would be lost in rounding."""


class OwnScalesFit(NamedTuple):
    """The MM fit in which some levels have their own scales."""

    gamma: Array
    scale: float
    """That of the other rows."""
    levels: tuple[NoisyLevel, ...]
    converged: bool


class Noisy(NamedTuple):
    """A candidate that is far noisier than the other rows."""

    place: int
    """Among the candidates."""
    factor: float
    """On the scale of the fit that it was found in."""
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
    counts = row_counts(sample)
    if counts @ (np.abs(residuals / scale) > FAR) < _FEWEST_ROWS / 2:
        return None
    candidates = list(_levels(design, xt))
    found = noisy_among([rows for _, rows in candidates], residuals / scale, sample.w, counts)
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

    widest = scale * max(one.factor for one in found)
    base = max(min(scale, float(of_others)), widest / LARGEST_FACTOR)
    levels = tuple(replace(candidates[one.place][0], scale_factor=max(one.factor * scale / base, 1.0)) for one in found)
    factors = LevelScales.of(levels, design.terms).of_rows(xt)
    start = gamma + weighted_regression(sample, sample.w, shifts)
    gamma, converged = mm_step(sample.divided(factors), start, efficiency, base)
    return OwnScalesFit(gamma, base, levels, converged)


def noisy_among(candidates: list[Array], u: Array, w: Array, counts: Array) -> list[Noisy]:
    """The noisy ones among some sets of rows, given the residuals in scales and each row's observations.

    The one with the most evidence comes first. Each later one must be noisy without the rows of the earlier ones.
    """
    is_far = np.abs(u) > FAR
    significance = _SIGNIFICANCE_LEVEL / max(len(candidates), 1)
    # Rows that lie far from their median lie mostly far from the fit too, which rules out most levels at once.
    suspects = {place: rows for place, rows in enumerate(candidates) if w[rows] @ is_far[rows] > w[rows].sum() / 3}
    is_left = np.ones(len(u), bool)
    found: list[Noisy] = []
    while True:
        counts_left = counts * is_left
        tested = [
            _tested(place, rows[is_left[rows]], u, w, counts_left, significance) for place, rows in suspects.items()
        ]
        clearest = max(filter(None, tested), key=lambda one: one.evidence, default=None)
        if clearest is None:
            return found
        found.append(clearest)
        is_left[clearest.rows] = False


def _tested(place: int, rows: Array, u: Array, w: Array, counts: Array, significance: float) -> Noisy | None:
    """The candidate with its factor, if it is noisy beside the other rows that have a count."""
    size = counts[rows].sum()
    if size < _FEWEST_ROWS:
        return None
    median = weighted_median(u[rows], w[rows])
    deviations = np.abs(u[rows] - median)
    factor = weighted_median(deviations, w[rows]) / NORMAL_MEDIAN_SIZE
    if factor < _LEAST_FACTOR:
        return None
    others = counts.sum() - size
    far = float(counts[rows] @ (deviations > FAR))
    far_elsewhere = counts @ (np.abs(u) > FAR) - counts[rows] @ (np.abs(u[rows]) > FAR)
    share = (far_elsewhere + 1) / (others + 2)
    if others < _FEWEST_ROWS or bdtrc(round(far) - 1, round(size), share) > significance:
        return None
    return Noisy(place, factor, rows, median, far - share * size)


def _levels(design: Design, xt: Array) -> Iterator[tuple[NoisyLevel, Array]]:
    """The levels of each term with their rows, and the cells of two terms that interact."""
    of_terms = {term.label: list(_levels_of(term, design, xt)) for term, _ in design.parts}
    for labels, (term, _) in zip(design.variables.terms, design.parts, strict=True):
        yield from of_terms[term.label]
        if len(labels) == 2 and all(label in of_terms for label in labels):
            # The cells that no column of the interaction marks decide its coefficients just as much.
            for (one, rows), (other, more_rows) in product(*(of_terms[label] for label in labels)):
                yield one.within(other), np.intersect1d(rows, more_rows, assume_unique=True)


def _levels_of(term: Term, design: Design, xt: Array) -> Iterator[tuple[NoisyLevel, Array]]:
    """Each value of a term that has two, or each level of a category, with its rows."""
    places = design.places(term)
    for name, place in places.items():
        pair = two_values(xt[place])
        if pair is None:
            continue
        low, high = pair
        cut = {name: (low + high) / 2}
        yield NoisyLevel(name=f"{name} = {high:g}", above=cut, at_most={}), np.flatnonzero(xt[place] == high)
        # The rows outside one level of a category are several levels, which are looked at in their turn.
        if len(term.names) == 1:
            yield NoisyLevel(name=f"{name} = {low:g}", above={}, at_most=cut), np.flatnonzero(xt[place] == low)
    if len(design.levels.get(term.label, ())) > len(places) == len(term.names) > 1:
        level = NoisyLevel(name=f"the reference level of {term.label}", above={}, at_most=dict.fromkeys(places, 0.5))
        yield level, np.flatnonzero(~xt[list(places.values())].any(axis=0))
