"""The sweep that follows a panel's fit, and its effects as the model file keeps them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer
from lqs_scale.core.problem import Array
from lqs_scale.data.grouping.levels import LevelTable
from lqs_scale.model.absorbed import Absorbed, AbsorbedFactor, SparseTerm, factor_name
from lqs_scale.panels.nesting import Nesting
from lqs_scale.panels.own_scales import OwnScales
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
    scale_factors: ArrayBuffer
    """Those of the inner levels."""
    deciding: Array
    """For each sparse column, the number of inner levels in which it changes."""
    still_deciding: Array
    """The same among the inliers."""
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
    own_scales: OwnScales
    balances: Array
    indicators: Array
    by_inner: list[bool]
    """For each cluster dimension, whether it is the inner factor."""
    keys_job: KeysJob

    def measure(self, partition: Partition, inner: Array) -> Measures:
        """The measures of one partition, given its inner effects."""
        residuals = self.parameters.residuals(partition) - partition.to_rows(inner)
        is_inlier = np.abs(residuals) * partition.root_precision <= self.threshold * self.own_scales.of_rows(partition)
        w = partition.w
        excess = np.where(is_inlier, -w, w)
        flags = partition.rows.xt[self.indicators]
        hashes = partition.cluster_hashes(self.by_inner)
        clusters = self.keys_job.empty()
        self.keys_job.add_hashes(hashes, clusters)
        columns = self.own_scales.columns
        inliers = partition.where(is_inlier) if columns else partition
        return Measures(
            inliers=float(w @ is_inlier),
            inliers_by_indicator=flags @ (w * is_inlier),
            total_by_indicator=flags @ w,
            keys=ArrayBuffer([partition.keys]),
            balances=ArrayBuffer([-self.balances[partition.rows.outer[:, partition.starts[:-1]]].sum(axis=0)]),
            scale_factors=ArrayBuffer([self.own_scales.of_levels(partition)]),
            deciding=np.array([partition.changes(column).sum() for column in columns]),
            still_deciding=np.array([inliers.changes(column).sum() for column in columns]),
            mostly_rejected=int(np.count_nonzero(partition.level_sums(excess) > 0)),
            outer_excess=partition.outer_sums(excess, len(self.balances)),
            clusters=clusters,
            nesting=Nesting.of(partition, hashes, len(self.balances)),
        )


def absorbed_record(rows: PanelRows, effects: FittedEffects, measures: Measures) -> Absorbed:
    """The factors in the user's order, with their effects. The first takes the mean effect of each other one."""
    levels = rows.levels[rows.inner]
    names = levels.values.take(np.searchsorted(levels.keys, measures.keys.joined()))
    scale_factors = measures.scale_factors.joined() if effects.own_scales.widens else None
    tables = {rows.inner: LevelTable(names, np.concatenate(effects.inner), measures.balances.joined(), scale_factors)}
    rejected = {rows.inner: measures.mostly_rejected}
    noisy_levels: dict[str, float] = {}
    outer_factors = [columns for columns in rows.levels if columns != rows.inner]
    for columns, span in zip(outer_factors, rows.panel.outer_spans, strict=True):
        used = np.flatnonzero(rows.counts.outer_rows[span])
        names = rows.levels[columns].values.take(used)
        own = np.array(effects.own_scales.outer)[span][used] if effects.own_scales.outer else None
        tables[columns] = LevelTable(names, effects.outer[span][used], rows.structure.balances[span][used], own)
        noisy_levels |= _noisy_levels(tables[columns], columns)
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
        sparse_terms=_sparse_terms(rows, [*rows.design.terms, *map(factor_name, outer_factors)], effects, measures),
        noisy_levels=noisy_levels,
        least_squares=_named(rows, effects.least_squares),
    )


def _noisy_levels(table: LevelTable, columns: Sequence[str]) -> dict[str, float]:
    """The factor of each level that has a scale of its own, under a name such as year = 2008."""
    if table.scale_factors is None:
        return {}
    labels = [table.levels.labels(name) for name in columns]
    found = {}
    for level in np.flatnonzero(table.scale_factors > 1).tolist():
        values = [one.names[one.places[level]] for one in labels]
        found[f"{factor_name(columns)} = {factor_name(values)}"] = float(table.scale_factors[level])
    return found


def _sparse_terms(rows: PanelRows, names: list[str], effects: FittedEffects, measures: Measures) -> list[SparseTerm]:
    """`names` are those of the partitions' columns."""
    own = effects.own_scales
    counted = zip(own.columns, own.factors, measures.deciding.tolist(), measures.still_deciding.tolist(), strict=True)
    return [
        SparseTerm(
            name=names[column.place],
            inner_factor=factor_name(rows.inner),
            levels=levels,
            kept=kept,
            scale_factor=factor,
        )
        for column, factor, levels, kept in counted
    ]


def _named(rows: PanelRows, beta: Array | None) -> dict[str, float] | None:
    return rows.design.named(beta)["coefficients"] if beta is not None and np.isfinite(beta).all() else None


def _mean(effects: Array) -> float:
    """The mean effect, without any that a placeholder has carried so far that it would round the others away."""
    sizes = np.abs(effects)
    return float(effects[sizes <= 1e6 * np.quantile(sizes, 0.75)].mean())
