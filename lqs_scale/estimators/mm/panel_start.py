"""A start for a panel that outliers cannot drag, and its scales.

1. A convex fit of everything takes the outer effects and the sparse terms off the other columns.
2. The S estimate on the quiet pairs gives local optima for the dense slopes.
3. At each of those, a convex fit finds the sparse slopes and all effects again, and MM steps refine it.
4. The one whose quiet pairs then have the least scale wins. Others that are not clearly worse are kept beside it.

Nothing here depends on the user's seed or on the order of the rows.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.mm.bisquare import S_LOSS, Bisquare
from lqs_scale.estimators.mm.convex_start import ConvexFit, convex_fit, least_squares_step
from lqs_scale.estimators.mm.jitter import follows, jitter_tolerances
from lqs_scale.estimators.mm.noisy_periods import outer_factors
from lqs_scale.estimators.mm.pair_optima import local_optima
from lqs_scale.estimators.mm.pairs import Pairs
from lqs_scale.estimators.mm.sparse_columns import QuietPairs, SparseColumns, factors_on_all_rows
from lqs_scale.inference.loss import Loss
from lqs_scale.numerics.spread import NORMAL_MEDIAN_SIZE
from lqs_scale.panels.centres import SideCosts, level_centres
from lqs_scale.panels.irls import PanelFit, ScaledLoss, reweighted
from lqs_scale.panels.own_scales import OwnScales
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows

_STILL_IN_THE_RACE = 1.3
"""A local optimum whose scale is within this factor of the least may win once it is refined."""
_LEAST_MARGIN = 0.1
"""Another optimum's scale is within this share of the least, or within about two standard errors."""
CLEARLY_WORSE = 2.0
"""In standard errors of the difference in two fits' losses, paired by level."""
_SAME_WITHIN_SCALES = 0.1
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
_NEAR_ROUNDINGS = 1000.0
_FEWEST_SAMPLED_ROWS = 10
"""An outer level with fewer takes its start from all rows."""
_FEWEST_SAMPLED_CHANGES = 300
"""So does a sparse term that changes in fewer of the sample's pairs."""


class Start(NamedTuple):
    """All that is needed to start any partition."""

    parameters: Parameters
    scale: float
    """That of the quiet pairs. It is 0 if over half of all differences are."""
    own_scales: OwnScales = OwnScales()
    costs: SideCosts = SideCosts()

    def inner_effects(self, partition: Partition, _: None = None) -> Array:
        """Each level's robust centre."""
        typical_precision = partition.level_sums(partition.mass) / partition.level_sums(partition.w)
        scales = self.scale * self.own_scales.of_levels(partition) / np.sqrt(typical_precision)
        residuals = self.parameters.residuals(partition)
        return level_centres(residuals, partition.w, partition.starts, _WINDOW_SCALES * scales, self.costs)

    def scaled(self, loss: Loss) -> ScaledLoss:
        """The loss at this start's scales."""
        return ScaledLoss(loss, self.scale, self.own_scales)

    def descended(self, panel: Panel, loss: Loss, tolerance: float) -> PanelFit:
        """The M estimate that reweighting reaches from here. The tolerance is in standard errors."""
        inner = list(panel.sweep(Start.inner_effects, self))
        return reweighted(panel, self.scaled(loss), self.parameters, inner, tolerance)


class Starts(NamedTuple):
    """What the search found."""

    best: Start
    others: list[Start]
    """Other local optima that fit about as well."""
    pooled_scale: float
    """The scale of all pairs at the best start, whether they are quiet or not."""


def robust_starts(rows: PanelRows, sample: Partition) -> Starts:
    """`sample` has distinct rows, and some level has two of them."""
    rows.control.on_stage("Finding a robust start")
    pairs = Pairs.of(sample)
    search, found = _searched(rows, sample, pairs, jitter_tolerances(sample, pairs))
    if not found[0].scale and search.quiet.size < pairs.size:
        # Where most quiet pairs are ties, as if a response is 0 until the treatment, all pairs may still have a scale.
        search = replace(search, sparse=search.sparse._replace(quiet=None))
        found = search.optima()
    best, *others = found
    as_good = [search.on_all_rows(other) for other in others if search.fits_about_as_well(other, best)]
    return Starts(search.on_all_rows(best), as_good, best.scale and search.pooled_scale(best))


