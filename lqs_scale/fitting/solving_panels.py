"""From a source to an estimate, for a model with absorbed factors. Its rows are then demeaned, to join the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.errors import option
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Sample
from lqs_scale.data.source import Source
from lqs_scale.design.census import too_few_complete, warn_of_spellings
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimation.estimator import PanelEstimator
from lqs_scale.fitting.reading import reader_for
from lqs_scale.fitting.solving import Solved, require_finite
from lqs_scale.inference.bootstrap import require_room
from lqs_scale.inference.outliers import IndicatorCounts, Outliers
from lqs_scale.inference.scales import Scales
from lqs_scale.model.absorbed import factor_name
from lqs_scale.model.terms import Design
from lqs_scale.panels.coding import cluster_factors, clusters_are_inner
from lqs_scale.panels.irls import ScaledLoss
from lqs_scale.panels.measuring import Measures, Measuring, absorbed_record
from lqs_scale.panels.own_scales import OwnScales
from lqs_scale.panels.panel import Parameters
from lqs_scale.panels.reading import Read, has_too_few_clusters, read_panel
from lqs_scale.panels.rows import PanelRows, panel_rows
from lqs_scale.panels.within import Demeaning, Within
from lqs_scale.passes.clusters import ClusterKeys, KeysJob, cluster_keys
from lqs_scale.passes.reader import Reader
from lqs_scale.passes.reading import learned_design, tell_of_dropped_rows, tell_of_rounded_integers
from lqs_scale.passes.rows import RegressionRows, indicator_terms
from lqs_scale.passes.sharing import JobQueue
from lqs_scale.runtime.choice import Runtimes

_MOST_CLUSTERS_ELSEWHERE = 50_000
"""Where the partitions are not in memory, more clusters are pooled into so many, which moves an error by about 0.3%."""


@contextmanager
def opened_panel(
    source: Source, design: Design, options: Options, control: Control, available: Runtimes
) -> Iterator["OpenPanel"]:
    """Read the panel. Its partitions stay in their store until the block ends."""
    reader = reader_for(source, len(design.features), False, None, control, available)
    design, undefined = learned_design(reader, design, control)
    if options.inference.bootstrap:
        require_room(source.rows, design.p)
    with read_panel(source, design, available, control) as read:
        reader.passes += 1
        design = _with_enough_clusters(design, read, control)
        _check_levels(source, design, read, control)
        tell_of_dropped_rows(source, design, read.dropped, control)
        rows = panel_rows(read, design, available.local)
        sample = Sample.of(rows.sample.rows.xt, rows.sample.rows.y, rows.sample.w)
        tell_of_rounded_integers(source, rows.design, sample.xt, sample.y, control)
        yield OpenPanel(rows, sample, reader, read.dropped, undefined)


class OpenPanel(NamedTuple):
    """A panel that can be fitted any number of times."""

    rows: PanelRows
    sample: Sample
    reader: Reader
    dropped: int
    undefined: dict[str, int]

    def solved(self, estimator: PanelEstimator, options: Options) -> Solved:
        """The estimate, with the rows demeaned at it."""
        rows = self.rows
        estimate = estimator.solve_panel(rows, options.settings)
        require_finite(estimate)
        assert estimate.effects is not None and isinstance(estimate.spread, Scales)

        rows.control.on_stage("Estimating the errors")
        parameters = Parameters(estimate.beta, estimate.effects.outer)
        rounding = rows.rounding(parameters)
        flags_outliers = estimator.tau(options.settings) is None
        threshold = max(options.inference.cutoff * estimate.spread.final, rounding) if flags_outliers else np.inf
        measuring = _measuring(rows, parameters, threshold, estimate.effects.own_scales)
        measures = rows.panel.total(Measuring.measure, measuring, estimate.effects.inner)
        within = _within(rows, estimate, measuring, measures)
        clustered_design = replace(rows.design, clusters=tuple(map(factor_name, cluster_factors(rows.design))))
        demeaned = RegressionRows(
            design=clustered_design,
            n=rows.counts.weight,
            count=rows.counts.rows,
            dropped=self.dropped,
            undefined=self.undefined,
            sample=self.sample,
            clusters=_clusters(rows, clustered_design, measuring, measures),
            aliases=[],
            whitening=estimate.whitening,
            reader=self.reader,
            queue=JobQueue(within.run if within else list, None),
            control=rows.control,
            root_seed=options.run.seed,
        )
        outliers = Outliers(
            scales=estimate.spread,
            rounding=rounding,
            exact_fit=not estimate.spread.final,
            inliers=measures.inliers,
            by_indicator=IndicatorCounts(
                measuring.indicators, measures.inliers_by_indicator, measures.total_by_indicator
            ),
        )
        return Solved(
            rows=demeaned,
            q=demeaned.n,
            estimate=estimate,
            quoted=estimate.influence,
            outlier_rule=outliers,
            effects=within,
            absorbed=absorbed_record(rows, estimate.effects, measures),
        )


def _with_enough_clusters(design: Design, read: Read, control: Control) -> Design:
    """A first factor with very few levels, as in `| year + city` with two years, leaves the clusters to the largest."""
    first = design.absorbed[0]
    if read.inner == first or not has_too_few_clusters(design, read):
        return design
    control.tell(
        f"the first absorbed factor, {factor_name(first)!r}, has too few levels to cluster the errors by, so they are "
        f"clustered by {factor_name(read.inner)!r}; to choose, give {option('cluster_errors')}"
    )
    return replace(design, clustering_factor=design.absorbed.index(read.inner))


def _check_levels(source: Source, design: Design, read: Read, control: Control) -> None:
    """Refuse a panel without rows, and warn of levels that are spelt nearly alike."""
    if not len(read.levels[read.inner].keys):
        raise too_few_complete(source, design)
    values = {name: levels.values for columns, levels in read.levels.items() for name in columns}
    for name, chunk in values.items():
        warn_of_spellings(name, "level", chunk.texts_if_any_are_alike(name), control.warn)


def _measuring(rows: PanelRows, parameters: Parameters, threshold: float, own_scales: OwnScales) -> Measuring:
    factors = cluster_factors(rows.design)
    keys_job = KeysJob.of(len(factors), rows.design.whole.p)
    return Measuring(
        parameters=parameters,
        threshold=threshold,
        own_scales=own_scales,
        balances=rows.structure.balances,
        indicators=indicator_terms(rows.sample.rows.xt, rows.design),
        by_inner=clusters_are_inner(rows.design, rows.inner),
        keys_job=keys_job if rows.panel.in_memory else replace(keys_job, room=_MOST_CLUSTERS_ELSEWHERE),
    )


def _within(rows: PanelRows, estimate: Estimate, measuring: Measuring, measures: Measures) -> Within | None:
    """The demeaned rows. A fit without errors has no need of them."""
    influence = estimate.influence
    if influence is None or estimate.effects is None:
        return None
    scaled_loss = ScaledLoss(
        influence.equations.loss, influence.scale, estimate.effects.own_scales, influence.is_weighted_squares
    )
    demeaning = Demeaning(scaled_loss, measuring.parameters, estimate.effects.outer_of_features, measuring.by_inner)
    return Within(rows, demeaning, estimate.effects.inner, _effects_within_clusters(rows, measures))


def _effects_within_clusters(rows: PanelRows, measures: Measures) -> int:
    """The degrees of freedom of the factors that are nested in the clusters; or fewer, which errs on the safe side.

    Outer factors may repeat each other, so only the largest counts.
    """
    spans = rows.panel.outer_spans
    inner_is_nested, *are_nested = measures.nesting.is_nested(spans)
    if inner_is_nested and all(are_nested):
        return rows.free_effects
    levels = np.array([np.count_nonzero(rows.counts.outer_rows[span]) for span in spans])
    if not inner_is_nested:
        return int(levels[np.flatnonzero(are_nested)].max(initial=0))
    beside_the_inner = levels - rows.structure.sets_of_factors
    return rows.counts.inner_levels + int(beside_the_inner[np.flatnonzero(are_nested)].max(initial=0))


def _clusters(rows: PanelRows, design: Design, measuring: Measuring, measures: Measures) -> list[ClusterKeys]:
    """The clusters of each dimension. The inner levels have been counted exactly, even if they are pooled."""
    clusters = cluster_keys(design, None, measures.clusters)
    for dimension in np.flatnonzero(measuring.by_inner).tolist():
        clusters[dimension] = clusters[dimension]._replace(total=rows.counts.inner_levels)
    return clusters
