"""The sums over all rows behind a fit's Newton step, its errors and its R².

In the comments, w is a row's weight, and w₂ is that times the weight of one of its observations: w for a frequency,
and w² for a relative weight.
"""

from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.core.tally import Tally
from lqs_scale.inference.equations import Equations, Pulls
from lqs_scale.inference.leverage import corrected_psi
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
    """Of the response under the robust weights k = w·ψ(u)/u."""

    weight: float = 0.0
    """Σ k"""
    response: float = 0.0
    """Σ k·y"""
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
        xt, u, of_fit, _, _ = pulls
        w = block.w
        w2 = w * self.weights.per_observation(w)
        psi = self.psi_for_variance(pulls, w)
        w_psi = w * of_fit.psi
        w_psi_prime = w * of_fit.psi_prime
        row_scores = xt * (psi * np.sqrt(w2))

        sums.loss += w @ of_fit.rho
        sums.score += xt @ w_psi
        sums.score_by_scale += xt @ (w_psi_prime * u)
        sums.curvature += (xt * w_psi_prime) @ xt.T
        sums.meat += row_scores @ row_scores.T

        basis = self.equations.basis
        y = capped((block.y - basis.y_centre) / basis.scale)
        weighted_y = w * of_fit.weight * y
        sums.goodness.weight += w @ of_fit.weight
        sums.goodness.response += float(weighted_y.sum())
        sums.goodness.response_squared += weighted_y @ y
        sums.goodness.residual_squared += w_psi @ u

        if self.equations.scale_equation is not None:
            _add_scale_terms(sums.of_scale, pulls, psi, w, w2, self.equations.scale_equation.level)


def _add_scale_terms(sums: ScaleSums, pulls: Pulls, fit_psi: Array, w: Array, w2: Array, level: float) -> None:
    xt, _, _, v, of_scale = pulls
    assert v is not None and of_scale is not None
    excess = of_scale.rho - level
    weighted_excess = w2 * excess
    w_psi = w * of_scale.psi
    slope = float(w_psi @ v)

    sums.score += xt @ w_psi
    sums.score_times_excess += xt @ (weighted_excess * fit_psi)
    sums.loss += w @ of_scale.rho
    sums.slope += slope
    sums.bend += slope + (w * of_scale.psi_prime * v) @ v
    sums.excess_squared += float(weighted_excess @ excess)