def _searched(
    rows: PanelRows, sample: Partition, pairs: Pairs, tolerances: dict[int, float]
) -> tuple["_Search", list[Start]]:
    """The search and its optima. A term loses its tolerance if its small changes contradict its large ones."""
    search = _Search(rows, sample, pairs, SparseColumns.of(sample, pairs, tolerances))
    found = search.optima()
    residuals = found[0].parameters.residuals(sample)
    upheld = {term: size for term, size in tolerances.items() if follows(sample.rows.xt[term], size, pairs, residuals)}
    return (search, found) if upheld == tolerances else _searched(rows, sample, pairs, upheld)


@dataclass(frozen=True)
class _Search:
    """The sample on which the starts are found."""

    rows: PanelRows
    sample: Partition
    pairs: Pairs
    sparse: SparseColumns

    @cached_property
    def panel(self) -> Panel:
        return self.rows.panel.of_a_sample(self.sample, self.rows.local)

    @property
    def quiet(self) -> Pairs:
        """The pairs that give the dense slopes and the scale."""
        return self.pairs if self.sparse.quiet is None else self.sparse.quiet

    def optima(self) -> list[Start]:
        """The best few local optima once they are refined, the one of the least scale first."""
        candidates = self._candidates()
        scales = [self._scale(parameters) for parameters in candidates]
        close = [
            parameters
            for parameters, scale in zip(candidates, scales, strict=True)
            if scale <= _STILL_IN_THE_RACE * min(scales)
        ]
        return sorted(map(self._refined, close), key=lambda start: start.scale)

    def pooled_scale(self, start: Start) -> float:
        """The scale of all pairs, which is never taken to be less than that of the quiet ones."""
        return max(start.scale, self.pairs.clean_scale(start.parameters.residuals(self.sample)))

    def fits_about_as_well(self, other: Start, best: Start) -> bool:
        """Whether it is another fit, and a paired test over the levels cannot tell its S loss from the best one's."""
        margin = max(_LEAST_MARGIN, 2 / math.sqrt(len(self.sample) - len(self.sample.keys)))
        if not best.scale or other.scale > (1 + margin) * best.scale:
            return False
        own, of_best = (self.quiet.differences(one.parameters.residuals(self.sample)) for one in (other, best))
        if np.median(np.abs(own - of_best)) < _SAME_WITHIN_SCALES * best.scale:
            return False
        excess = self.quiet.w * (S_LOSS.at(own / best.scale).rho - S_LOSS.at(of_best / best.scale).rho)
        of_levels = np.bincount(np.searchsorted(self.sample.starts, self.quiet.first, side="right"), excess)
        return bool(of_levels.sum() < CLEARLY_WORSE * np.linalg.norm(of_levels))

    def on_all_rows(self, start: Start) -> Start:
        """The start, with whatever the sample has too little of taken from all rows."""
        rows = self.rows
        if len(rows.sample) == rows.counts.rows:
            return start
        sparse = self.sparse
        changing = dict(zip(sparse.columns, sparse.changing, strict=True))
        rare = [column for column in sparse.columns if changing[column].size < _FEWEST_SAMPLED_CHANGES]
        sampled = rows.sample.outer_sums(np.ones(len(rows.sample)), rows.panel.outer_levels)
        has_rare_levels = (sampled < np.minimum(rows.counts.outer_rows, _FEWEST_SAMPLED_ROWS)).any()
        has_weak_links = len(sparse.terms) < len(sparse.columns)
        if not (rare or has_rare_levels or has_weak_links):
            return start

        scale = start.scale or self._rough_scale(start.parameters)
        parameters = convex_fit(rows.panel, sparse.freeing(sparse.terms), start.parameters, lambda _: scale).parameters
        factors = dict(zip(start.own_scales.columns, start.own_scales.factors, strict=True))
        if rare and start.scale:
            quiet = QuietPairs(self.quiet.median_size(start.parameters.residuals(self.sample)), start.scale)
            factors.update(zip(rare, factors_on_all_rows(rows.panel, rare, parameters, quiet), strict=True))
        own_scales = start.own_scales._replace(factors=tuple(factors.values()))
        return start._replace(parameters=parameters, own_scales=own_scales)

    def _candidates(self) -> list[Parameters]:
        """Each local optimum of the dense slopes, with the convex fit of all else."""
        dense = self.sparse.dense_terms
        everything = self.sparse.freeing(self.sparse.all_terms)
        zero = Parameters(np.zeros(len(self.panel.terms)), np.zeros(self.panel.outer_levels))
        squares = least_squares_step(self.panel, everything, zero, self._rough_scale(zero))
        first = convex_fit(self.panel, everything, squares, self._rough_scale)
        if not dense:
            return [first.parameters]

        directions = self._directions(first)
        columns = np.array([direction.fitted(self.sample) for direction in directions])
        response = self.quiet.differences(first.parameters.residuals(self.sample))
        free = self.sparse.freeing(self.sparse.terms)
        candidates = []
        for slopes in local_optima(self.quiet.differences(columns), response, self.quiet.w, self.rows.local):
            moved = first.parameters.moved(*(slopes @ np.array(parts) for parts in zip(*directions, strict=True)))
            candidates.append(convex_fit(self.panel, free, moved, self._rough_scale).parameters)
        return candidates

    def _directions(self, fit: ConvexFit) -> list[Parameters]:
        """For each dense term, how the sparse slopes and the outer effects follow when its slope grows by 1."""
        return [Parameters(*fit.reduced.following(term, self.sparse.terms)) for term in self.sparse.dense_terms]

    def _refined(self, parameters: Parameters) -> Start:
        """MM steps on the sample, until its scale settles."""
        scale = self._scale(parameters)
        for _ in range(_MOST_RESCALINGS):
            if scale <= self.rows.rounding(parameters):
                return self._exact(parameters)
            start = self._start(parameters, scale)
            parameters = start.descended(self.panel, Bisquare.with_efficiency(0.85), _ROUGHLY_AT_REST).step.parameters
            scale = self._scale(parameters)
            if abs(scale - start.scale) <= _SETTLED_SCALE * scale or self.rows.control.should_stop():
                break
        return self._start(parameters, scale) if scale > self.rows.rounding(parameters) else self._exact(parameters)

    def _exact(self, parameters: Parameters) -> Start:
        """Most rows lie on this fit to within rounding. Steps on those alone take it the last digits of the way."""
        near = Start(parameters, _NEAR_ROUNDINGS * self.rows.rounding(parameters))
        if near.scale:
            parameters = near.descended(self.panel, S_LOSS, _ROUGHLY_AT_REST).step.parameters
        return Start(parameters, 0.0)

    def _start(self, parameters: Parameters, scale: float) -> Start:
        residuals = parameters.residuals(self.sample)
        own_scales = self.sparse.own_scales(
            self.sample, residuals, QuietPairs(self.quiet.median_size(residuals), scale)
        )
        outer = outer_factors(self.sample, residuals / scale, own_scales, self.panel.outer_levels)
        return _with_costs(self.sample, Start(parameters, scale, own_scales._replace(outer=outer)))

    def _rough_scale(self, parameters: Parameters) -> float:
        """A quick scale for the convex fits, which is never 0."""
        size = self.pairs.median_size(parameters.residuals(self.sample))
        return max(size / NORMAL_MEDIAN_SIZE, self.rows.rounding(parameters)) or 1.0

    def _scale(self, parameters: Parameters) -> float:
        return self._correction * self.quiet.clean_scale(parameters.residuals(self.sample))

    @cached_property
    def _correction(self) -> float:
        """Makes up for the degrees of freedom that the fit takes from the quiet pairs."""
        sample = self.sample
        is_used = sample.outer_sums(sample.w, self.panel.outer_levels) > 0
        unknowns = [1] * len(self.panel.terms) + [is_used[span].sum() - 1 for span in self.panel.outer_spans]
        constant = () if self.sparse.quiet is None else self.sparse.places
        fitted = sum(count for column, count in enumerate(unknowns) if column not in constant)
        within = len(sample) - len(sample.keys)
        return math.sqrt(within / max(within - fitted, within / 10))


def _with_costs(sample: Partition, even: Start) -> Start:
    """The outliers are one-sided if, in likelihood, two rows on the rare side outweigh three on the usual one."""
    residuals = even.parameters.residuals(sample) - sample.to_rows(even.inner_effects(sample))
    u = residuals * sample.root_precision / (even.scale * even.own_scales.of_rows(sample))
    inliers = np.count_nonzero(np.abs(u) <= _OUTLIER_SCALES)
    below, above = (math.log(2 + inliers / (1 + np.count_nonzero(side * u > _OUTLIER_SCALES))) for side in (-1, 1))
    if below > _ONE_SIDED_FROM * above:
        return even._replace(costs=SideCosts(below=_COST_OF_THE_RARE_SIDE))
    return even._replace(costs=SideCosts(above=_COST_OF_THE_RARE_SIDE)) if above > _ONE_SIDED_FROM * below else even
