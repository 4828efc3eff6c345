"""The exact optimum of many rows, by the preprocessing of Portnoy and Koenker (1997).

Fit a sample, solve the band round that fit, and check the answer on all rows.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from lqs_scale.core.accumulator import accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Sample, spaced
from lqs_scale.estimators.quantile.band import Band, BandJob, CheckJob, chances_of
from lqs_scale.estimators.quantile.band_kernel import Limits
from lqs_scale.estimators.quantile.dual_bound import DualBound, rounding_of_residuals
from lqs_scale.estimators.quantile.far_rows import FAR_BEYOND, far_places
from lqs_scale.estimators.quantile.lockstep import Map, Rounds, in_lockstep
from lqs_scale.estimators.quantile.simplex import Goal, Vertex, exact_optimum
from lqs_scale.kernels.dense import TILE
from lqs_scale.kernels.draws import substream
from lqs_scale.numerics.rounding import rounding_level
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.numerics.whitening import Whitening

_BAND_ERRORS = 4.0
"""The band reaches so many standard errors of the fit to either side."""
_EXTRA_ROWS_PER_TERM = 10
"""And so many sampled rows more, since near τ = 0 or 1 the errors are far from normal."""
_WHOLE_UP_TO_ROWS = 12_000
_WHOLE_FROM_SHARE = 0.6
"""Rows in memory are solved as they are if they are few, or if sample and band would hold this share of them."""
_BAND_VALUES = 1_500_000
_BAND_ROWS_PER_TERM = 100
"""A band of rows that are not in memory may hold so many values, and at least so many rows for each term."""
_MOST_CUTS = 14
_MOST_PLACED_ROWS = 25_000
_MOST_ROWS_FOR_USUAL_WEIGHT = 25_000
_MOST_ROUNDS = 20
_MOST_CHECKS_OF_A_BAND = 3
_MOST_GROWTH = 8
"""After failures, the band may take up to so many times its usual memory."""
_ROUNDING_MARGIN = 64
_PROVED_WITHIN = 1e-11
_MOST_ADDITIONS = 5000
"""No term of a band's sums passes through more: those of its tile, of its shard's tiles, and of the shards."""
_HOPELESS_MARGIN = 1e-6
"""If rounding takes this share off a bound, a wider band would prove no more."""


class Optimum(NamedTuple):
    """A fit, its loss and a lower bound on any fit's, in the units of the rows."""

    beta: Array
    loss: float
    """On all rows."""
    bound: DualBound
    far_rows: Block | None = None
    """Rows that are too far out for the whitening. The search has ended on meeting them."""


def optimum_in_memory(sample: Sample, goal: Goal, seed: int) -> Vertex:
    """The exact optimum of rows in memory. The features must be about white."""
    return optima_in_memory(sample, [goal], seed, map)[0]


def optima_in_memory(sample: Sample, goals: Sequence[Goal], seed: int, each: Map) -> list[Vertex]:
    """The same for several quantiles, with preprocessing if the rows are many. `each` may spread them over threads."""
    p, n = sample.xt.shape
    size = (n * math.sqrt(p)) ** (2 / 3)
    widest = max(_half_share(goal.tau, p, size) for goal in goals)
    is_whole = n <= _WHOLE_UP_TO_ROWS or size / n + 2 * widest > _WHOLE_FROM_SHARE
    subsample = sample if is_whole else _drawn(sample, size / n, seed)
    if is_whole or len(far_places(sample.xt)) or not _determines_a_fit(subsample):
        return list(each(partial(exact_optimum, sample), goals))
    block = Block(sample.xt, sample.y, sample.w, np.arange(n))
    identity = Whitening(np.zeros(p), 0.0, np.eye(p), np.zeros(p), 1.0)
    placing = Placing.of(identity, sample)

    def rounds(goal: Goal) -> Rounds[Optimum]:
        start = exact_optimum(subsample, goal).gamma
        return (yield from Preprocessing(identity, placing, size, n, math.inf, goal, seed).rounds(start))

    found = in_lockstep(list(map(rounds, goals)), lambda jobs: [accumulated(job, block) for job in jobs], each)
    return [Vertex(one.beta, one.bound) for one in found]


