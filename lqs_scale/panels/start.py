"""A start that outliers cannot drag, and the scale, both from a sample."""

import math
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.mm.bisquare import Bisquare
from lqs_scale.estimators.mm.descent import ROUGH_STEP
from lqs_scale.estimators.mm.s_search import local_minima
from lqs_scale.kernels.draws import substream
from lqs_scale.numerics.rank import first_basis
from lqs_scale.numerics.whitening import Basis
from lqs_scale.panels.centres import SideCosts, level_centres
from lqs_scale.panels.panel import Panel, Plane
from lqs_scale.panels.part import Part
from lqs_scale.panels.reweighting import Weighing, reweighted
from lqs_scale.panels.sample import Pairs, Polisher
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.stores import Held, InMemory
from lqs_scale.search.starts import best_distinct

_MOST_RIVALS = 5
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
_ROUNDING = 1000 * sys.float_info.epsilon


class Start(NamedTuple):
    """All that is needed to start any part."""

    plane: Plane
    scale: float
    """0 if over half the differences are."""
    costs: SideCosts

    def inner_effects(self, part: Part, _: None = None) -> Array:
        """Each level's robust centre."""
        typical_precision = part.level_sums(part.mass) / part.level_sums(part.w)
        reaches = _WINDOW_SCALES * self.scale / np.sqrt(typical_precision)
        return level_centres(self.plane.residuals(part), part.w, part.starts, reaches, self.costs)


def rounding_of(sample: Part, plane: Plane) -> float:
    """The size up to which a residual is 0 as far as float64 can tell."""
    sizes = (np.abs(sample.rows.y) + np.abs(plane.beta) @ np.abs(sample.rows.xt)) * sample.root_precision
    return _ROUNDING * float(np.median(sizes[sizes > 0]) if sizes.any() else 0.0)


def robust_start(panel: Panel, sample: Part, ordinary: Plane, local: InProcess, seed: int) -> Start:
    """S on the differences, then MM on the sample until its scale settles. `ordinary` is least squares."""
    panel.control.on_stage("Finding a robust start")
    pairs = Pairs.of(sample, substream(seed, 2))
    polisher = Polisher(sample, panel.outer_levels)
    # A polish that all rivals shared would favour the one that the outliers follow.
    betas = _s_minima(sample, pairs, polisher, ordinary.beta, local, substream(seed, 3))
    planes = [Plane(beta, polisher.outer_effects(sample.rows.y - beta @ sample.rows.xt)) for beta in betas]
    plane = min(planes, key=lambda one: pairs.row_scale(one.residuals(sample)))

    terms = tuple(range(len(plane.beta)))
    small = replace(panel, store=InMemory(local), parts=[Held(sample)], terms=terms)
    widening = _widening(sample, panel)
    scale = widening * pairs.clean_scale(plane.residuals(sample))
    for _ in range(_MOST_RESCALINGS):
        if scale <= rounding_of(sample, plane):
            return Start(plane, 0.0, SideCosts())
        start = _with_costs(sample, plane, scale)
        weighing = Weighing(Bisquare.with_efficiency(0.85), scale)
        plane = reweighted(small, weighing, plane, [start.inner_effects(sample)], _ROUGHLY_AT_REST).moving.plane
        scale = widening * pairs.clean_scale(plane.residuals(sample))
        if abs(scale - start.scale) <= _SETTLED_SCALE * scale or panel.control.should_stop():
            break
    return _with_costs(sample, plane, scale if scale > rounding_of(sample, plane) else start.scale)


def _s_minima(
    sample: Part, pairs: Pairs, polisher: Polisher, ordinary: Array, local: InProcess, seed: int
) -> list[Array]:
    """The distinct local minima of the differences' scale. A feature that they do not determine keeps `ordinary`."""
    lines = [*sample.rows.xt, sample.rows.y]
    polished = local.threads.map(polisher.without_outer_effects, lines, len(sample) > 5000)
    differences = pairs.differences(np.array(polished))
    free = list(range(len(ordinary)))
    response = differences[-1]
    while not isinstance(basis := first_basis(differences[free], response, pairs.w, False), Basis):
        fixed = free.pop(basis.involved[-1])
        response = response - ordinary[fixed] * differences[fixed]
        if not free:
            return [ordinary]
    problem = Problem.of(*basis.rows(differences[free], response), pairs.w.sum() / 2, pairs.w)
    given = [basis.from_user(ordinary[free]), np.zeros(len(free))]
    gammas, scales = local_minima(problem, basis, given, seed, local.threads)
    betas = np.tile(ordinary, (_MOST_RIVALS, 1))
    rivals = best_distinct(gammas, scales, _MOST_RIVALS, same=ROUGH_STEP)
    betas[: len(rivals), free] = [basis.to_user(gamma) for gamma in rivals]
    return list(betas[: max(len(rivals), 1)])


def _widening(sample: Part, panel: Panel) -> float:
    """Makes up for the degrees of freedom that the coefficients and the outer effects take from the differences."""
    within = len(sample) - len(sample.keys)
    outer_levels = int(np.count_nonzero(sample.outer_sums(sample.w, panel.outer_levels)))
    fitted = len(panel.terms) + outer_levels - len(panel.outer_sizes)
    return math.sqrt(within / max(within - fitted, within / 10))


def _with_costs(sample: Part, plane: Plane, scale: float) -> Start:
    """The outliers are one-sided if, in likelihood, two rows on the rare side outweigh three on the usual one."""
    even = Start(plane, scale, SideCosts())
    u = (plane.residuals(sample) - sample.to_rows(even.inner_effects(sample))) * sample.root_precision / scale
    inliers = np.count_nonzero(np.abs(u) <= _OUTLIER_SCALES)
    below, above = (math.log(2 + inliers / (1 + np.count_nonzero(side * u > _OUTLIER_SCALES))) for side in (-1, 1))
    if below > _ONE_SIDED_FROM * above:
        return even._replace(costs=SideCosts(below=_COST_OF_THE_RARE_SIDE))
    return even._replace(costs=SideCosts(above=_COST_OF_THE_RARE_SIDE)) if above > _ONE_SIDED_FROM * below else even


def with_rare_levels(start: Start, panel: Panel, sample: Part, outer_rows: Array) -> Start:
    """An outer level that the sample has all but missed gets the median of the parts' medians."""
    sampled = sample.outer_sums(np.ones(len(sample)), panel.outer_levels)
    is_rare = sampled < np.minimum(outer_rows, _FEWEST_SAMPLED_ROWS)
    for factor, span in enumerate(panel.outer_spans):
        rare = span.start + np.flatnonzero(is_rare[span])
        if len(rare):
            outer = start.plane.outer.copy()
            outer[rare] += np.nanmedian(list(panel.sweep(_medians_of, (start, factor, rare))), axis=0)
            start = start._replace(plane=start.plane._replace(outer=outer))
    return start


def _medians_of(work: tuple[Start, int, Array], part: Part, _: None) -> Array:
    """The median residual of each of these outer levels, or NaN if the part has none of its rows."""
    start, factor, levels = work
    count = len(start.plane.outer)
    residuals = start.plane.residuals(part) - part.to_rows(start.inner_effects(part))
    found = Polisher(part, count).medians(residuals, factor)
    return np.where(part.outer_sums(part.w, count) > 0, found, np.nan)[levels]
