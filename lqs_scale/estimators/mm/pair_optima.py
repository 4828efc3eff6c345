"""The local optima of the S estimate on a panel's differences, from which its dense slopes start."""

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.estimators.mm.descent import ScaleProblem
from lqs_scale.estimators.mm.s_search import local_minima
from lqs_scale.numerics.rank import first_whitening
from lqs_scale.numerics.spread import spreads
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.panels.sample import FIXED_SEED
from lqs_scale.runtime.base import InProcess

_FAR_FEATURE_SPREADS = 4.0
_SAME_WITHIN_SCALES = 1.0
_MOST_OPTIMA = 4


def local_optima(features: Array, response: Array, w: Array, local: InProcess) -> list[Array]:
    """The slopes at distinct local minima of the M-scale. A slope that these differences do not determine is 0."""
    free = list(range(len(features)))
    while free:
        whitening = first_whitening(features[free], response, w, False)
        if isinstance(whitening, Whitening):
            break
        free.pop(whitening.involved[-1])
    else:
        return [np.zeros(len(features))]

    pairs = Sample.of(*whitening.rows(features[free], response), w)
    minima = _minima(pairs, whitening, local)
    # One bad row spoils two pairs. With bad leverage the clean fit may then be no minimum, but for the central pairs.
    farthest = np.abs(features[free] / spreads(features[free])[:, None]).max(axis=0)
    central = np.flatnonzero(farthest <= _FAR_FEATURE_SPREADS)
    if pairs.n / 3 < len(central) < pairs.n and len(central) > 2 * pairs.p:
        minima[1:1] = _minima(pairs.take(central), whitening, local)[:1]
    gammas = _far_apart(pairs, minima)
    slopes = np.zeros((max(len(gammas), 1), len(features)))
    for own, gamma in zip(slopes, gammas, strict=False):
        own[free] = whitening.to_user(gamma)
    return list(slopes)


def _minima(pairs: Sample, whitening: Whitening, local: InProcess) -> list[tuple[Array, float]]:
    """The local minima of the M-scale with their scales, the least first."""
    given = [whitening.from_user(np.zeros(pairs.p)), np.zeros(pairs.p)]
    gammas, scales = local_minima(ScaleProblem(pairs, pairs.total / 2), whitening, given, FIXED_SEED, local.threads)
    return [(gammas[k], scales[k]) for k in np.argsort(scales, kind="stable") if np.isfinite(scales[k])]


def _far_apart(pairs: Sample, minima: list[tuple[Array, float]]) -> list[Array]:
    """The first few, but for those so near an earlier one that refining would merge them."""
    kept: list[Array] = []
    for gamma, scale in minima:
        distances = [np.sqrt(np.mean(((gamma - other) @ pairs.xt) ** 2)) for other in kept]
        if min(distances, default=np.inf) > _SAME_WITHIN_SCALES * scale:
            kept.append(gamma)
    return kept[:_MOST_OPTIMA]
