"""Cross-products of the rows near a fit: all that least squares on those rows needs."""

from dataclasses import dataclass, field, replace

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.core.tally import KeptRows, Tally, tally_of
from lqs_scale.kernels.dense import TILE, assign, multiply_tile, tiles
from lqs_scale.kernels.jit import unsigned, vectorised
from lqs_scale.kernels.ranges import split_rows
from lqs_scale.numerics.whitening import Basis


@dataclass
class Moments(Tally):
    """Sums over the rows within the threshold, and counts of all rows."""

    gram: Array
    """Σ w·zzᵀ, where z is x in the basis, followed by the residual in the basis's scale."""
    kept_by_indicator: Array
    """For each indicator, the weight of those rows on which it is 1."""
    total_by_indicator: Array
    """The same among all rows."""
    kept: float = 0.0
    total: float = 0.0
    doubtful: KeptRows = field(default_factory=KeptRows)


@dataclass(frozen=True)
class MomentsJob:
    """The `Moments` of the rows within `threshold` of the fit β."""

    basis: Basis
    beta: Array
    threshold: float
    indicators: Array = field(default_factory=lambda: np.zeros(0, int))
    """Terms that are 0 or 1."""
    doubt: float = 0.0
    """If the threshold may yet rise this far, the rows up to it are kept aside. So the job need not wait for it."""

    def empty(self) -> Moments:
        """Zeros."""
        size = len(self.beta) + 1
        return Moments(np.zeros((size, size)), np.zeros(len(self.indicators)), np.zeros(len(self.indicators)))

    def add(self, block: Block, tally: Moments) -> None:
        """Add the rows within the threshold, and keep the doubtful ones."""
        basis = self.basis
        rows, r = split_rows(block, self.beta, 0.0, max(self.threshold, self.doubt)).within()
        doubtful = np.flatnonzero(np.abs(r) > self.threshold)
        w = block.w[rows]
        w[doubtful] = 0
        size = len(tally.gram)
        _add_gram(block.xt, rows, r / basis.scale, w, basis.centre, basis.whiten, tally.gram, tiles(size), tiles(size))
        tally.kept += float(w.sum())
        tally.total += float(block.w.sum())
        if len(self.indicators):
            flags = block.xt[self.indicators]
            tally.kept_by_indicator += flags[:, rows] @ w
            tally.total_by_indicator += flags @ block.w
        if self.doubt:
            tally.doubtful.append(block.take(rows[doubtful]))

    def settled(self, tally: Moments, threshold: float) -> Moments:
        """The tally for a threshold between this job's and `doubt`."""
        late = tally_of(replace(self, threshold=threshold, doubt=0.0), tally.doubtful.block())
        # The totals have counted the doubtful rows already.
        return replace(late + tally, total=tally.total, total_by_indicator=tally.total_by_indicator)


@vectorised
def _add_gram(
    xt: Array, rows: Array, r: Array, w: Array, centre: Array, whiten: Array, gram: Array, centred: Array, z: Array
) -> None:
    """gram += Σ w·zzᵀ over the given rows, with z = (whiten·(x − centre), r). `centred` and `z` are scratch tiles.

    Each sweep of a tile gives four entries of the lower half.
    """
    p = len(centre)
    for start in range(0, len(rows), TILE):
        some = rows[start : start + TILE]
        weights = w[start : start + TILE]
        for j in range(p):
            source = xt[j]
            target = centred[j]
            middle = centre[j]
            for i in range(len(some)):
                target[i] = source[unsigned(some[i])] - middle
        multiply_tile(whiten, centred, len(some), z)
        assign(z[p], r[start : start + TILE])
        for j in range(p + 1):
            own = z[j]
            for k in range(0, j + 1, 4):
                a, b, c, d = z[k], z[min(k + 1, j)], z[min(k + 2, j)], z[min(k + 3, j)]
                with_a = with_b = with_c = with_d = 0.0
                for i in range(len(some)):
                    weighted = weights[i] * own[i]
                    with_a += weighted * a[i]
                    with_b += weighted * b[i]
                    with_c += weighted * c[i]
                    with_d += weighted * d[i]
                for other, total in zip(range(k, j + 1), (with_a, with_b, with_c, with_d)):  # noqa: B905
                    gram[other, j] = gram[j, other] = gram[j, other] + total
