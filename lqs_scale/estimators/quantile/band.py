"""The rows near a fit, with all the others summed into a few (Portnoy and Koenker, 1997).

The loss of a sum of rows is at most the sum of their losses, and equal to it if they lie on one side of the fit. So
the small problem's optimum is a lower bound. Its dual, with each row given that of its sum, is feasible for all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lqs_scale.core.accumulator import Accumulator, RowBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Sample, dense
from lqs_scale.estimators.quantile.band_kernel import Limits, measure_fits, sum_far_rows
from lqs_scale.estimators.quantile.loss import scores
from lqs_scale.kernels.columns import columns_of
from lqs_scale.kernels.dense import residuals_into
from lqs_scale.kernels.draws import is_drawn
from lqs_scale.kernels.products import Standardisation
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.numerics.whitening import LARGEST_FEATURE, LARGEST_RESPONSE, Whitening, capped

_MOST_CROSSED = 2000
"""From each shard. If more rows cross the fit, the band was in the wrong place."""


def residuals_of(block: Block, beta: Array) -> Array:
    """y − xᵀβ, rounded as the band's kernel rounds it."""
    residuals = np.empty(len(block.y))
    residuals_into(columns_of(block), block.y, beta, residuals)
    return residuals


def chances_of(z: Array, rate: float) -> Array:
    """Each row's chance to be drawn. A row with unusual features, as in a rare level, gets more than the rate."""
    chances = np.sqrt(squared_lengths(z))
    chances *= rate / np.sqrt(len(z))
    return np.clip(chances, rate, 1, out=chances)


@dataclass
class Band(Accumulator):
    """The rows near a fit, and sums of the others: Σ w·z, Σ w·r and Σ w, for whitened features z and residuals r."""

    far: Array
    """An array row for the rows below the band, and one for those above it."""
    buckets: Array
    """An array row for each bucket of the rows that lie on the fit."""
    undrawn_score: Array
    """Σ w·ρ′(r)·z over the band, less what the drawn rows make of it."""
    kept: RowBuffer = field(default_factory=RowBuffer)


@dataclass(frozen=True)
class BandJob:
    """Asks for the `Band` round the fit β."""

    whitening: Whitening
    beta: Array
    tau: float
    limits: Limits
    rate: float
    """Below 1, only about this share of the band is kept. The small problem then comes close, but proves nothing."""
    cuts: Array
    """Planes that cut the rows on the fit into buckets, each of which is summed. With none, those rows are kept."""
    seed: int

    @cached_property
    def standardisation(self) -> Standardisation:
        """The whitening as the kernel takes it."""
        p = len(self.beta)
        mixing = np.zeros((0, 0)) if np.array_equal(self.whitening.whiten, np.eye(p)) else self.whitening.whiten
        return Standardisation(dense(self.whitening.centre), np.ones(p), dense(mixing), LARGEST_FEATURE)

    def empty(self) -> Band:
        """No rows."""
        p = len(self.beta)
        buckets = 2 ** len(self.cuts) if len(self.cuts) else 0
        return Band(np.zeros((2, p + 2)), np.zeros((buckets, p + 2)), np.zeros(p))

    def keep(self, near: Block, accumulator: Band) -> None:
        """Keep the rows that are near, or draw from them."""
        near = near._replace(cluster=None)
        if len(self.cuts):
            is_on_the_fit = np.abs(residuals_of(near, self.beta)) <= self.limits.rounding
            self._add_to_buckets(near.take(np.flatnonzero(is_on_the_fit)), accumulator.buckets)
            near = near.take(np.flatnonzero(~is_on_the_fit))
        accumulator.kept.append(near if self.rate >= 1 else self._drawn(near, accumulator))

    def _add_to_buckets(self, block: Block, buckets: Array) -> None:
        z = self.whitening.features(block.xt)
        places = 2 ** np.arange(len(self.cuts)) @ (self.cuts @ z > 0)
        for j, feature in enumerate(z):
            buckets[:, j] += np.bincount(places, block.w * feature, len(buckets))
        buckets[:, -1] += np.bincount(places, block.w, len(buckets))

    def _drawn(self, near: Block, accumulator: Band) -> Block:
        """Some rows, with weights that stand for all."""
        z = self.whitening.features(near.xt)
        residuals = residuals_of(near, self.beta)
        chances = np.where(np.abs(residuals) <= self.limits.rounding, 1.0, chances_of(z, self.rate))
        w = np.where(is_drawn(self.seed, near.position, chances), near.w / chances, 0.0)
        accumulator.undrawn_score += z @ ((near.w - w) * scores(residuals, self.tau))
        return near._replace(w=w).take(np.flatnonzero(w))

    def small_problem(self, band: Band, stop: Array) -> Sample:
        """The kept rows and one row for each sum, in whitened coordinates. Its coefficients are the change from β."""
        kept = band.kept.block()
        z, y = self.whitening.rows(kept.xt, kept.y)
        far = band.far.copy()
        heavier = int(far[:, -1].argmax())
        far[heavier, :-2] += band.undrawn_score / (self.tau if heavier else self.tau - 1)
        sums = np.vstack([far, band.buckets])
        sums = sums[sums[:, -1] > 0]
        means = sums[:, :-1].T / sums[:, -1]
        xt = np.hstack([z, means[:-1]])
        residuals = np.append(y - self.whitening.from_user(self.beta) @ z, means[-1] / self.whitening.scale)
        return Sample.of(xt, capped(residuals, LARGEST_RESPONSE), np.append(kept.w, sums[:, -1]), stop=stop)

    def with_rows_kept(self, band: Band, rows: Block) -> Band:
        """The same band, but with these far rows taken out of their sums."""
        moved = self.empty()
        sums, _ = _far_sums([self], rows)
        moved.far -= sums[0]
        moved.kept.append(rows)
        return band + moved


