"""Levels of a model's terms whose rows are far noisier than the rest, and so have a scale of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array


@dataclass(frozen=True, kw_only=True)
class NoisyLevel:
    """The rows in which each of some terms lies on a given side of its cut."""

    name: str
    """In words, such as treated = 1."""
    above: dict[str, float]
    at_most: dict[str, float]
    scale_factor: float = 1.0
    """The level's scale over that of the other rows."""

    def within(self, other: "NoisyLevel") -> "NoisyLevel":
        """The rows that lie in both."""
        name = f"{self.name} and {other.name}"
        return NoisyLevel(name=name, above=self.above | other.above, at_most=self.at_most | other.at_most)


class LevelScales(NamedTuple):
    """Some noisy levels, as arrays with a last axis that may hold one model for each row."""

    signs: Array
    """For each level and term: 1 if the term lies above its cut, −1 if it does not, and 0 if it plays no part."""
    cuts: Array
    factors: Array

    @staticmethod
    def of(levels: Sequence[NoisyLevel], terms: Sequence[str]) -> "LevelScales":
        """For rows whose features are these terms."""
        signs = np.zeros((len(levels), len(terms)))
        cuts = np.zeros_like(signs)
        for k, level in enumerate(levels):
            for term, cut in (level.above | level.at_most).items():
                signs[k, terms.index(term)] = 1 if term in level.above else -1
                cuts[k, terms.index(term)] = cut
        return LevelScales(signs, cuts, np.array([level.scale_factor for level in levels]))

    def padded(self, count: int) -> "LevelScales":
        """A copy with `count` levels, so that models can be stacked. The added ones have the factor 1."""
        more = count - len(self.cuts)
        factors = np.append(self.factors, np.ones(more))
        below = ((0, more), (0, 0))
        return LevelScales(np.pad(self.signs, below), np.pad(self.cuts, below), factors)

    def of_rows(self, xt: Array) -> Array | float:
        """Each row's factor: the largest among the levels that it is in, or else 1."""
        largest: Array | float = 1.0
        for signs, cuts, factor in zip(*self, strict=True):
            signs = signs.reshape(len(xt), -1)
            cuts = cuts.reshape(len(xt), -1)
            used = np.flatnonzero(signs.any(axis=1))
            is_inside = ((signs[used] == 0) | ((xt[used] > cuts[used]) == (signs[used] > 0))).all(axis=0)
            largest = np.maximum(largest, np.where(is_inside, factor, 1.0))
        return largest
