"""What the errors of a quantile need: the density of the residuals at the fit, where the rows can show it."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, order_statistic
from lqs_scale.estimators.quantile.few_rows import NO_DENSITY
from lqs_scale.estimators.quantile.loss import CheckLoss
from lqs_scale.estimators.quantile.refitting import QuantileRefitter
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.replicates import BootstrapPlan
from lqs_scale.numerics.rounding import rounding_level
from lqs_scale.passes.rows import Rows

_NORMAL = NormalDist()
_MOST_ROWS = 50_000
"""So many sampled rows set the bandwidth."""
_FEWEST_IN_BANDWIDTH = 40
_MORE_FOR_EACH_TERM = 2
_FEWEST_SAMPLED_IN_BANDWIDTH = 400
"""Of data that is not in memory."""
_MOST_OF_THE_TAIL = 0.8
"""On either side the bandwidth holds at most this share of the rows beyond the quantile."""
_MOST_TIED = 0.25
"""A share of the observations within the bandwidth. More on the fit itself is an atom, which has no density."""
_ROUNDING_MARGIN = 64

_TIES = "many responses are tied at the quantile, so the density there is unknown"


class Density(NamedTuple):
    """A fit's influence, and the share of the rows that its kernel holds."""

    influence: Influence
    in_bandwidth: float


def density_at(rows: Rows, beta: Array, tau: float) -> Density | None:
    """The fit's influence for Powell's (1991) sandwich, or None for an exact fit.

    A uniform kernel estimates the density: the weight of the rows with low ≤ r ≤ high, over high − low.
    """
    sample = rows.wide.thinned(_MOST_ROWS)
    w = sample.w
    residuals = sample.residuals(beta)
    rounding = rounding_level(sample.at_rank(sample.total / 2), beta, _ROUNDING_MARGIN)
    is_off = np.abs(residuals) > rounding
    if not is_off.any():
        return None

    half = _bandwidth_share(rows, tau, sample.n)
    low = -_half_width(-residuals[is_off & (residuals < 0)], w[is_off & (residuals < 0)], half * sample.total)
    high = _half_width(residuals[is_off & (residuals > 0)], w[is_off & (residuals > 0)], half * sample.total)
    observations = rows.design.weights.observations
    tied = observations(w[~is_off].sum(), int((~is_off).sum())) - sample.p
    has_atom = tied > max(_MOST_TIED * 2 * half * observations(sample.total, sample.n), sample.p)
    width = high - low
    influence = Influence.of(rows.whitening, beta, CheckLoss(tau, low / width, rounding / width), width, efficiency=1.0)
    noise = order_statistic(np.abs(residuals[is_off]), w[is_off], w[is_off].sum() / 2) / _NORMAL.inv_cdf(0.75)
    influence = replace(
        influence,
        noise=noise,
        is_weighted_squares=False,
        why_undetermined=NO_DENSITY,
        bootstrap=BootstrapPlan(QuantileRefitter.of),
    )
    if has_atom:
        influence = replace(influence, withheld=dict.fromkeys(range(sample.p), _TIES))
    return Density(influence, 2 * half)


def _bandwidth_share(rows: Rows, tau: float, sampled: int) -> float:
    """The share h of the rows on either side of the fit, by Hall and Sheather (1988), or more if that is few rows.

    h = (1.5·φ(z)²·Φ⁻¹(0.975)² / ((2z² + 1)·n))^(1/3),   z = Φ⁻¹(τ)
    """
    n = rows.observations
    z = _NORMAL.inv_cdf(tau)
    usual = (1.5 * _NORMAL.pdf(z) ** 2 * _NORMAL.inv_cdf(0.975) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
    fewest = (_FEWEST_IN_BANDWIDTH + _MORE_FOR_EACH_TERM * rows.design.p) / n
    if sampled < rows.wide.n or not rows.complete:
        fewest = max(fewest, _FEWEST_SAMPLED_IN_BANDWIDTH / sampled)
    return min(max(usual, fewest / 2), _MOST_OF_THE_TAIL * min(tau, 1 - tau))


def _half_width(sizes: Array, w: Array, weight: float) -> float:
    """Midway between the size up to which the rows have this weight, and the next larger. It is 0 without rows."""
    if not len(sizes):
        return 0.0
    last = order_statistic(sizes, w, weight)
    farther = sizes[sizes > last * (1 + 1e-9)]
    return float(last + farther.min()) / 2 if len(farther) else last * (1 + 1e-6)