def _drawn(sample: Sample, rate: float, seed: int) -> Sample:
    """About this share of the rows, with weights that stand for all. Heavy and unusual rows get better chances."""
    chances = chances_of(sample.xt, rate)
    usual_weight = np.median(sample.w[spaced(sample.n, _MOST_ROWS_FOR_USUAL_WEIGHT)])
    heavy = np.flatnonzero(sample.w > usual_weight)
    chances[heavy] = np.minimum(chances[heavy] * sample.w[heavy] / usual_weight, 1)
    rows = np.flatnonzero(np.random.default_rng(seed).random(sample.n) < chances)
    weights = sample.w[rows] / chances[rows]
    return Sample.of(sample.xt.take(rows, axis=1), sample.y[rows], weights, stop=sample.stop)


def band_room(p: int) -> float:
    """The rows that a band may hold, of data that is not in memory."""
    return max(_BAND_VALUES / p, _BAND_ROWS_PER_TERM * p)


def _determines_a_fit(sample: Sample) -> bool:
    """Whether the rows span every direction. All count as equally long, or one far row would hide the others."""
    shares = 1 / np.maximum(squared_lengths(sample.xt), 1)
    return bool(np.linalg.cond((sample.xt * shares) @ sample.xt.T) < 1e13)


def _half_share(tau: float, p: int, precision: float) -> float:
    """The share of the rows on either side of a fit that the optimum may cross, if it is the fit of so many rows."""
    return _BAND_ERRORS * math.sqrt(tau * (1 - tau) * p / precision) + _EXTRA_ROWS_PER_TERM * p / precision


class Placing(NamedTuple):
    """Rows drawn with equal chances, in their own units. The limits of a band are placed by them."""

    sample: Sample
    lengths: Array
    """Those of their whitened features."""

    @staticmethod
    def of(whitening: Whitening, drawn: Sample) -> "Placing":
        """Enough of these rows."""
        sample = drawn.thinned(_MOST_PLACED_ROWS)
        return Placing(sample, np.maximum(np.sqrt(squared_lengths(whitening.features(sample.xt))), 1e-100))


