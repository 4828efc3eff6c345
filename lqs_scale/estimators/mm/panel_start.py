"""A start that outliers cannot drag, and the scale, both from a sample."""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.bisquare import Bisquare
from lqs_scale.estimators.mm.descent import ScaleProblem
from lqs_scale.estimators.mm.pairs import MedianPolish, Pairs
from lqs_scale.estimators.mm.s_search import local_minima
from lqs_scale.kernels.draws import substream
from lqs_scale.numerics.rank import first_whitening
from lqs_scale.numerics.spread import spreads
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.panels.centres import SideCosts, level_centres
from lqs_scale.panels.irls import ScaledLoss, reweighted
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows
from lqs_scale.runtime.base import InProcess

_FAR_FEATURE_SPREADS = 4.0
_SAME_WITHIN_SCALES = 1.0
_MOST_OPTIMA = 4
_STILL_IN_THE_RACE = 1.3
"""A local optimum whose scale is within this factor of the least may win once it is refined."""
_WINDOW_SCALES = 2.0
"""Half the width of the window in which a level's rows count as agreeing."""
_OUTLIER_SCALES = 4.0
_ONE_SIDED_FROM = 1.5
_COST_OF_THE_RARE_SIDE = 1.75
"""Three rows may be left out on the outliers' usual side rather than two on the other, but not four."""
_MOST_RESCALINGS = 5
_SETTLED_SCALE = 0.03
_ROUGHLY_AT_REST = 0.1
"""In the sample's standard errors."""
_FEWEST_SAMPLED_ROWS = 10
"""An outer level with fewer takes its start from all rows."""


class Start(NamedTuple):
    """All that is needed to start any partition."""

    parameters: Parameters
    scale: float
    """0 if over half the differences are."""
    costs: SideCosts

    def inner_effects(self, partition: Partition, _: None = None) -> Array:
        """Each level's robust centre."""
        typical_precision = partition.level_sums(partition.mass) / partition.level_sums(partition.w)
        half_widths = _WINDOW_SCALES * self.scale / np.sqrt(typical_precision)
        return level_centres(
            self.parameters.residuals(partition), partition.w, partition.starts, half_widths, self.costs
        )


def robust_start(rows: PanelRows) -> Start:
    """Refine the best few local optima of the differences' scale, and keep the one whose scale is then least."""
    panel = rows.panel
    sample = rows.sample
    seed = rows.seed
    local = rows.local
    ordinary = rows.structure.parameters
    panel.control.on_stage("Finding a robust start")
    pairs = Pairs.of(sample, substream(seed, 2))
    polish = MedianPolish(sample, panel.outer_levels)
    # A polish that all local optima shared would favour the one that the outliers follow.
    betas = _local_optima(sample, pairs, polish, ordinary.beta, local, substream(seed, 3))
    candidates = [Parameters(beta, polish.outer_effects(sample.rows.y - beta @ sample.rows.xt)) for beta in betas]
    scales = [pairs.clean_scale(parameters.residuals(sample)) for parameters in candidates]
    close = [
        parameters
        for parameters, scale in zip(candidates, scales, strict=True)
        if scale <= _STILL_IN_THE_RACE * min(scales)
    ]
    best = min((_refined(rows, pairs, parameters) for parameters in close), key=lambda start: start.scale)
    return _with_rare_levels(best, panel, sample, rows.counts.outer_rows)


def _refined(rows: PanelRows, pairs: Pairs, parameters: Parameters) -> Start:
    """MM steps on the sample, until its scale settles."""
    sample = rows.sample
    small = rows.panel.of_a_sample(sample, rows.local)
    widening = _widening(sample, small)
    scale = widening * pairs.clean_scale(parameters.residuals(sample))
    for _ in range(_MOST_RESCALINGS):
        if scale <= rows.rounding(parameters):
            return Start(parameters, 0.0, SideCosts())
        start = _with_costs(sample, parameters, scale)
        scaled_loss = ScaledLoss(Bisquare.with_efficiency(0.85), scale)
        parameters = reweighted(
            small, scaled_loss, parameters, [start.inner_effects(sample)], _ROUGHLY_AT_REST
        ).step.parameters
        scale = widening * pairs.clean_scale(parameters.residuals(sample))
        if abs(scale - start.scale) <= _SETTLED_SCALE * scale or small.control.should_stop():
            break
    return _with_costs(sample, parameters, scale if scale > rows.rounding(parameters) else start.scale)


