"""Dropping the rows that are alone in a level. Their effect fits them exactly, so they say nothing of the slopes."""

from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.problem import Array
from lqs_scale.panels.panel import Panel
from lqs_scale.panels.partition import Partition
from lqs_scale.runtime.objects import TaskOutput
from lqs_scale.runtime.stores import Stored, Task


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
    while True:
        counts = panel.total(_count, is_lone)
        newly_lone = _are_lone(counts.outer_rows, counts.outer_observations)
        if not newly_lone.any():
            break
        is_lone = is_lone | newly_lone
    if not counts.singletons:
        return panel, counts
    partitions: list[Stored] = []
    tasks = [Task([partition]) for partition in panel.partitions]
    for task, (rows, kept) in zip(tasks, panel.store.keep(_drop, is_lone, tasks, 1), strict=True):
        panel.store.forget(task.stored)
        partitions += kept if rows else []
    return replace(panel, partitions=partitions), counts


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