@dataclass(frozen=True)
class Preprocessing:
    """The rounds that lead from a sample's fit to the optimum of all rows. One is usually enough."""

    whitening: Whitening
    placing: Placing
    precision: float
    """The first fit is as precise as that of so many rows."""
    count: int
    room: float
    """The most rows that a band should hold."""
    goal: Goal
    seed: int

    def rounds(self, beta: Array) -> Rounds[Optimum]:
        """The optimum of all rows, from the sample's fit β.

        Told to stop, or after very many rounds, it returns the best so far, whose bound may fall short.
        """
        precision = self.precision
        room = self.room
        best = Optimum(beta, math.inf, DualBound())
        for round_number in range(_MOST_ROUNDS):
            job = self._band_job(beta, precision, room, substream(self.seed, round_number))
            if self.stop[0]:
                break
            band = yield job
            if far_rows := self._far_rows(band):
                return Optimum(beta, (yield CheckJob(job, beta)).loss, DualBound(), far_rows)
            if job.rate < 1:
                beta, _ = self._solved(job, band)
                precision = self._after_drawing(precision, job.rate)
                continue
            found, outcome = yield from self._checked(job, band)
            if outcome == "final":
                return found
            if outcome == "close":
                beta = found.beta
            best = min(best, found, key=lambda one: one.loss)._replace(bound=max(best.bound, found.bound))
            precision = min(precision, self.count) / 4
            room = min(2 * room, _MOST_GROWTH * self.room)
        if best.loss < math.inf:
            return best
        return Optimum(beta, (yield CheckJob(replace(job, beta=beta), beta)).loss, DualBound())

    @property
    def stop(self) -> Array:
        """The flag that asks all work to wind up."""
        return self.placing.sample.stop

    def _far_rows(self, band: Band) -> Block | None:
        kept = band.kept.block()
        places = far_places(self.whitening.features(kept.xt))
        return kept.take(places) if len(places) else None

    def _after_drawing(self, precision: float, rate: float) -> float:
        """The precision, in rows, of the fit to a band that was drawn at this rate.

        Only the rows that the fit has crossed add noise to it, each as far as the draw misjudged it.
        """
        tau = self.goal.tau
        crossed_share = _half_share(tau, self.placing.sample.p, precision) / _BAND_ERRORS
        return max(tau * (1 - tau) * rate * self.count / crossed_share, 2 * precision)

    def _band_job(self, beta: Array, precision: float, room: float, seed: int) -> BandJob:
        sample = self.placing.sample
        p = sample.p
        rounding = rounding_level(sample.at_rank(sample.total / 2), beta, _ROUNDING_MARGIN)
        residuals = sample.residuals(beta)
        distances = residuals / self.placing.lengths
        half_share = _half_share(self.goal.tau, p, precision)
        low = -_half_width(-distances[residuals < -rounding], half_share * sample.n)
        high = _half_width(distances[residuals > rounding], half_share * sample.n)

        is_on_the_fit = np.abs(residuals) <= rounding
        near_rows = np.count_nonzero((distances >= low) & (distances <= high) & ~is_on_the_fit) * self.count / sample.n
        tied_rows = (np.count_nonzero(is_on_the_fit) - p) * self.count / sample.n
        cuts = min(int(math.log2(room / 4)), _MOST_CUTS) if tied_rows > room else 0
        planes = np.random.default_rng(seed).normal(size=(cuts, p))
        rate = 1.0 if near_rows <= 2 * room else room / near_rows
        limits = Limits(low, high, rounding, FAR_BEYOND)
        return BandJob(self.whitening, beta, self.goal.tau, limits, rate, planes, seed)

    def _solved(self, job: BandJob, band: Band) -> tuple[Array, DualBound]:
        """The optimum of the band's small problem, and its bound."""
        small = job.small_problem(band, self.stop)
        if not _determines_a_fit(small):
            return job.beta, DualBound()
        # In memory, a band that is hardly smaller than its problem would be narrowed without end.
        is_smaller = small.n < _WHOLE_FROM_SHARE * self.count
        additions = min(TILE + self.count / TILE, _MOST_ADDITIONS)
        goal = self.goal._replace(rounding=self.goal.rounding + additions * sys.float_info.epsilon)
        vertex = optimum_in_memory(small, goal, job.seed) if is_smaller else exact_optimum(small, goal)
        # The responses of the small problem are themselves residuals, of the band's fit.
        bound = vertex.bound.less(rounding_of_residuals(small, self.whitening.from_user(job.beta), self.goal.rounding))
        return job.beta + self.whitening.matrix @ vertex.gamma, bound.times(self.whitening.scale)

    def _checked(self, job: BandJob, band: Band) -> Rounds[tuple[Optimum, Literal["final", "close", "far"]]]:
        """The band's optimum, and how near it is to that of all rows. A few rows that it crosses join the band."""
        moved = np.zeros(0, np.int64)
        for _ in range(_MOST_CHECKS_OF_A_BAND):
            beta, bound = self._solved(job, band)
            checked = yield CheckJob(job, beta)
            found = Optimum(beta, checked.loss, bound)
            crossed = checked.crossed.block()
            new = crossed.take(np.flatnonzero(~np.isin(crossed.position, moved)))
            if checked.crossings > min(len(crossed.y), len(band.kept)) or self.stop[0]:
                return found, "far"
            if not len(new.y):
                lost_in_rounding = job.limits.rounding * self.count * float(self.placing.sample.w.mean())
                is_proved = found.loss - bound.value - bound.margin <= _PROVED_WITHIN * found.loss + lost_in_rounding
                return found, "final" if is_proved or bound.margin > _HOPELESS_MARGIN * found.loss else "far"
            band = job.with_rows_kept(band, new)
            moved = np.append(moved, new.position)
        return found, "close"


def _half_width(distances: Array, rows: float) -> float:
    """The distance within which so many of these lie. Where they are few, it goes by the density of more."""
    rank = max(int(rows), 50)
    if rank >= len(distances):
        if rows >= len(distances) or not len(distances):
            return math.inf
        return float(distances.max() * rows / len(distances))
    return float(np.partition(distances, rank)[rank] * min(rows / rank, 1))
