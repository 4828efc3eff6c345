"""Kernels on rows that are sorted by their inner level. Level f has the rows from starts[f] up to starts[f + 1].

`outer` has an array row for each outer factor, with each row's place among the levels of all of those.
"""

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.jit import kernel, unsigned, vectorised


@kernel
def order_by_level(places: Array, levels: int) -> tuple[Array, Array]:
    """The rows in the order of their places, and where each level starts. It is a stable counting sort."""
    starts = np.zeros(levels + 1, np.int64)
    for place in places:
        starts[place + 1] += 1
    for level in range(levels):
        starts[level + 1] += starts[level]
    filled = starts.copy()
    order = np.empty(len(places), np.int64)
    for row in range(len(places)):
        order[filled[places[row]]] = row
        filled[places[row]] += 1
    return order, starts


@vectorised
def level_means(values: Array, weights: Array, starts: Array) -> Array:
    """Each level's weighted mean, or 0 if it has no weight."""
    means = np.empty(len(starts) - 1)
    for level in range(len(means)):
        total = weight = 0.0
        for i in range(unsigned(starts[level]), unsigned(starts[level + 1])):
            total += weights[i] * values[i]
            weight += weights[i]
        means[level] = total / weight if weight != 0 else 0.0
    return means


@kernel
def demean(columns: Array, weights: Array, starts: Array) -> None:
    """Take each level's weighted mean off each column."""
    for j in range(len(columns)):
        values = columns[j]
        means = level_means(values, weights, starts)
        for level in range(len(means)):
            for i in range(unsigned(starts[level]), unsigned(starts[level + 1])):
                values[i] -= means[level]


@kernel
def take_off_effects(values: Array, effects: Array, outer: Array) -> None:
    """Subtract from each row the effects of its outer levels."""
    for j in range(len(outer)):
        places = outer[j]
        for i in range(len(values)):
            values[i] -= effects[unsigned(places[i])]


@kernel
def add_by_level(values: Array, outer: Array, totals: Array) -> None:
    """Add each row's value to the total of each of its outer levels."""
    for j in range(len(outer)):
        places = outer[j]
        for i in range(len(values)):
            totals[unsigned(places[i])] += values[i]


@kernel
def outer_products(weights: Array, starts: Array, outer: Array, levels: int) -> Array:
    """Σ k·ddᵀ − Σ ccᵀ/K, the cross-products of the outer levels' dummies d once they are demeaned.

    The second sum is over the inner levels, with c = Σ k·d and K = Σ k over the rows of one.
    """
    products = np.zeros((levels, levels))
    c = np.zeros(levels)
    met = np.empty(levels, np.uint64)
    for level in range(len(starts) - 1):
        count = 0
        total = 0.0
        for i in range(starts[level], starts[level + 1]):
            if weights[i] <= 0:
                continue
            total += weights[i]
            for j in range(len(outer)):
                place = unsigned(outer[j, i])
                if c[place] == 0:
                    met[count] = place
                    count += 1
                c[place] += weights[i]
                for other in range(len(outer)):
                    products[place, unsigned(outer[other, i])] += weights[i]
        for place in met[:count]:
            values = products[place]
            share = c[place] / total
            for partner in met[:count]:
                values[partner] -= share * c[partner]
        for place in met[:count]:
            c[place] = 0.0
    return products


@kernel
def linked_levels(starts: Array, outer: Array, levels: int) -> Array:
    """For each outer level, one that stands for all those of its factor to which inner levels link it (union-find)."""
    parents = np.arange(levels)
    for j in range(len(outer)):
        for level in range(len(starts) - 1):
            first = _root(parents, outer[j, starts[level]])
            for i in range(starts[level] + 1, starts[level + 1]):
                parents[_root(parents, outer[j, i])] = first
    return parents


@kernel
def _root(parents: Array, start: int) -> int:
    place = np.int64(start)
    while parents[place] != place:
        parents[place] = parents[parents[place]]
        place = parents[place]
    return place  # type: ignore[return-value]
