"""What the errors need to know of a loss, and what follows from it at the normal distribution."""

import math
from collections.abc import Callable, Hashable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from lqs_scale.core.problem import Array

_QUADRATURE_NODES = 60
_NORMAL_TAIL = 12.0
"""Standard deviations beyond which the normal density is lost in rounding."""


class LossValues(NamedTuple):
    """A loss at some residuals u, which are in scales. Near 0, ρ(u) is u²/2."""

    rho: Array
    psi: Array
    """ψ = ρ′."""
    psi_prime: Array
    weight: Array
    """ψ(u)/u, which is 1 at 0."""


class Loss(Hashable, Protocol):
    """A symmetric loss. Each is a small frozen dataclass."""

    @property
    def c(self) -> float:
        """The size of residual at which its formula changes, or infinity."""

    def at(self, u: Array) -> LossValues:
        """ρ, ψ, ψ′ and the weight at these residuals."""


class NormalMeans(NamedTuple):
    """Means over a standard normal residual."""

    weight: float
    psi_prime: float
    psi_squared: float

    @property
    def efficiency(self) -> float:
        """The variance of the sample mean over that of the estimate: E[ψ′]² / E[ψ²]."""
        return self.psi_prime**2 / self.psi_squared


@cache
def normal_means(loss: Loss) -> NormalMeans:
    """The loss's means over a standard normal, by Gauss–Legendre quadrature on either side of c."""
    nodes, node_weights = _unit_rule()
    corner = min(loss.c, _NORMAL_TAIL)
    u = np.concatenate([corner * nodes, corner + _NORMAL_TAIL * nodes])
    widths = np.concatenate([corner * node_weights, _NORMAL_TAIL * node_weights])
    mass = 2 * widths * np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)
    values = loss.at(u)
    psi_prime = float(mass @ values.psi_prime)
    return NormalMeans(float(mass @ values.weight), psi_prime, float(mass @ values.psi**2))


@cache
def _unit_rule() -> tuple[Array, Array]:
    """Nodes and weights for an integral from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    return (nodes + 1) / 2, weights / 2


@cache
def tuning_constant(family: Callable[[float], Loss], efficiency: float) -> float:
    """The c at which a family of losses has this efficiency at the normal, by bisection."""
    low = 0.0
    high = 20.0
    while high - low > 1e-10:
        c = (low + high) / 2
        if normal_means(family(c)).efficiency < efficiency:
            low = c
        else:
            high = c
    return (low + high) / 2
