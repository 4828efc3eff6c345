"""Dropping the rows that are alone in a level. Their effect fits them exactly, so they say nothing of the slopes."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.problem import Array
from lqs_scale.panels.panel import Panel
from lqs_scale.panels.partition import Partition
from lqs_scale.runtime.objects import TaskOutput
from lqs_scale.runtime.stores import Stored, Task

_ROUNDS_BEFORE_PEELING = 8
"""A round reads all rows and follows a chain of singletons by one link. Few panels need so many."""
_MOST_ROWS_IN_A_LINK = 8
"""Of an outer level that a chain is followed through. Larger ones are left to the rounds."""


@dataclass
class Counts(Accumulator):
    """The counts of the rows that are left."""

    rows: int
    weight: float
    observations: float
    inner_levels: int
    singletons: int
    outer_rows: Array
    outer_observations: Array


def without_singletons(panel: Panel) -> tuple[Panel, Counts]:
    """Dropping one row may leave another alone, so this goes on until none is."""
    is_lone = np.zeros(panel.outer_levels, bool)
    for round_ in count(1):
        counts = panel.total(_count, is_lone)
        newly_lone = _are_lone(counts.outer_rows, counts.outer_observations)
        if not newly_lone.any():
            break
        is_lone = is_lone | newly_lone
        if not round_ % _ROUNDS_BEFORE_PEELING:
            is_lone = _peeled(panel, is_lone)
    if not counts.singletons:
        return panel, counts
    partitions: list[Stored] = []
    tasks = [Task([partition]) for partition in panel.partitions]
    for task, (rows, kept) in zip(tasks, panel.store.keep(_drop, is_lone, tasks, 1), strict=True):
        panel.store.forget(task.stored)
        partitions += kept if rows else []
    return replace(panel, partitions=partitions), counts


class _Links(NamedTuple):
    """A partition's rows in the inner levels that touch a small outer level."""

    inner: Array
    outer: Array
    observations: Array


def _links(masks: tuple[Array, Array], partition: Partition, _: None) -> _Links:
    is_lone, is_small = masks
    is_kept = _are_kept(partition, is_lone)
    touches = is_kept & is_small[partition.rows.outer].any(axis=0)
    chosen = is_kept & partition.to_rows(partition.level_sums(touches) > 0)
    observations = np.broadcast_to(partition.observations, len(partition))
    return _Links(partition.to_rows(partition.keys)[chosen], partition.rows.outer[:, chosen], observations[chosen])


def _peeled(panel: Panel, is_lone: Array) -> Array:
    """The lone outer levels after following every chain through small levels to its end, in linear time.

    This is the peeling of a graph down to its 2-core (Batagelj and Zaveršnik, 2003), with the rows as edges.
    """
    counts = panel.total(_count, is_lone)
    is_small = counts.outer_rows <= _MOST_ROWS_IN_A_LINK
    parts = list(panel.sweep(_links, (is_lone, is_small)))
    inner, outer, observations = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    inner = panel.outer_levels + np.unique(inner, return_inverse=True)[1]
    levels_of_rows = np.vstack([outer, inner]).T.tolist()
    rows_of_levels = defaultdict(set)
    for row, levels in enumerate(levels_of_rows):
        for level in levels:
            rows_of_levels[level].add(row)

    is_lone = is_lone.copy()
    waiting = list(rows_of_levels)
    while waiting:
        level = waiting.pop()
        is_outer = level < len(is_lone)
        # Not all rows of a large outer level are here.
        if len(rows_of_levels[level]) != 1 or (is_outer and not is_small[level]):
            continue
        (row,) = rows_of_levels[level]
        if observations[row] <= 1:
            if is_outer:
                is_lone[level] = True
            for other in levels_of_rows[row]:
                rows_of_levels[other].remove(row)
            waiting += levels_of_rows[row]
    return is_lone


def _are_lone(rows: Array, observations: Array) -> Array:
    """A row with a frequency above 1 is several."""
    return (rows == 1) & (observations <= 1)


def _are_kept(partition: Partition, is_lone: Array) -> Array:
    is_kept = np.ones(len(partition), bool)
    for places in partition.rows.outer if is_lone.any() else ():
        is_kept &= ~is_lone[places]
    return is_kept & ~partition.to_rows(
        _are_lone(partition.level_sums(is_kept), partition.level_sums(is_kept * partition.observations))
    )


def _count(is_lone: Array, partition: Partition, _: None) -> Counts:
    kept = _are_kept(partition, is_lone).astype(float)
    observations = kept * partition.observations
    return Counts(
        rows=int(kept.sum()),
        weight=float(kept @ partition.w),
        observations=float(observations.sum()),
        inner_levels=int(np.count_nonzero(partition.level_sums(kept))),
        singletons=len(partition) - int(kept.sum()),
        outer_rows=partition.outer_sums(kept, len(is_lone)),
        outer_observations=partition.outer_sums(observations, len(is_lone)),
    )


def _drop(is_lone: Array, task: Task) -> TaskOutput:
    partition = task.stored[0].load()
    partition = partition.where(_are_kept(partition, is_lone))
    return TaskOutput(len(partition), [partition])
