"""The sums over all rows behind a fit's Newton step, its errors and its R².

In the comments, w is a row's weight, and w₂ is that times the weight of one of its observations: w for a frequency,
and w² for a relative weight.
"""

from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.core.tally import Tally
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.leverage import corrected_psi
from lqs_scale.inference.sum_kernel import RowValues, sums_in_frame
from lqs_scale.kernels.lines import lines_of
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.whitening import LARGEST_RESPONSE, capped


@dataclass
class ScaleSums(Tally):
    """Of the scale's equation, with its own ρ and ψ. A row's excess is e = ρ(v) − level."""

    score: Array
    """Σ w·ψ(v)·x"""
    score_times_excess: Array
    """Σ w₂·e·ψ(u)·x, with the fit's ψ."""
    loss: float = 0.0
    """Σ w·ρ(v)"""
    slope: float = 0.0
    """Σ w·ψ(v)·v, the rate at which `loss` falls with the logarithm of the scale."""
    bend: float = 0.0
    """Σ w·(ψ(v) + ψ′(v)·v)·v, the rate at which `slope` does."""
    excess_squared: float = 0.0
    """Σ w₂·e²"""


@dataclass
class GoodnessSums(Tally):
    """Of the response under the robust weights k = w·ψ(u)/u. x₀ is the intercept's column, if there is one."""

    weight: float = 0.0
    """Σ k·x₀²"""
    response: float = 0.0
    """Σ k·x₀·y"""
    response_squared: float = 0.0
    """Σ k·y²"""
    residual_squared: float = 0.0
    """Σ k·u²"""


@dataclass
class EquationSums(Tally):
    """Of the fit's equations."""

    score: Array
    """Σ w·ψ(u)·x, which is 0 at the solution."""
    score_by_scale: Array
    """Σ w·ψ′(u)·u·x, the rate at which `score` falls with the logarithm of the scale."""
    curvature: Array
    """Σ w·ψ′(u)·xxᵀ"""
    meat: Array
    """Σ w₂·ψ(u)²·xxᵀ"""
    of_scale: ScaleSums
    goodness: GoodnessSums = field(default_factory=GoodnessSums)
    loss: float = 0.0
    """Σ w·ρ(u)"""


@dataclass(frozen=True)
class EquationsJob:
    """Takes the `EquationSums`."""

    equations: Equations
    weights: Weights
    corrected: bool = False
    """Whether ψ is corrected for leverage where it stands for a variance. The block must then be all the rows."""

    def empty(self) -> EquationSums:
        """Zeros."""
        p = len(self.equations.gamma)
        of_scale = ScaleSums(np.zeros(p), np.zeros(p))
        return EquationSums(np.zeros(p), np.zeros(p), np.zeros((p, p)), np.zeros((p, p)), of_scale)

    def add(self, block: Block, tally: EquationSums) -> None:
        """Add these rows' terms to every sum."""
        if block.is_small(len(tally.score)):
            self._add_plainly(block, tally)
        else:
            self._add_by_kernel(block, tally)

    def _add_plainly(self, block: Block, tally: EquationSums) -> None:
        equations = self.equations
        pulls = equations.pulls(block)
        xt, u, at_u, v, at_v = pulls
        w = block.w
        w2 = w * self.weights.per_observation(w)
        psi_for_variance = corrected_psi(pulls, w, self.weights) if self.corrected else at_u.psi
        tally.loss += float(w @ at_u.rho)
        tally.score += xt @ (w * at_u.psi)
        tally.score_by_scale += xt @ (w * at_u.psi_prime * u)
        tally.curvature += (xt * (w * at_u.psi_prime)) @ xt.T
        tally.meat += (xt * (w2 * psi_for_variance**2)) @ xt.T

        y = capped((block.y - equations.basis.y_centre) / equations.basis.scale, LARGEST_RESPONSE)
        first = capped(block.xt[0])
        k = w * at_u.weight
        tally.goodness.weight += float(k * first @ first)
        tally.goodness.response += float(k * first @ y)
        tally.goodness.response_squared += float(k * y @ y)
        tally.goodness.residual_squared += float(w * at_u.psi @ u)

        if equations.scale_equation is not None and v is not None and at_v is not None:
            excess = at_v.rho - equations.scale_equation.level
            tally.of_scale.score += xt @ (w * at_v.psi)
            tally.of_scale.score_times_excess += xt @ (w2 * excess * psi_for_variance)
            tally.of_scale.loss += float(w @ at_v.rho)
            tally.of_scale.slope += float(w * at_v.psi @ v)
            tally.of_scale.bend += float(w * (at_v.psi + at_v.psi_prime * v) @ v)
            tally.of_scale.excess_squared += float(w2 @ excess**2)

    def _add_by_kernel(self, block: Block, tally: EquationSums) -> None:
        """The same sums, with each row read once."""
        equations = self.equations
        of_scale = equations.scale_equation
        frame = equations.frame
        xt = lines_of(block)
        y, u, v = equations.residuals(block)
        at_u = equations.loss.at(u)
        psi_for_variance = corrected_psi(equations.pulls(block), block.w, self.weights) if self.corrected else at_u.psi
        rows = RowValues(
            y=y,
            w=block.w,
            w2=block.w**2 if self.weights.are_relative else block.w,
            u=u,
            at_u=at_u,
            psi_for_variance=psi_for_variance,
            v=v,
            at_v=at_u if of_scale is None else of_scale.loss.at(v),
            level=0.0 if of_scale is None else of_scale.level,
        )
        found = sums_in_frame(xt, rows, frame.placing)
        score, score_by_scale, scale_score, score_times_excess = found.vectors @ frame.to_basis.T

        tally.loss += found.loss
        tally.score += score
        tally.score_by_scale += score_by_scale
        tally.curvature += frame.matrix(found.curvature)
        tally.meat += frame.matrix(found.meat)
        tally.goodness += GoodnessSums(*found.goodness.tolist())
        if of_scale is not None:
            tally.of_scale += ScaleSums(scale_score, score_times_excess, *found.of_scale.tolist())
