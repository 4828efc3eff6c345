"""The sums behind the errors of several quantiles, for little more than the cost of those of one.

A row's scores ψ at all the quantiles follow from the number of fits that it lies above, unless the fits cross there or
it lies on one. So the rows are sorted by that number, and the cross-products of each such class are taken once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.estimators.quantile.band import residuals_of
from lqs_scale.estimators.quantile.loss import CheckLoss
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.whitening import Whitening

_ROWS_AT_ONCE = 16_384
"""So many rows' arrays stay in the cache."""


@dataclass
class JointSums(Accumulator):
    """With z the whitened features, and w₂ as in `EquationSums`."""

    hessians: Array
    """For each quantile, Σ w·zzᵀ over the rows within its bandwidth."""
    classes: Array
    """For each number of fits that a row may lie above, Σ w₂·zzᵀ over such rows."""
    others: Array = field(default_factory=lambda: np.zeros(0))
    """Σ w₂·(ψ ⊗ z)(ψ ⊗ z)ᵀ over the rows of no class; or only its diagonal blocks, if the whole is not wanted."""


@dataclass(frozen=True)
class JointSumsJob:
    """Adds up the `JointSums` of fits that share a whitening, in rising order of τ."""

    whitening: Whitening
    betas: Array
    losses: tuple[CheckLoss, ...]
    widths: Array
    """The bandwidths, which are the losses' units."""
    weights: Weights
    is_whole: bool
    """Whether the meat between different quantiles is wanted too."""

    @staticmethod
    def of(influences: Sequence[Influence], weights: Weights, is_whole: bool) -> "JointSumsJob":
        """The job for these fits."""
        losses = tuple(one.equations.loss for one in influences if isinstance(one.equations.loss, CheckLoss))
        betas = np.array([one.beta for one in influences])
        widths = np.array([one.scale for one in influences])
        return JointSumsJob(influences[0].equations.whitening, betas, losses, widths, weights, is_whole)

    def empty(self) -> JointSums:
        """Zeros."""
        k, p = self.betas.shape
        others = np.zeros((k * p, k * p) if self.is_whole else (k, p, p))
        return JointSums(np.zeros((k, p, p)), np.zeros((k + 1, p, p)), others)

    def add(self, block: Block, accumulator: JointSums) -> None:
        """Add these rows."""
        residuals = np.array([residuals_of(block, beta) for beta in self.betas])
        for start in range(0, len(block.y), _ROWS_AT_ONCE):
            self._add_some(block, start, residuals[:, start : start + _ROWS_AT_ONCE], accumulator)

    def _add_some(self, block: Block, start: int, residuals: Array, accumulator: JointSums) -> None:
        k = len(self.losses)
        units = self.widths[:, None]
        rounding = np.array([[loss.rounding] for loss in self.losses]) * units
        low = np.array([[loss.kernel_from] for loss in self.losses]) * units
        is_above = residuals > rounding
        is_off = is_above | (residuals < -rounding)
        is_in_bandwidth = (residuals >= low) & (residuals <= low + units) & is_off
        classes = is_above.sum(axis=0, dtype=np.uint8)
        classes[(is_above[1:] > is_above[:-1]).any(axis=0) | ~is_off.all(axis=0)] = k + 1

        order = np.argsort(classes, kind="stable")
        ordered = block.take(start + order)
        z = self.whitening.features(ordered.xt)
        for hessian, is_in in zip(accumulator.hessians, is_in_bandwidth.take(order, axis=1), strict=True):
            near = np.flatnonzero(is_in)
            own = z.take(near, axis=1)
            hessian += (own * ordered.w[near]) @ own.T
        if self.weights.column is not None or ordered.w.max() > 1:
            z *= np.sqrt(ordered.w * self.weights.per_observation(ordered.w))
        *of_classes, others = np.split(z, np.cumsum(np.bincount(classes, minlength=k + 2))[:-1], axis=1)
        for products, own in zip(accumulator.classes, of_classes, strict=True):
            products += own @ own.T
        places = order[len(order) - others.shape[1] :]
        psi = (self._taus[:, None] - ~is_above[:, places]) * is_off[:, places]
        scores = psi[:, None] * others
        if self.is_whole:
            stacked = scores.reshape(k * len(z), -1)
            accumulator.others += stacked @ stacked.T
        else:
            accumulator.others += scores @ scores.transpose(0, 2, 1)

    @property
    def _taus(self) -> Array:
        return np.array([loss.tau for loss in self.losses])

    @property
    def _psi_of_classes(self) -> Array:
        """An array row for each quantile, and a column for each class."""
        k = len(self.losses)
        return self._taus[:, None] - (np.arange(k)[:, None] >= np.arange(k + 1))

    def of_one(self, sums: JointSums, place: int, job: EquationsJob) -> EquationSums:
        """The sums of one of the fits, as far as its errors need them."""
        p = self.betas.shape[1]
        own = slice(place * p, (place + 1) * p)
        found = job.empty()
        found.hessian = sums.hessians[place]
        found.meat = np.tensordot(self._psi_of_classes[place] ** 2, sums.classes, 1)
        found.meat += sums.others[own, own] if self.is_whole else sums.others[place]
        return found

    def meat(self, sums: JointSums) -> Array:
        """Σ w₂·(ψ ⊗ z)(ψ ⊗ z)ᵀ over all rows, if the whole was wanted."""
        psi = self._psi_of_classes
        blocks = np.tensordot(psi[:, None] * psi, sums.classes, 1)
        return blocks.transpose(0, 2, 1, 3).reshape(sums.others.shape) + sums.others
