"""Dropping the rows that are alone in a level. Their effect fits them exactly, so they say nothing of the slopes."""

from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.core.tally import Tally
from lqs_scale.panels.panel import Panel
from lqs_scale.panels.part import Part
from lqs_scale.runtime.kept import Keeping
from lqs_scale.runtime.stores import Stored, Task


@dataclass
class Counts(Tally):
    """Of the rows that are left."""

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
    parts: list[Stored] = []
    tasks = [Task([part]) for part in panel.parts]
    for task, (rows, kept) in zip(tasks, panel.store.keep(_drop, is_lone, tasks, 1), strict=True):
        panel.store.forget(task.stored)
        parts += kept if rows else []
    return replace(panel, parts=parts), counts


def _are_lone(rows: Array, observations: Array) -> Array:
    """A row with a frequency above 1 is several."""
    return (rows == 1) & (observations <= 1)


def _are_kept(part: Part, is_lone: Array) -> Array:
    is_kept = np.ones(len(part), bool)
    for places in part.rows.outer if is_lone.any() else ():
        is_kept &= ~is_lone[places]
    return is_kept & ~part.to_rows(_are_lone(part.level_sums(is_kept), part.level_sums(is_kept * part.observations)))


def _count(is_lone: Array, part: Part, _: None) -> Counts:
    kept = _are_kept(part, is_lone).astype(float)
    observations = kept * part.observations
    return Counts(
        rows=int(kept.sum()),
        weight=float(kept @ part.w),
        observations=float(observations.sum()),
        inner_levels=int(np.count_nonzero(part.level_sums(kept))),
        singletons=len(part) - int(kept.sum()),
        outer_rows=part.outer_sums(kept, len(is_lone)),
        outer_observations=part.outer_sums(observations, len(is_lone)),
    )


def _drop(is_lone: Array, task: Task) -> Keeping:
    part = task.stored[0].load()
    part = part.where(_are_kept(part, is_lone))
    return Keeping(len(part), [part])
