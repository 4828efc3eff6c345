"""A panel's rows in a form that suits the interior point method. They have the same optimum, but for the effects."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.panels.centres import level_medians
from lqs_scale.panels.levels_kernel import demean, take_off_effects
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows
from lqs_scale.runtime.objects import TaskOutput
from lqs_scale.runtime.stores import Task


class WorkingPanel(NamedTuple):
    """The features without their least squares effects, and the responses about their levels' medians."""

    panel: Panel
    outer_of_features: Array

    def in_user_units(self, parameters: Parameters) -> Parameters:
        """The slopes and the outer effects of the rows as they were."""
        return parameters._replace(outer=parameters.outer - parameters.beta @ self.outer_of_features)


@contextmanager
def working_panel(rows: PanelRows) -> Iterator[WorkingPanel]:
    """Its partitions stay in the panel's store until the block ends."""
    panel = rows.panel
    outer_of_features = rows.structure.reduced.outer[:-1]
    tasks = [Task([partition]) for partition in panel.partitions]
    made = panel.store.keep(_stored, (panel.terms, outer_of_features), tasks, 1)
    partitions = [partition for _, (partition,) in made]
    yield WorkingPanel(replace(panel, partitions=partitions, terms=tuple(range(len(panel.terms)))), outer_of_features)
    panel.store.forget(partitions)


def _stored(work: tuple[tuple[int, ...], Array], task: Task) -> TaskOutput:
    terms, outer_of_features = work
    return TaskOutput(None, [working_partition(task.stored[0].load().with_terms(terms), outer_of_features)])


def working_partition(partition: Partition, outer_of_features: Array) -> Partition:
    """One partition of a `WorkingPanel`. Its weights are those of the loss."""
    weights = loss_weights(partition)
    xt = partition.rows.xt.copy()
    # A feature that lies far from 0 loses its offset first, and so keeps the digits of its changes.
    demean(xt, weights, partition.starts)
    for feature, effects in zip(xt, outer_of_features, strict=True):
        take_off_effects(feature, effects, partition.rows.outer)
    demean(xt, weights, partition.starts)
    y = _about_the_medians(partition)
    rows = partition.rows._replace(xt=xt, y=y, weights=weights[None], clusters=partition.rows.clusters[:0])
    return Partition(rows, partition.starts, partition.keys, "relative")


def loss_weights(partition: Partition) -> Array:
    """Each row's factor in the check loss. A precision multiplies the row, and so its loss, by its root."""
    return partition.w * partition.root_precision


def typical_size(sample: Partition) -> float:
    """The median distance of a response from its level's median, among those that have any; or 1."""
    sizes = np.abs(_about_the_medians(sample))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _about_the_medians(partition: Partition) -> Array:
    y = partition.rows.y
    return y - partition.to_rows(level_medians(y, partition.w, partition.starts))
