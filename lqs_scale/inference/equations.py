"""The estimating equations that a fit solves, and how each row pulls on them."""

from dataclasses import dataclass
from typing import NamedTuple

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.loss import Loss, LossValues
from lqs_scale.numerics.whitening import Basis


@dataclass(frozen=True)
class ScaleEquation:
    """Σ w·ρ(v) = level·(n − p), where v = (y − xᵀγ)/scale. It has its own loss, and may have its own γ."""

    loss: Loss
    level: float
    gamma: Array
    scale: float
    feeds_fit: bool = True
    """Whether the fit uses this scale, so that the scale's own error passes into that of the coefficients."""


class Pulls(NamedTuple):
    """Some rows, as the equations see them."""

    xt: Array
    """The features, in the basis."""
    u: Array
    of_fit: LossValues
    v: Array | None = None
    of_scale: LossValues | None = None


@dataclass(frozen=True)
class Equations:
    """Σ w·ψ(u)·x = 0, where u = (y − xᵀγ)/scale. Everything is in the basis."""

    basis: Basis
    loss: Loss
    gamma: Array
    scale: float
    scale_equation: ScaleEquation | None = None
    """Without one, the scale counts as known."""

    def pulls(self, block: Block) -> Pulls:
        """The residuals of these rows, and the losses at them."""
        xt, y = self.basis.rows(block.xt, block.y)
        u = (y - self.gamma @ xt) / self.scale
        if self.scale_equation is None:
            return Pulls(xt, u, self.loss.at(u))
        v = (y - self.scale_equation.gamma @ xt) / self.scale_equation.scale
        return Pulls(xt, u, self.loss.at(u), v, self.scale_equation.loss.at(v))