def _local_optima(
    sample: Partition, pairs: Pairs, polish: MedianPolish, ordinary: Array, local: InProcess, seed: int
) -> list[Array]:
    """Distinct local minima of the differences' scale. A feature that they do not determine keeps `ordinary`."""
    columns = [*sample.rows.xt, sample.rows.y]
    polished = local.threads.map(polish.without_outer_effects, columns, len(sample) > 5000)
    differences = pairs.differences(np.array(polished))
    free = list(range(len(ordinary)))
    response = differences[-1]
    whitening = first_whitening(differences[free], response, pairs.w, False)
    while not isinstance(whitening, Whitening):
        fixed = free.pop(whitening.involved[-1])
        response = response - ordinary[fixed] * differences[fixed]
        if not free:
            return [ordinary]
        whitening = first_whitening(differences[free], response, pairs.w, False)
    sample_of_pairs = Sample.of(*whitening.rows(differences[free], response), pairs.w)
    given = [whitening.from_user(ordinary[free]), np.zeros(len(free))]
    minima = _minima(sample_of_pairs, whitening, given, local, seed)
    # One bad row spoils two pairs. With bad leverage the clean fit may then be no minimum, but for the central pairs.
    farthest = np.abs(differences[free] / spreads(differences[free])[:, None]).max(axis=0)
    central = np.flatnonzero(farthest <= _FAR_FEATURE_SPREADS)
    if sample_of_pairs.n / 3 < len(central) < sample_of_pairs.n and len(central) > 2 * sample_of_pairs.p:
        minima[1:1] = _minima(sample_of_pairs.take(central), whitening, given, local, seed)[:1]
    gammas = _far_apart(sample_of_pairs, minima)
    betas = np.tile(ordinary, (max(len(gammas), 1), 1))
    for beta, gamma in zip(betas, gammas, strict=False):
        beta[free] = whitening.to_user(gamma)
    return list(betas)


def _minima(
    sample_of_pairs: Sample, whitening: Whitening, given: list[Array], local: InProcess, seed: int
) -> list[tuple[Array, float]]:
    """The local minima of the M-scale with their scales, the least first."""
    gammas, scales = local_minima(
        ScaleProblem(sample_of_pairs, sample_of_pairs.total / 2), whitening, given, seed, local.threads
    )
    return [(gammas[k], scales[k]) for k in np.argsort(scales, kind="stable") if np.isfinite(scales[k])]


def _far_apart(sample_of_pairs: Sample, minima: list[tuple[Array, float]]) -> list[Array]:
    """The first few, but for those so near an earlier one that refining would merge them."""
    kept: list[Array] = []
    for gamma, scale in minima:
        distances = [np.sqrt(np.mean(((gamma - other) @ sample_of_pairs.xt) ** 2)) for other in kept]
        if min(distances, default=np.inf) > _SAME_WITHIN_SCALES * scale:
            kept.append(gamma)
    return kept[:_MOST_OPTIMA]


def _widening(sample: Partition, panel: Panel) -> float:
    """Makes up for the degrees of freedom that the coefficients and the outer effects take from the differences."""
    within = len(sample) - len(sample.keys)
    outer_levels = int(np.count_nonzero(sample.outer_sums(sample.w, panel.outer_levels)))
    fitted = len(panel.terms) + outer_levels - len(panel.outer_sizes)
    return math.sqrt(within / max(within - fitted, within / 10))


def _with_costs(sample: Partition, parameters: Parameters, scale: float) -> Start:
    """The outliers are one-sided if, in likelihood, two rows on the rare side outweigh three on the usual one."""
    even = Start(parameters, scale, SideCosts())
    u = (parameters.residuals(sample) - sample.to_rows(even.inner_effects(sample))) * sample.root_precision / scale
    inliers = np.count_nonzero(np.abs(u) <= _OUTLIER_SCALES)
    below, above = (math.log(2 + inliers / (1 + np.count_nonzero(side * u > _OUTLIER_SCALES))) for side in (-1, 1))
    if below > _ONE_SIDED_FROM * above:
        return even._replace(costs=SideCosts(below=_COST_OF_THE_RARE_SIDE))
    return even._replace(costs=SideCosts(above=_COST_OF_THE_RARE_SIDE)) if above > _ONE_SIDED_FROM * below else even


def _with_rare_levels(start: Start, panel: Panel, sample: Partition, outer_rows: Array) -> Start:
    """An outer level that the sample has all but missed gets the median of the partitions' medians."""
    sampled = sample.outer_sums(np.ones(len(sample)), panel.outer_levels)
    is_rare = sampled < np.minimum(outer_rows, _FEWEST_SAMPLED_ROWS)
    for factor, span in enumerate(panel.outer_spans):
        rare = span.start + np.flatnonzero(is_rare[span])
        if len(rare):
            outer = start.parameters.outer.copy()
            outer[rare] += np.nanmedian(list(panel.sweep(_medians_of, (start, factor, rare))), axis=0)
            start = start._replace(parameters=start.parameters._replace(outer=outer))
    return start


def _medians_of(work: tuple[Start, int, Array], partition: Partition, _: None) -> Array:
    """The median residual of each of these outer levels, or NaN if the partition has none of its rows."""
    start, factor, levels = work
    count = len(start.parameters.outer)
    residuals = start.parameters.residuals(partition) - partition.to_rows(start.inner_effects(partition))
    found = MedianPolish(partition, count).medians(residuals, factor)
    return np.where(partition.outer_sums(partition.w, count) > 0, found, np.nan)[levels]
