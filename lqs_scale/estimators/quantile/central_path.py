"""What each row does in the interior point method of Portnoy and Koenker (1997).

The dual problem is to maximise Σ w·a·y over 0 ≤ a ≤ 1, with Σ w·(a − 1 + τ)·x = 0. A row's `rank` a ends at 1 above the
fit and at 0 below it. Its residual is `above` − `below`, both positive, and the method follows the path on which
a·below and (1 − a)·above are the same for all rows, as that value falls to 0.

Each step is a weighted least squares fit of the rows' `misfit`, under the weights w·`give`. A row's rank then moves by
its give times what that fit leaves of its misfit. Mehrotra's (1992) method takes two such steps: a bold one, which aims
at a gap of 0, shows which gap the real one should aim at, and what it must make up for.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array

FIRST_MARGIN = 0.2
"""How far inside its bounds the path begins, in mean residuals."""
_SHARE_OF_THE_WAY = 0.9995
"""A step stops this short of the boundary."""


class Aims(NamedTuple):
    """After a step, a·below is to be a·`below`, and (1 − a)·above is to be (1 − a)·`above`."""

    below: Array | float = 0.0
    above: Array | float = 0.0


class Step(NamedTuple):
    """The changes of a whole step."""

    rank: Array
    above: Array
    below: Array


class Lengths(NamedTuple):
    """The shares of a step that the ranks and the fit take."""

    of_ranks: float
    of_fit: float

    @staticmethod
    def within(overshoots: Array) -> "Lengths":
        """The longest ones, if the whole step would go so many times as far as the nearest bound."""
        return Lengths(*(_SHARE_OF_THE_WAY / np.maximum(overshoots, _SHARE_OF_THE_WAY)).tolist())


class Point(NamedTuple):
    """A point inside the bounds."""

    rank: Array
    spare: Array
    """1 − a, which keeps its own digits as a nears 1."""
    above: Array
    below: Array

    @staticmethod
    def first(residuals: Array, tau: float, margin: float) -> "Point":
        """Every rank is 1 − τ, which satisfies the constraints whatever the features."""
        count = len(residuals)
        above = np.maximum(residuals, 0) + margin
        return Point(np.full(count, 1 - tau), np.full(count, tau), above, np.maximum(-residuals, 0) + margin)

    def gap(self, w: Array) -> float:
        """How far the fit's loss lies above the dual's value, at most."""
        return float(w @ (self.rank * self.below + self.spare * self.above))

    def give(self) -> Array:
        """How far each row's rank moves with its residual."""
        return 1 / (self.above / self.spare + self.below / self.rank)

    def misfit(self, aims: Aims) -> Array:
        """The response of the step's regression."""
        return self.above - self.below + (aims.below - aims.above)

    def step(self, of_ranks: Array, aims: Aims) -> Step:
        """The step in which the ranks change by so much."""
        above = aims.above + self.above * (of_ranks / self.spare - 1)
        below = aims.below - self.below * (of_ranks / self.rank + 1)
        return Step(of_ranks, above, below)

    def aims_after(self, bold: Step, product: float) -> Aims:
        """Those that bring each row's two products to this value, and make up for the bold step's second order."""
        return Aims((product - bold.rank * bold.below) / self.rank, (product + bold.rank * bold.above) / self.spare)

    def overshoots(self, step: Step) -> Array:
        """How many times as far as their nearest bound the whole step takes the ranks, and the fit."""
        of_ranks = max((step.rank / self.spare).max(), -(step.rank / self.rank).min())
        of_fit = -min((step.above / self.above).min(), (step.below / self.below).min())
        return np.array([of_ranks, of_fit])

    def gap_changes(self, step: Step, w: Array) -> Array:
        """The factors by which the gap changes with the ranks' length, with the fit's, and with their product."""
        weighted = w * step.rank
        of_fit = w @ (self.rank * step.below + self.spare * step.above)
        return np.array([weighted @ (self.below - self.above), of_fit, weighted @ (step.below - step.above)])

    def moved(self, step: Step, lengths: Lengths) -> "Point":
        """The point after these shares of the step."""
        of_ranks = lengths.of_ranks * step.rank
        above = self.above + lengths.of_fit * step.above
        return Point(self.rank + of_ranks, self.spare - of_ranks, above, self.below + lengths.of_fit * step.below)


def product_to_aim_at(gap: float, gap_changes: Array, bold: Lengths, weight: float) -> float:
    """Mehrotra's rule: the mean product times the cube of the share of the gap that the bold step would leave."""
    reached = gap + gap_changes @ [bold.of_ranks, bold.of_fit, bold.of_ranks * bold.of_fit]
    return float(max(reached / gap, 0) ** 3 * gap / (2 * weight))
