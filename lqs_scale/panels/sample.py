"""A sample of a panel's rows that keeps the rows of a level together."""

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.draws import is_drawn, substream
from lqs_scale.panels.panel import Panel
from lqs_scale.panels.partition import Partition

_FEWEST_ROWS = 30_000
_ROWS_PER_UNKNOWN = 100
"""For each outer level and each coefficient."""
_WHOLE_UP_TO_ROWS = 20
"""A level with more rows is likelier to be drawn, and then gives only some of them."""


def drawn(panel: Panel, rows: int, seed: int) -> Partition:
    """Each row has the same chance. The draws go by the levels' keys, and so do not depend on the partitions."""
    rate = max(_FEWEST_ROWS, _ROWS_PER_UNKNOWN * (panel.outer_levels + len(panel.terms))) / rows
    return Partition.joined(list(panel.sweep(_draw, (rate, seed))))


def _draw(work: tuple[float, int], partition: Partition, _: None) -> Partition:
    rate, seed = work
    if rate >= 1:
        return partition
    chances = np.minimum(rate * np.maximum(partition.sizes / _WHOLE_UP_TO_ROWS, 1), 1)
    is_chosen = is_drawn(substream(seed, 0), partition.keys.view(np.int64), chances)
    partition = partition.where(partition.to_rows(is_chosen))
    partition = partition.where(
        is_drawn(substream(seed, 1), row_counters(partition), partition.to_rows(rate / chances[is_chosen]))
    )
    return partition.where(partition.to_rows(partition.sizes > 1))


def row_counters(partition: Partition) -> Array:
    """For each row, a counter for random draws that goes by its level's key and its place in that level."""
    return partition.to_rows(partition.keys.view(np.int64) - partition.starts[:-1]) + np.arange(len(partition))
