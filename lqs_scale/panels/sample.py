"""A sample of a panel's rows that keeps the rows of a level together.

It depends on the rows' values alone, and not on their order, their partitions or the user's seed.
"""

from dataclasses import replace

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.draws import is_drawn, substream, uniforms
from lqs_scale.panels.panel import Panel
from lqs_scale.panels.partition import Partition

FIXED_SEED = 0
_FEWEST_ROWS = 30_000
_ROWS_PER_UNKNOWN = 100
"""For each outer level and each coefficient."""
_WHOLE_UP_TO_ROWS = 20
"""A level with more rows is likelier to be drawn, and then gives only some of them."""
_HEAVIEST_LEVEL = 2.0
"""In the start, no level weighs more than so many times the median level."""


def drawn(panel: Panel, rows: int) -> Partition:
    """Each row has the same chance."""
    rate = max(_FEWEST_ROWS, _ROWS_PER_UNKNOWN * (panel.outer_levels + len(panel.terms))) / rows
    return Partition.joined(list(panel.sweep(_draw, rate)))


def row_counters(partition: Partition) -> Array:
    """For each row, a counter for random draws that goes by its level's key and its place in that level."""
    return partition.to_rows(partition.keys.view(np.int64) - partition.starts[:-1]) + np.arange(len(partition))


def for_a_start(sample: Partition) -> Partition:
    """The distinct rows in the order of their values, with no level so heavy that its noise passes for the effects'.

    Copies of a row become its weight, so that repeated rows and frequencies give one and the same start.
    """
    sample = sample.in_order_of_values()
    if sample.weight_kind == "precision":
        return sample
    rows = sample.rows
    is_first = np.zeros(len(sample), bool)
    is_first[sample.starts[:-1]] = True
    for values in (*rows.outer, *rows.xt, rows.y):
        is_first[1:] |= values[1:] != values[:-1]
    weights = np.add.reduceat(sample.mass, np.flatnonzero(is_first))
    distinct = sample.where(is_first)
    totals = distinct.level_sums(weights)
    weights = weights * distinct.to_rows(np.minimum(_HEAVIEST_LEVEL * np.median(totals) / totals, 1))
    weighted = distinct.rows._replace(weights=weights[None] / weights.mean())
    return replace(distinct, rows=weighted, weight_kind="relative")


def _draw(rate: float, partition: Partition, _: None) -> Partition:
    if rate >= 1:
        return partition
    chances = np.minimum(rate * np.maximum(partition.sizes / _WHOLE_UP_TO_ROWS, 1), 1)
    is_chosen = is_drawn(substream(FIXED_SEED, 0), partition.keys.view(np.int64), chances)
    partition = _in_a_fixed_order(partition.where(partition.to_rows(is_chosen)))
    shares = partition.to_rows(rate / chances[is_chosen])
    partition = partition.where(is_drawn(substream(FIXED_SEED, 1), row_counters(partition), shares))
    return partition.where(partition.to_rows(partition.sizes > 1))


def _in_a_fixed_order(partition: Partition) -> Partition:
    """Each level's rows sorted by one arbitrary sum of their values, which is far quicker than sorting by each."""
    columns = [partition.rows.y, *partition.rows.xt, *partition.rows.outer]
    factors = uniforms(FIXED_SEED, np.arange(len(columns)))
    order = np.argsort(sum(factor * column for factor, column in zip(factors, columns, strict=True)))
    places = partition.to_rows(np.arange(len(partition.keys), dtype=np.int32))
    return Partition.of(partition.rows.take(order), places[order], partition.keys, partition.weight_kind)
