"""Levels of a model's terms whose rows are far noisier than the rest, and so have a scale of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array


@dataclass(frozen=True, kw_only=True)
class NoisyLevel:
    """The rows in which each of some terms lies on one side of a cut."""

    name: str
    """In words, such as treated = 1."""
    terms: list[str]
    cut: float
    is_above: bool
    """Whether the terms lie above the cut. Otherwise they are at most the cut."""
    scale_factor: float
    """The level's scale over that of the other rows."""


class LevelScales(NamedTuple):
    """Some noisy levels, as arrays with a last axis that may hold one model for each row."""

    signs: Array
    """For each level and term: 1 if the term lies above the cut, −1 if it does not, and 0 if it plays no part."""
    cuts: Array
    factors: Array

    @staticmethod
    def of(levels: Sequence[NoisyLevel], terms: Sequence[str]) -> "LevelScales":
        """For rows whose features are these terms."""
        signs = np.zeros((len(levels), len(terms)))
        for row, level in zip(signs, levels, strict=True):
            row[[terms.index(term) for term in level.terms]] = 1 if level.is_above else -1
        cuts = np.array([level.cut for level in levels])
        return LevelScales(signs, cuts, np.array([level.scale_factor for level in levels]))

    def padded(self, count: int) -> "LevelScales":
        """A copy with `count` levels, so that models can be stacked. The added ones have the factor 1."""
        more = count - len(self.cuts)
        factors = np.append(self.factors, np.ones(more))
        return LevelScales(np.pad(self.signs, ((0, more), (0, 0))), np.append(self.cuts, np.zeros(more)), factors)

    def of_rows(self, xt: Array) -> Array | float:
        """Each row's factor: the largest among the levels that it is in, or else 1."""
        largest: Array | float = 1.0
        for signs, cut, factor in zip(*self, strict=True):
            signs = signs.reshape(len(xt), -1)
            used = np.flatnonzero(signs.any(axis=1))
            is_inside = ((signs[used] == 0) | ((xt[used] > cut) == (signs[used] > 0))).all(axis=0)
            largest = np.maximum(largest, np.where(is_inside, factor, 1.0))
        return largest
