"""The last look at a fitted panel's residuals, and its effects as the model file keeps them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Pile
from lqs_scale.core.problem import Array
from lqs_scale.data.grouping.levels import LevelTable
from lqs_scale.model.absorbed import AbsorbedFactor
from lqs_scale.panels.panel import Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.reading import Read
from lqs_scale.panels.reweighting import Weighing


class Measuring(NamedTuple):
    """A final fit, and how its rows are judged."""

    weighing: Weighing
    parameters: Parameters
    threshold: float
    balances: Array


@dataclass
class Measures(Accumulator):
    """Of all rows."""

    loss: float
    squares: float
    inliers: float
    keys: Pile
    balances: Pile
    """These two are the inner levels'."""
    mostly_rejected: int
    """Of the inner levels."""
    outer_excess: Array
    """For each outer level, the weight of its outliers less that of its inliers."""
    straddling: Array
    """For each cluster dimension that is not by the inner factor, the inner levels that lie in several clusters."""


def measure(measuring: Measuring, partition: Partition, inner: Array) -> Measures:
    """Those of one partition."""
    residuals = measuring.parameters.residuals(partition) - partition.to_rows(inner)
    is_inlier = np.abs(residuals) * partition.root_precision <= measuring.threshold
    excess = np.where(is_inlier, -partition.w, partition.w)
    firsts = partition.starts[:-1]
    straddling = [
        np.count_nonzero(partition.level_sums(line != partition.to_rows(line[firsts])))
        for line in partition.rows.clusters
    ]
    return Measures(
        loss=float(partition.w @ measuring.weighing.at(partition, residuals).rho),
        squares=float(partition.mass @ residuals**2),
        inliers=float(partition.w @ is_inlier),
        keys=Pile([partition.keys]),
        balances=Pile([-measuring.balances[partition.rows.outer[:, firsts]].sum(axis=0)]),
        mostly_rejected=int(np.count_nonzero(partition.level_sums(excess) > 0)),
        outer_excess=partition.outer_sums(excess, len(measuring.balances)),
        straddling=np.array(straddling, int),
    )


def absorbed_factors(
    read: Read, measuring: Measuring, inner: list[Array], measures: Measures, is_used: Array
) -> list[AbsorbedFactor]:
    """In the user's order. The first takes the mean effect of each other one. `is_used` is of the outer levels."""
    levels = read.levels[read.inner]
    names = levels.values.take(np.searchsorted(levels.keys, measures.keys.joined()))
    tables = {read.inner: LevelTable(names, np.concatenate(inner), measures.balances.joined())}
    rejected = {read.inner: measures.mostly_rejected}
    outer_factors = [columns for columns in read.levels if columns != read.inner]
    for columns, span in zip(outer_factors, read.panel.outer_spans, strict=True):
        used = np.flatnonzero(is_used[span])
        names = read.levels[columns].values.take(used)
        tables[columns] = LevelTable(names, measuring.parameters.outer[span][used], measuring.balances[span][used])
        rejected[columns] = int(np.count_nonzero(measures.outer_excess[span] > 0))

    first, *others = read.levels
    shifts = {columns: -_mean(tables[columns].effects) for columns in others}
    shifts[first] = -sum(shifts.values())
    return [
        AbsorbedFactor(
            columns=list(columns),
            levels=len(tables[columns].effects),
            mostly_rejected=rejected[columns],
            table=tables[columns]._replace(effects=tables[columns].effects + shifts[columns]).packed(),
        )
        for columns in read.levels
    ]


def _mean(effects: Array) -> float:
    """Without any that a placeholder has carried so far that it would round the others away."""
    sizes = np.abs(effects)
    return float(effects[sizes <= 1e6 * np.quantile(sizes, 0.75)].mean())
