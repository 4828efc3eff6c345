"""The guard against many outliers. They inflate the S scale, and the MM step reaches far enough to take them in.

Where that has happened, the MM step is taken again with the scale of the clean rows alone. Those are the first of two
planes, if a second one crosses the fit, and else the core. The other rows must be a second population.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from lqs_scale.core.accumulator import accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.core import CORE_CUTOFF, Core, CoreJob, grown_core
from lqs_scale.estimators.mm.descent import ScaleProblem, mm_step
from lqs_scale.estimators.mm.populations import is_mostly_tied, lies_beyond_a_gap, lies_on_another_plane
from lqs_scale.estimators.mm.s_search import SFit
from lqs_scale.estimators.mm.two_planes import TwoPlanes, two_planes
from lqs_scale.search import starts

_LEAST_OUTSIDE_SHARE = 0.15
"""The guard acts only if this share of the weight is not clean. Less inflates the scale by under a quarter."""
_LEAST_TAIL_SHARE = 0.01
"""A second plane is looked for only if this share of the rows lie beyond the cutoff, where a normal has 0.3%."""
_LEAST_CROSSING_SHARE = 0.02
"""A second plane crosses the fit if it is within the cutoff from it at this share of the rows."""
_LOWER_EFFICIENCIES = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4)
"""These are tried too, against a plane that crosses."""
_SIGNIFICANCE_LEVEL = 1e-3
_LEAST_DISTANCE = 0.1
"""The plain fit is given up only if it differs from the guarded one significantly, and by this many scales."""
_SETTLE_FROM_ROWS = 10_000
"""With fewer, what settling the scale changes is far below the scale's own error."""
_SETTLING_STEPS = 3


class Guarded(NamedTuple):
    """The MM fit at the scale of the clean rows."""

    gamma: Array
    scale: float
    efficiency: float
    converged: bool
    crossed: bool
    """Whether a second plane crosses the fit. Its scale is then the mixture's, and not the core's."""


def guarded(
    problem: ScaleProblem, responses: Array, s_fit: SFit, plain: Array, efficiency: float, seed: int
) -> Guarded | None:
    """The fit to use instead of the `plain` MM fit, if that has been dragged away from the clean rows.

    `responses` are the problem's own in the user's units, where ties show.
    """
    sample = problem.sample
    if sample.stop[0]:
        return None
    some = problem.subsample(starts.refining_rows(sample.p), seed)
    if planes := _crossing_planes(some.sample, s_fit):
        efficiency = _least_pulled_efficiency(some.sample, planes, efficiency)
        inside = np.abs(sample.residuals(planes.first)) <= CORE_CUTOFF * planes.scale
        core: Core | None = Core(planes.first, planes.scale, inside)
    else:
        core = _small_core(problem, some, s_fit.trimmed)
    if core is None or not (planes or lies_beyond_a_gap(sample, core)):
        return None

    gamma, converged = mm_step(sample, core.gamma, efficiency, core.scale)
    near = np.abs(sample.residuals(gamma)) <= CORE_CUTOFF * core.scale
    if is_mostly_tied(responses[near], sample.w[near]) or not _differ_on_the_core(sample, core, plain, gamma):
        return None
    scale = core.scale
    if sample.n > _SETTLE_FROM_ROWS and not planes:
        gamma, scale = _settled(sample, gamma, scale, efficiency)
    return Guarded(gamma, scale, efficiency, converged, crossed=bool(planes))


def _small_core(problem: ScaleProblem, some: ScaleProblem, start: Array) -> Core | None:
    """The problem's core, if it leaves many rows out. It is grown on the subsample `some` first."""
    most_inside = 1 - _LEAST_OUTSIDE_SHARE
    if some is not problem:
        first = grown_core(some, start)
        sampling_error = 1.5 / np.sqrt(some.sample.n)
        if first.inside @ some.sample.w >= (most_inside + sampling_error) * some.sample.total:
            return None
        start = first.gamma
    core = grown_core(problem, start)
    sample = problem.sample
    return core if core.inside @ sample.w < most_inside * sample.total and core.scale > 0 else None


def _differ_on_the_core(sample: Sample, core: Core, plain: Array, gamma: Array) -> bool:
    """Whether the two fits differ, by a χ² test with the covariance of least squares on the core."""
    apart = (plain - gamma) @ sample.xt[:, core.inside]
    w = sample.w[core.inside]
    chi_squared = w @ apart**2 / core.scale**2
    return bool(chi_squared > max(chdtri(sample.p, _SIGNIFICANCE_LEVEL), _LEAST_DISTANCE**2 * w.sum()))


def _settled(sample: Sample, gamma: Array, scale: float, efficiency: float) -> tuple[Array, float]:
    """Iterate until the scale is the spread of the rows near the fit itself. A pass can carry that rule on."""
    block = Block(sample.xt, sample.y, sample.w, np.arange(sample.n))
    for _ in range(_SETTLING_STEPS):
        scale *= math.exp(accumulated(CoreJob(gamma, scale), block).growth())
        gamma, _converged = mm_step(sample, gamma, efficiency, scale)
    return gamma, scale


def _crossing_planes(sample: Sample, s_fit: SFit) -> TwoPlanes | None:
    """A second population whose plane comes near the fit, so that no gap in the residuals sets it apart."""
    in_the_tails = np.count_nonzero(np.abs(sample.residuals(s_fit.trimmed)) > CORE_CUTOFF * s_fit.scale)
    if in_the_tails <= _LEAST_TAIL_SHARE * sample.n + 2 * sample.p:
        return None
    planes = two_planes(sample, s_fit.trimmed, s_fit.scale)
    if planes is None or planes.belongs @ sample.w >= (1 - _LEAST_OUTSIDE_SHARE) * sample.total:
        return None
    apart = np.abs((planes.second - planes.first) @ sample.xt)
    comes_near = np.mean(apart < CORE_CUTOFF * planes.scale) > _LEAST_CROSSING_SHARE
    return planes if comes_near and lies_on_another_plane(sample, planes) else None


def _least_pulled_efficiency(sample: Sample, planes: TwoPlanes, efficiency: float) -> float:
    """The efficiency whose fit lies nearest the first plane. The second plane's influence grows as c³."""

    def distance(candidate: float) -> float:
        gamma, _ = mm_step(sample, planes.first, candidate, planes.scale)
        return float(planes.belongs @ ((gamma - planes.first) @ sample.xt) ** 2)

    return min([efficiency, *(lower for lower in _LOWER_EFFICIENCIES if lower < efficiency)], key=distance)
