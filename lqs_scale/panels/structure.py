"""What a panel's rows can tell apart: which features the factors explain, and which levels are linked."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.errors import InputError, listing
from lqs_scale.core.problem import Array
from lqs_scale.numerics.spread import medians, spreads
from lqs_scale.panels.levels_kernel import linked_levels
from lqs_scale.panels.normal_equations import FINE_TOLERANCE, LEAST_UNEXPLAINED, Products, Reduced, Semidefinite, Shape
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.singletons import Counts

_LEAST_WITHIN_SHARE = 1e-26
"""A feature with no more of its squares within the levels varies there only by rounding."""
_FAR_SPREADS = 1000
"""A row with a value farther out counts less, so that a row of placeholders cannot make features look alike."""


class Structure(NamedTuple):
    """What the first sweep finds."""

    explained: list[int]
    """The features that the factors explain."""
    dependent: list[int]
    """The features that the factors and earlier features explain."""
    reduced: Reduced
    """The normal equations of the other features."""
    parameters: Parameters
    """Least squares, with any far rows counting less."""
    sets_of_factors: list[int]
    """For each outer factor, the sets of its levels that no rows link."""
    free_outer_effects: int
    balances: Array
    """A change of the outer effects that the inner ones can make up for in every row."""

    @property
    def connected_sets(self) -> int:
        """The sets of all levels that no row links."""
        return max(self.sets_of_factors, default=1)


class _FirstSweep(NamedTuple):
    shape: Shape
    centre: Array
    far_from: Array


@dataclass
class _FirstSums(Accumulator):
    products: Products
    squares: Array


def structure_of(
    panel: Panel, counts: Counts, typical: Partition, names: list[str], precedence: list[int]
) -> Structure:
    """`typical` is a sample of the rows, and `names` are the terms'. Dependent terms yield by their `precedence`."""
    centre = medians(typical.rows.xt)
    sums = panel.total(
        _first_sums, _FirstSweep(Shape.of(panel), centre, _FAR_SPREADS * spreads(typical.rows.xt - centre[:, None]))
    )
    products = sums.products
    reduced = Reduced.of(products, FINE_TOLERANCE)
    within = reduced.within_squares[:-1]
    is_explained = within <= _LEAST_WITHIN_SHARE * sums.squares
    is_explained |= reduced.left.diagonal()[:-1] <= LEAST_UNEXPLAINED * within
    if is_explained.all():
        raise InputError(
            f"there is nothing to fit: the absorbed factors explain {listing(names)} wholly; "
            "absorb fewer, or add a feature that varies within their levels"
        )
    kept = _independent(reduced, [j for j in precedence if not is_explained[j]])
    columns = [*kept, len(names)]
    reduced = Reduced(
        reduced.left[np.ix_(columns, columns)], reduced.outer[columns], reduced.within_squares[columns], True
    )
    dependent = [j for j in range(len(names)) if not (is_explained[j] or j in kept)]
    links = _links(panel, counts, products)
    return Structure(np.flatnonzero(is_explained).tolist(), dependent, reduced, Parameters(*reduced.step()), *links)


def _first_sums(work: _FirstSweep, partition: Partition, _: None) -> _FirstSums:
    xt = partition.rows.xt
    farthest = (np.abs(xt - work.centre[:, None]) / work.far_from[:, None]).max(axis=0)
    weights = partition.mass / np.maximum(farthest, 1) ** 2
    return _FirstSums(Products.of(partition, partition.rows.y, weights, work.shape), xt**2 @ weights)


def _independent(reduced: Reduced, candidates: list[int]) -> list[int]:
    """Each feature in turn is kept, and taken out of the later ones, unless next to nothing is left of it."""
    left = reduced.left.copy()
    kept = []
    for j in candidates:
        if left[j, j] > LEAST_UNEXPLAINED * reduced.within_squares[j]:
            kept.append(j)
            left -= np.outer(left[j] / left[j, j], left[j])
    return sorted(kept)


def _links(panel: Panel, counts: Counts, products: Products) -> tuple[list[int], int, Array]:
    """Each outer factor's connected sets, the free outer effects and the balances.

    Each set of an outer factor's levels has one effect too many (Abowd, Creecy and Kramarz, 2002). Two outer factors
    may also depend on each other, which only dense equations show.
    """
    levels = panel.outer_levels
    if not levels:
        return [], 0, np.zeros(0)
    parents = np.array(list(panel.sweep(_parents, levels)))
    edges = (np.tile(np.arange(levels), len(parents)), parents.ravel())
    _, sets = connected_components(coo_array((np.ones(parents.size), edges), (levels, levels)), directed=False)
    is_used = counts.outer_rows > 0
    sets_of_factors = [len(np.unique(sets[span][is_used[span]])) for span in panel.outer_spans]
    among = products.among_levels
    if len(panel.outer_sizes) > 1 and isinstance(among, np.ndarray):
        factorised = Semidefinite.of(among, products.level_weights)
        change = np.random.default_rng(0).normal(size=(1, levels))
        return sets_of_factors, factorised.rank, (change - factorised.solve(change @ among))[0]
    # Roots keep one factor's sets from making up for another's.
    factors = np.sqrt(np.arange(1, len(panel.outer_sizes) + 1)).repeat(panel.outer_sizes)
    return sets_of_factors, int(is_used.sum()) - sum(sets_of_factors), sets * factors


def _parents(levels: int, partition: Partition, _: None) -> Array:
    return linked_levels(partition.starts, partition.rows.outer, levels)