def _far_sums(jobs: Sequence[BandJob], block: Block) -> tuple[Array, Array]:
    """For each of some bands that share a whitening: the sums of the far rows, and which rows are near."""
    betas = np.array([job.beta for job in jobs])
    limits = np.array([job.limits for job in jobs], float)
    sums = np.zeros((len(jobs), betas.shape[1] + 2, 2))
    is_near = np.empty((len(jobs), len(block.y)), bool)
    sum_far_rows(columns_of(block), block.y, block.w, betas, jobs[0].standardisation, limits, sums, is_near)
    return sums.transpose(0, 2, 1), is_near


@dataclass
class Checked(Accumulator):
    """A fit's loss on all rows, and the summed rows that lie on the wrong side of it."""

    loss: float = 0.0
    crossings: int = 0
    """How many of the far rows lie on the other side of it."""
    crossed: RowBuffer = field(default_factory=RowBuffer)
    """The rows that crossed, unless they are very many."""


@dataclass(frozen=True)
class CheckJob:
    """Asks for the fit β, which solves the small problem of this band, to be `Checked`."""

    band: BandJob
    beta: Array

    def look_at(self, turned: Block, accumulator: Checked) -> None:
        """Find those that were summed, among rows that lie on another side of this fit than of the band's."""
        _, (is_near,) = _far_sums([self.band], turned)
        crossed = np.flatnonzero(~is_near & (np.abs(residuals_of(turned, self.beta)) > self.band.limits.rounding))
        accumulator.crossings += len(crossed)
        room = max(_MOST_CROSSED - len(accumulator.crossed), 0)
        accumulator.crossed.append(turned._replace(cluster=None).take(crossed[:room]))


@dataclass
class Each(Accumulator):
    """What was found for each of several quantiles."""

    found: list[Any]


@dataclass(frozen=True)
class BandsJob:
    """Takes several bands at once."""

    jobs: Sequence[BandJob]

    def empty(self) -> Each:
        """No rows."""
        return Each([job.empty() for job in self.jobs])

    def add(self, block: Block, accumulator: Each) -> None:
        """Sum the far rows of each, and keep the near ones."""
        for job, band, sums, is_near in zip(self.jobs, accumulator.found, *_far_sums(self.jobs, block), strict=True):
            band.far += sums
            job.keep(block.take(np.flatnonzero(is_near)), band)


@dataclass(frozen=True)
class ChecksJob:
    """Checks several fits at once."""

    jobs: Sequence[CheckJob]

    def empty(self) -> Each:
        """No rows."""
        return Each([Checked() for _ in self.jobs])

    def add(self, block: Block, accumulator: Each) -> None:
        """Add the rows' losses, and find those that were summed on the wrong side."""
        fits = np.array([[job.beta, job.band.beta] for job in self.jobs])
        taus = np.array([job.band.tau for job in self.jobs])
        losses = np.zeros(len(fits))
        has_turned = np.empty((len(fits), len(block.y)), bool)
        measure_fits(columns_of(block), block.y, block.w, fits, taus, losses, has_turned)
        for job, checked, loss, turned in zip(self.jobs, accumulator.found, losses, has_turned, strict=True):
            checked.loss += float(loss)
            job.look_at(block.take(np.flatnonzero(turned)), checked)
