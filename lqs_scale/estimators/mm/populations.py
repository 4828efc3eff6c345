"""Whether the rows outside a core are a second population. On real tables most such rows are not.

They may be tied responses, which are data; heavy tails, which only thin out; or a bend or a missing term, which the
features give away.
"""

import numpy as np
from scipy.special import bdtrc

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.core import Core
from lqs_scale.estimators.mm.two_planes import SEPARATED_DISTANCE, TwoPlanes
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.spread import commonest

_MOST_TIED_SHARE = 1 / 3
"""Rows of which one response makes up this share are a heap, such as zeros in hours worked, and no clean plane."""
_WINDOW_STEP = 0.5
_STEPS_PER_WINDOW = 3
_FARTHEST_WINDOW = 20
"""A gap is looked for with windows 1.5 scales wide, out to this many scales."""
_GAP_LEVEL = 1e-4
"""The significance at which a window must hold more rows than one nearer the core."""
_LEAST_RISE = 2.5
"""It must hold this many times the rows, too. On a grid of whole responses, one window can hold two values for one."""
_LEAST_CORE_SHARE = 0.53
"""A core starts as half the rows. One that has hardly grown is that half, and no population."""
_MISFIT_FROM = 0.15
"""If the features explain this much of which rows are outside, the model is at fault."""
_LEVERAGE_FROM = 0.8
"""If they explain this much, those rows lie apart in the features too, as bad leverage does."""
_LEAST_SHARE_ON_A_SIDE = 0.15
"""Of the rows at which the planes lie far apart, on either side of the crossing of two planes."""


def is_mostly_tied(responses: Array, w: Array) -> bool:
    """Whether these rows fit well because their responses are tied."""
    return commonest(responses, w).share >= _MOST_TIED_SHARE


def lies_beyond_a_gap(sample: Sample, core: Core) -> bool:
    """Whether the rows outside the core are a minority that a gap sets apart."""
    if core.inside @ sample.w < _LEAST_CORE_SHARE * sample.total:
        return False
    is_misfit = _MISFIT_FROM < _explained(sample.xt, ~core.inside, sample.w) < _LEVERAGE_FROM
    return not is_misfit and _has_gap(sample, core)


def lies_on_another_plane(sample: Sample, planes: TwoPlanes) -> bool:
    """Whether the second plane has rows all along the first, and either crosses it or is set apart by a gap."""
    apart = (planes.second - planes.first) @ sample.xt
    separated = np.abs(apart) > SEPARATED_DISTANCE * planes.scale
    if separated.sum() <= sample.p + 1:
        return False
    # Where each row lies, with the first plane at 0 and the second at 1.
    place = sample.residuals(planes.first)[separated] / apart[separated]
    features = np.vstack([sample.xt[:, separated], np.abs(apart[separated])])
    if _explained(features, place > 0.5, sample.w[separated]) > _MISFIT_FROM:
        return False
    above = np.mean(apart[separated] > 0)
    if min(above, 1 - above) >= _LEAST_SHARE_ON_A_SIDE:
        return True
    counts = row_counts(sample)[separated]
    on_second = counts @ (np.abs(place - 1) < 1 / 6)
    between = counts @ (np.abs(place - 0.5) < 1 / 6)
    return _is_more(np.array([on_second]), np.array([between]))


def _has_gap(sample: Sample, core: Core) -> bool:
    """Whether on one side some window of residuals holds more rows than a nearer one."""
    u = sample.residuals(core.gamma) / core.scale
    edges = np.arange(0, _FARTHEST_WINDOW, _WINDOW_STEP)
    nearer, farther = np.triu_indices(len(edges) - _STEPS_PER_WINDOW, _STEPS_PER_WINDOW)
    for side in (u, -u):
        below = np.cumsum([0, *np.histogram(side, edges, weights=row_counts(sample))[0]])
        in_window = below[_STEPS_PER_WINDOW:] - below[:-_STEPS_PER_WINDOW]
        if _is_more(in_window[farther], in_window[nearer]):
            return True
    return False


def row_counts(sample: Sample) -> Array:
    """Whole weights count rows. Any others say nothing of how many rows there are."""
    return sample.w if np.array_equal(sample.w, np.rint(sample.w)) else np.ones(sample.n)


def _is_more(far: Array, near: Array) -> bool:
    """Whether in any pair the first count is much the larger, and significantly so by a binomial test."""
    rises = far > _LEAST_RISE * near
    far, both = np.rint([far[rises], (far + near)[rises]]).astype(np.int64)
    return bool((bdtrc(far - 1, both, 0.5) < _GAP_LEVEL).any())


def _explained(xt: Array, is_outside: Array, w: Array) -> float:
    """The adjusted R² of a regression of these flags on the features."""
    centred = xt - (xt @ w / w.sum())[:, None]
    flags = is_outside - w @ is_outside / w.sum()
    total = w @ flags**2
    if total == 0:
        return 1.0
    weighted = centred * w
    explained = (weighted @ flags) @ InverseRoot.of(weighted @ centred.T).solve(weighted @ flags)
    return float(1 - (1 - explained / total) * (w.sum() - 1) / max(w.sum() - len(xt), 1))
