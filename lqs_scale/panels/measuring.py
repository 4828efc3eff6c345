"""The sweep that follows a panel's fit, and its effects as the model file keeps them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer
from lqs_scale.core.problem import Array
from lqs_scale.data.grouping.levels import LevelTable
from lqs_scale.model.absorbed import Absorbed, AbsorbedFactor
from lqs_scale.panels.nesting import Nesting
from lqs_scale.panels.panel import FittedEffects, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows
from lqs_scale.passes.clusters import KeysJob, SmallestKeys


@dataclass
class Measures(Accumulator):
    """What a final fit makes of all rows."""

    inliers: float
    inliers_by_indicator: Array
    total_by_indicator: Array
    """For each 0/1 term, the weight of the inliers and of all rows in which it is 1."""
    keys: ArrayBuffer
    balances: ArrayBuffer
    """The keys and the balances of the inner levels."""
    mostly_rejected: int
    """The number of inner levels in which over half the weight is outliers."""
    outer_excess: Array
    """For each outer level, the weight of its outliers less that of its inliers."""
    clusters: SmallestKeys
    nesting: Nesting


class Measuring(NamedTuple):
    """A final fit, and how its rows are judged."""

    parameters: Parameters
    threshold: float
    balances: Array
    indicators: Array
    by_inner: list[bool]
    """For each cluster dimension, whether it is the inner factor."""
    keys_job: KeysJob

    def measure(self, partition: Partition, inner: Array) -> Measures:
        """The measures of one partition, given its inner effects."""
        residuals = self.parameters.residuals(partition) - partition.to_rows(inner)
        is_inlier = np.abs(residuals) * partition.root_precision <= self.threshold
        w = partition.w
        excess = np.where(is_inlier, -w, w)
        flags = partition.rows.xt[self.indicators]
        hashes = partition.cluster_hashes(self.by_inner)
        clusters = self.keys_job.empty()
        self.keys_job.add_hashes(hashes, clusters)
        return Measures(
            inliers=float(w @ is_inlier),
            inliers_by_indicator=flags @ (w * is_inlier),
            total_by_indicator=flags @ w,
            keys=ArrayBuffer([partition.keys]),
            balances=ArrayBuffer([-self.balances[partition.rows.outer[:, partition.starts[:-1]]].sum(axis=0)]),
            mostly_rejected=int(np.count_nonzero(partition.level_sums(excess) > 0)),
            outer_excess=partition.outer_sums(excess, len(self.balances)),
            clusters=clusters,
            nesting=Nesting.of(partition, hashes, len(self.balances)),
        )


def absorbed_record(rows: PanelRows, effects: FittedEffects, measures: Measures) -> Absorbed:
    """The factors in the user's order, with their effects. The first takes the mean effect of each other one."""
    levels = rows.levels[rows.inner]
    names = levels.values.take(np.searchsorted(levels.keys, measures.keys.joined()))
    tables = {rows.inner: LevelTable(names, np.concatenate(effects.inner), measures.balances.joined())}
    rejected = {rows.inner: measures.mostly_rejected}
    outer_factors = [columns for columns in rows.levels if columns != rows.inner]
    for columns, span in zip(outer_factors, rows.panel.outer_spans, strict=True):
        used = np.flatnonzero(rows.counts.outer_rows[span])
        names = rows.levels[columns].values.take(used)
        tables[columns] = LevelTable(names, effects.outer[span][used], rows.structure.balances[span][used])
        rejected[columns] = int(np.count_nonzero(measures.outer_excess[span] > 0))

    first, *others = rows.levels
    shifts = {columns: -_mean(tables[columns].effects) for columns in others}
    shifts[first] = -sum(shifts.values())
    factors = [
        AbsorbedFactor(
            columns=list(columns),
            levels=len(tables[columns].effects),
            mostly_rejected=rejected[columns],
            table=tables[columns]._replace(effects=tables[columns].effects + shifts[columns]).packed(),
        )
        for columns in rows.levels
    ]
    return Absorbed(
        factors=factors,
        singletons=rows.counts.singletons,
        connected_sets=rows.structure.connected_sets,
        free_effects=rows.free_effects,
    )


def _mean(effects: Array) -> float:
    """The mean effect, without any that a placeholder has carried so far that it would round the others away."""
    sizes = np.abs(effects)
    return float(effects[sizes <= 1e6 * np.quantile(sizes, 0.75)].mean())
