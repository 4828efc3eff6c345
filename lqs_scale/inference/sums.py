"""The sums over all rows behind a fit's Newton step, its errors and its R².

In the comments, w is a row's weight, and w₂ is that times the weight of one of its observations: w for a frequency,
and w² for a relative weight.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, dense
from lqs_scale.core.tally import Tally
from lqs_scale.inference.equations import Equations, Pulls
from lqs_scale.inference.leverage import corrected_psi
from lqs_scale.inference.loss import LossValues
from lqs_scale.kernels.jit import vectorised
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.whitening import capped

_ROWS_AT_ONCE = 4000
"""The temporary arrays of so many rows stay in the cache, which halves the time of the sums."""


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
        for piece in [block] if self.corrected else block.pieces(_ROWS_AT_ONCE):
            self._add_piece(piece, tally)

    def psi_for_variance(self, pulls: Pulls, w: Array) -> Array:
        """ψ(u), corrected if that was asked for."""
        return corrected_psi(pulls, w, self.weights) if self.corrected else pulls.of_fit.psi

    def _add_piece(self, block: Block, sums: EquationSums) -> None:
        pulls = self.equations.pulls(block)
        xt, u, of_fit, v, of_scale = pulls
        w = dense(block.w)
        w2 = w * self.weights.per_observation(w)
        psi = self.psi_for_variance(pulls, w)

        terms = _fit_terms(u, of_fit, psi, w, w2)
        row_scores = xt * terms.root_of_meat
        sums.loss += terms.loss
        sums.score += xt @ terms.score
        sums.score_by_scale += xt @ terms.score_by_scale
        sums.curvature += (xt * terms.curvature) @ xt.T
        sums.meat += row_scores @ row_scores.T

        basis = self.equations.basis
        y = capped((block.y - basis.y_centre) / basis.scale)
        sums.goodness += GoodnessSums(*_goodness(u, of_fit, y, dense(capped(block.xt[0])), w))

        if self.equations.scale_equation is not None and v is not None and of_scale is not None:
            found = _scale_terms(v, of_scale, self.equations.scale_equation.level, psi, w, w2)
            sums.of_scale.score += xt @ found.score
            sums.of_scale.score_times_excess += xt @ found.score_times_excess
            sums.of_scale.loss += found.loss
            sums.of_scale.slope += found.slope
            sums.of_scale.bend += found.bend
            sums.of_scale.excess_squared += found.excess_squared


class _FitTerms(NamedTuple):
    """What multiplies each row's x in the sums of `EquationSums`; and those sums that hold no x."""

    score: Array
    score_by_scale: Array
    curvature: Array
    root_of_meat: Array
    loss: float


class _ScaleTerms(NamedTuple):
    """The same for `ScaleSums`."""

    score: Array
    score_times_excess: Array
    loss: float
    slope: float
    bend: float
    excess_squared: float


@vectorised
def _fit_terms(u: Array, at: LossValues, psi_for_variance: Array, w: Array, w2: Array) -> _FitTerms:
    score = np.empty(len(u))
    score_by_scale = np.empty(len(u))
    curvature = np.empty(len(u))
    root_of_meat = np.empty(len(u))
    loss = 0.0
    for i in range(len(u)):
        score[i] = w[i] * at.psi[i]
        curvature[i] = w[i] * at.psi_prime[i]
        score_by_scale[i] = curvature[i] * u[i]
        root_of_meat[i] = math.sqrt(w2[i]) * psi_for_variance[i]
        loss += w[i] * at.rho[i]
    return _FitTerms(score, score_by_scale, curvature, root_of_meat, loss)


@vectorised
def _scale_terms(v: Array, at: LossValues, level: float, fit_psi: Array, w: Array, w2: Array) -> _ScaleTerms:
    score = np.empty(len(v))
    score_times_excess = np.empty(len(v))
    loss = slope = bend = excess_squared = 0.0
    for i in range(len(v)):
        excess = at.rho[i] - level
        score[i] = w[i] * at.psi[i]
        score_times_excess[i] = w2[i] * excess * fit_psi[i]
        loss += w[i] * at.rho[i]
        slope += score[i] * v[i]
        bend += (score[i] + w[i] * at.psi_prime[i] * v[i]) * v[i]
        excess_squared += w2[i] * excess * excess
    return _ScaleTerms(score, score_times_excess, loss, slope, bend, excess_squared)


@vectorised
def _goodness(u: Array, at: LossValues, y: Array, first: Array, w: Array) -> tuple[float, float, float, float]:
    """The fields of `GoodnessSums`, in their order."""
    weight = response = response_squared = residual_squared = 0.0
    for i in range(len(u)):
        k = w[i] * at.weight[i]
        weight += k * first[i] * first[i]
        response += k * first[i] * y[i]
        response_squared += k * y[i] * y[i]
        residual_squared += w[i] * at.psi[i] * u[i]
    return weight, response, response_squared, residual_squared
