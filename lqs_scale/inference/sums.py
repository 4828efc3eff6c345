"""The sums over all rows behind a fit's Newton step, its errors and its R².

In the comments, w is a row's weight, and w₂ is that times the weight of one of its observations: w for a frequency,
and w² for a relative weight.
"""

from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.leverage import corrected_psi
from lqs_scale.inference.sum_kernel import RowValues, sums_in_coordinates
from lqs_scale.kernels.columns import columns_of
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.whitening import LARGEST_RESPONSE, capped


@dataclass
class ScaleSums(Accumulator):
    """The sums of the scale's equation, with its own ρ and ψ. A row's excess is e = ρ(v) − level."""

    score: Array
    """Σ w·ψ(v)·x"""
    score_times_excess: Array
    """Σ w₂·e·ψ(u)·x, with the fit's ψ."""
    loss: float = 0.0
    """Σ w·ρ(v)"""
    slope: float = 0.0
    """Σ w·ψ(v)·v, the rate at which `loss` falls with the logarithm of the scale."""
    second_derivative: float = 0.0
    """Σ w·(ψ(v) + ψ′(v)·v)·v, the rate at which `slope` does."""
    excess_squared: float = 0.0
    """Σ w₂·e²"""


@dataclass
class GoodnessSums(Accumulator):
    """The sums behind R², under the robust weights k = w·ψ(u)/u. x₀ is the intercept's column, if there is one."""

    weight: float = 0.0
    """Σ k·x₀²"""
    response: float = 0.0
    """Σ k·x₀·y"""
    response_squared: float = 0.0
    """Σ k·y²"""
    residual_squared: float = 0.0
    """Σ k·u²"""


@dataclass
class EquationSums(Accumulator):
    """The sums of the fit's estimating equations."""

    score: Array
    """Σ w·ψ(u)·x, which is 0 at the solution."""
    score_by_scale: Array
    """Σ w·ψ′(u)·u·x, the rate at which `score` falls with the logarithm of the scale."""
    hessian: Array
    """Σ w·ψ′(u)·xxᵀ"""
    meat: Array
    """Σ w₂·ψ(u)²·xxᵀ"""
    of_scale: ScaleSums
    goodness: GoodnessSums = field(default_factory=GoodnessSums)
    loss: float = 0.0
    """Σ w·ρ(u)"""


@dataclass(frozen=True)
class EquationsJob:
    """Adds up the `EquationSums`."""

    equations: Equations
    weights: Weights
    corrected: bool = False
    """Whether ψ is corrected for leverage where it stands for a variance. The block must then be all the rows."""

    def empty(self) -> EquationSums:
        """Zeros."""
        p = len(self.equations.gamma)
        of_scale = ScaleSums(np.zeros(p), np.zeros(p))
        return EquationSums(np.zeros(p), np.zeros(p), np.zeros((p, p)), np.zeros((p, p)), of_scale)

    def add(self, block: Block, accumulator: EquationSums) -> None:
        """Add these rows' terms to every sum."""
        if block.is_small(len(accumulator.score)) or self.equations.level_scales is not None:
            self._add_plainly(block, accumulator)
        else:
            self._add_by_kernel(block, accumulator)

    def _add_plainly(self, block: Block, accumulator: EquationSums) -> None:
        equations = self.equations
        scores = equations.scores(block)
        xt, u, at_u, v, at_v, factors = scores
        w = block.w
        w2 = w * self.weights.per_observation(w)
        psi_for_variance = corrected_psi(scores, w, self.weights) if self.corrected else at_u.psi
        accumulator.loss += float(w @ at_u.rho)
        accumulator.score += xt @ (w * at_u.psi)
        accumulator.score_by_scale += xt @ (w * at_u.psi_prime * u)
        accumulator.hessian += (xt * (w * at_u.psi_prime)) @ xt.T
        accumulator.meat += (xt * (w2 * psi_for_variance**2)) @ xt.T

        y = capped((block.y - equations.whitening.y_centre) / equations.whitening.scale, LARGEST_RESPONSE)
        first = capped(block.xt[0])
        k = w * at_u.weight / factors**2
        accumulator.goodness.weight += float(k * first @ first)
        accumulator.goodness.response += float(k * first @ y)
        accumulator.goodness.response_squared += float(k * y @ y)
        accumulator.goodness.residual_squared += float(w * at_u.psi @ u)

        if equations.scale_equation is not None and v is not None and at_v is not None:
            excess = at_v.rho - equations.scale_equation.level
            accumulator.of_scale.score += xt @ (w * at_v.psi * factors)
            accumulator.of_scale.score_times_excess += xt @ (w2 * excess * psi_for_variance)
            accumulator.of_scale.loss += float(w @ at_v.rho)
            accumulator.of_scale.slope += float(w * at_v.psi @ v)
            accumulator.of_scale.second_derivative += float(w * (at_v.psi + at_v.psi_prime * v) @ v)
            accumulator.of_scale.excess_squared += float(w2 @ excess**2)

    def _add_by_kernel(self, block: Block, accumulator: EquationSums) -> None:
        """Add the rows by a kernel that reads each of them once."""
        equations = self.equations
        of_scale = equations.scale_equation
        coordinates = equations.coordinates
        xt = columns_of(block)
        y, u, v = equations.residuals(block)
        at_u = equations.loss.at(u)
        psi_for_variance = corrected_psi(equations.scores(block), block.w, self.weights) if self.corrected else at_u.psi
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
        found = sums_in_coordinates(xt, rows, coordinates.standardisation)
        score, score_by_scale, scale_score, score_times_excess = found.vectors @ coordinates.to_whitened.T

        accumulator.loss += found.loss
        accumulator.score += score
        accumulator.score_by_scale += score_by_scale
        accumulator.hessian += coordinates.matrix(found.hessian)
        accumulator.meat += coordinates.matrix(found.meat)
        accumulator.goodness += GoodnessSums(*found.goodness.tolist())
        if of_scale is not None:
            accumulator.of_scale += ScaleSums(scale_score, score_times_excess, *found.of_scale.tolist())
