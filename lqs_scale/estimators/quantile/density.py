"""What the errors of a quantile need: the density of the residuals at the fit, where the rows can show it."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, order_statistic
from lqs_scale.estimators.quantile.few_rows import NO_DENSITY
from lqs_scale.estimators.quantile.loss import CheckLoss
from lqs_scale.inference.influence import Influence
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.rounding import rounding_level
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.rows import Rows

_NORMAL = NormalDist()
_MOST_ROWS = 50_000
"""So many sampled rows set the bandwidth."""
_FEWEST_IN_BANDWIDTH = 40
_MORE_FOR_EACH_TERM = 2
_FEWEST_SAMPLED_IN_BANDWIDTH = 400
"""Where a part of the rows sets the bandwidth."""
_MOST_OF_THE_TAIL = 0.8
"""On either side the bandwidth holds at most this share of the rows beyond the quantile."""
_MOST_TIED = 0.25
"""A share of the observations within the bandwidth. More on the fit itself is an atom, which has no density."""
_ROUNDING_MARGIN = 64

_TIES = "many responses are tied at the quantile, so the density there is unknown"


class Bandwidth(NamedTuple):
    """A uniform kernel estimates the density: the weight of the rows with low ≤ r ≤ high, over high − low."""

    low: float
    high: float
    rounding: float
    share: float
    """That of the rows which lie within it."""
    noise: float
    """A robust standard deviation of the residuals."""
    on_the_fit: tuple[float, int]
    in_all: tuple[float, int]
    """The weight and the number of the rows that were looked at: those with no residual, and all."""

    @staticmethod
    def of(residuals: Array, w: Array, rounding: float, half_share: float) -> "Bandwidth | None":
        """The bandwidth that holds this share of these rows on either side, or None if all lie on the fit."""
        is_below = residuals < -rounding
        is_above = residuals > rounding
        is_off = is_below | is_above
        if not is_off.any():
            return None
        total = float(w.sum())
        median = order_statistic(np.abs(residuals[is_off]), w[is_off], w[is_off].sum() / 2)
        return Bandwidth(
            low=-_half_width(-residuals[is_below], w[is_below], half_share * total, rounding),
            high=_half_width(residuals[is_above], w[is_above], half_share * total, rounding),
            rounding=rounding,
            share=2 * half_share,
            noise=median / _NORMAL.inv_cdf(0.75),
            on_the_fit=(float(w[~is_off].sum()), int((~is_off).sum())),
            in_all=(total, len(w)),
        )

    @property
    def width(self) -> float:
        """From end to end."""
        return self.high - self.low


class Density(NamedTuple):
    """A fit's influence, and the share of the rows that its kernel holds."""

    influence: Influence
    in_bandwidth: float


class Densities:
    """Estimates the density at any fit of these rows."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._sample = rows.wide.thinned(_MOST_ROWS)

    def at(self, beta: Array, tau: float) -> Density | None:
        """The fit's influence for Powell's (1991) sandwich, or None for an exact fit."""
        rows = self._rows
        sample = self._sample
        rounding = rounding_level(sample.at_rank(sample.total / 2), beta, _ROUNDING_MARGIN)
        is_part = sample.n < rows.wide.n or not rows.complete
        half = bandwidth_share(rows.observations, sample.p, tau, sample.n if is_part else None)
        bandwidth = Bandwidth.of(sample.residuals(beta), sample.w, rounding, half)
        if bandwidth is None:
            return None
        return Density(with_density(rows.whitening, beta, tau, bandwidth, rows.design.weights, sample.p), 2 * half)


def with_density(
    whitening: Whitening,
    beta: Array,
    tau: float,
    bandwidth: Bandwidth,
    weights: Weights,
    spent: float,
    has_effects: bool = False,
) -> Influence:
    """The fit's influence under this bandwidth. The fit passes through `spent` of the rows that were looked at."""
    width = bandwidth.width
    loss = CheckLoss(tau, bandwidth.low / width, bandwidth.rounding / width, has_effects)
    tied = weights.observations(*bandwidth.on_the_fit) - spent
    has_atom = tied > max(_MOST_TIED * bandwidth.share * weights.observations(*bandwidth.in_all), len(beta))
    return replace(
        Influence.of(whitening, beta, loss, width, efficiency=1.0),
        noise=bandwidth.noise,
        is_weighted_squares=False,
        why_undetermined=NO_DENSITY,
        withheld=dict.fromkeys(range(len(beta)), _TIES) if has_atom else {},
    )


def bandwidth_share(n: float, p: int, tau: float, sampled: int | None, more_rows: int = 0) -> float:
    """The share h of n observations on either side of the fit, by Hall and Sheather (1988), or more if that is few.

        h = (1.5·φ(z)²·Φ⁻¹(0.975)² / ((2z² + 1)·n))^(1/3),   z = Φ⁻¹(τ)

    `sampled` is the number of rows that set the bandwidth, if they are not all.
    """
    z = _NORMAL.inv_cdf(tau)
    usual = (1.5 * _NORMAL.pdf(z) ** 2 * _NORMAL.inv_cdf(0.975) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
    fewest = (_FEWEST_IN_BANDWIDTH + _MORE_FOR_EACH_TERM * p + more_rows) / n
    if sampled:
        fewest = max(fewest, _FEWEST_SAMPLED_IN_BANDWIDTH / sampled)
    return min(max(usual, fewest / 2), _MOST_OF_THE_TAIL * min(tau, 1 - tau))


def _half_width(sizes: Array, w: Array, weight: float, rounding: float) -> float:
    """Midway between the size up to which the rows have this weight, and the next larger. It is 0 without rows."""
    if not len(sizes):
        return 0.0
    last = order_statistic(sizes, w, weight)
    farther = sizes[sizes > last * (1 + 1e-9) + rounding]
    return float(last + farther.min()) / 2 if len(farther) else last * (1 + 1e-6) + rounding
