"""Which terms single clusters decide. Such a term has no clustered error.

If some combination of the model's columns is 0 outside one cluster, that cluster's residuals are orthogonal to it
whatever the noise. The part of a coefficient's variance that lies along it is then hidden from every cluster's score
(MacKinnon, Nielsen and Webb, 2023). A dummy for a cluster is the plainest case, and a treatment that only one cluster
had is the commonest.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Largest
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import OtherRows
from lqs_scale.inference.one_way import LEAST_SHARE_ELSEWHERE, OneWay
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.numerics.whitening import Whitening

_MOST_HIDDEN_SHARE = 0.02
"""A term has no clustered error if more of its variance than this lies within single clusters."""
_LEAST_SUSPICIOUS_LEVERAGE = 0.15
"""A cluster is left out on trial if its leverage is above this times the other clusters' share of the weight."""


def decided_by_one_cluster(one_way: OneWay, whitening: Whitening, left_out: Iterable[OtherRows]) -> Array:
    """For each term, whether too much of its variance is hidden in single clusters of this dimension.

    `left_out` has the sums without each of the `suspects`, if effects are absorbed.
    """
    contrasts = one_way.root.T @ whitening.matrix.T
    shares = one_way.leverages.hidden_shares(contrasts)
    shares = np.maximum(shares, _hidden_with_effects(one_way, whitening, left_out, contrasts))
    return shares > _MOST_HIDDEN_SHARE


def _hidden_with_effects(
    one_way: OneWay, whitening: Whitening, left_out: Iterable[OtherRows], contrasts: Array
) -> Array:
    """Each contrast's share along the directions that the effects explain wholly outside some cluster.

    Taking off year effects spreads one state's treatment over all states, so the demeaned rows do not show it as that
    state's own. The others' rows alone do: among them it no longer varies.
    """
    to_unit = one_way.root.T @ whitening.whiten
    hidden = np.zeros(contrasts.shape[1])
    for others in left_out:
        elsewhere = to_unit @ others.cross_products @ to_unit.T
        shares, directions = np.linalg.eigh(elsewhere)
        hidden += squared_lengths(directions[:, shares < LEAST_SHARE_ELSEWHERE].T @ contrasts)
    return hidden / squared_lengths(contrasts)


def suspects(one_way: OneWay) -> list[int]:
    """The slots of the clusters that decide much of some direction, or that may have one of their own.

    Demeaning leaves a cluster the share 1 − s of such a direction's squares, where s is its share of the weight among
    the rows that it is compared with.
    """
    sums = one_way.sums
    if one_way.job.has_own_products:
        leverages = one_way.leverages.values.max(axis=1, initial=0.0)
    else:
        leverages = (sums.squares / sums.squares.sum(axis=0)).max(axis=1)
    others = 1 - sums.weights / sums.weights.sum()
    return np.flatnonzero(leverages > _LEAST_SUSPICIOUS_LEVERAGE * others).tolist()


@dataclass
class Supports(Accumulator):
    """For each term, the range of the cluster hashes of the rows in which it is not 0."""

    highest: Largest
    inverted_lowest: Largest
    """With its bits inverted, so that the larger is kept here too."""

    def in_one_cluster(self) -> Array:
        """For each term, whether all those rows lie in one cluster."""
        return self.highest.values == ~self.inverted_lowest.values


@dataclass(frozen=True)
class SupportsJob:
    """Finds the terms that are 0 outside one cluster, where the clusters are too many for their own cross-products."""

    dimension: int
    p: int

    def empty(self) -> Supports:
        """No rows."""
        return Supports(Largest(np.zeros(self.p, np.uint64)), Largest(np.zeros(self.p, np.uint64)))

    def add(self, block: Block, accumulator: Supports) -> None:
        """Widen the range of each term that is not yet known to span two clusters."""
        assert block.cluster is not None
        highest = accumulator.highest.values
        inverted_lowest = accumulator.inverted_lowest.values
        for j in np.flatnonzero(highest <= ~inverted_lowest):
            hashes = block.cluster[self.dimension][block.xt[j] != 0]
            highest[j] = hashes.max(initial=highest[j])
            inverted_lowest[j] = (~hashes).max(initial=inverted_lowest[j])
