"""The M-scale, and the descent that both the S and the MM estimate use on rows in memory.

Here the bisquare is scaled to a ceiling of 1: ρ = 1 − (1 − t)³ with t = min(|r|/k, 1)², where k = c·scale is the
rejection point. The M-scale is the scale at which Σ w·ρ equals a target (Rousseeuw and Yohai, 1984).

The descent reweights, as `search.irls` does for any loss. It is a kernel of its own because the search for the S
estimate runs it from hundreds of starts, and because it solves for the M-scale within each step.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem, Sample
from lqs_scale.estimators.mm.bisquare import S_TUNING, Bisquare
from lqs_scale.kernels.dense import Scratch, assign, dot, normal_equations, residuals_into, scratch_for
from lqs_scale.kernels.jit import inlined, kernel, signed, unsigned, vectorised
from lqs_scale.kernels.linear import solve_with_ridge
from lqs_scale.search.starts import drawn_rows

ROUGH_STEP = 1e-3
"""A descent that rests at steps of this many scales has come far enough to tell minima apart."""
FINE_STEP = 1e-8
"""In scales: far below any standard error."""
MOST_STEPS = 500
_NEWTON_BELOW_STEP = 0.03
"""In scales. Once reweighting moves less than this it has chosen its minimum, and Newton's method may finish."""
_LEAST_SCALE = 1e-30
"""In working units. A scale below this is an exact fit's."""


class Descended(NamedTuple):
    """Where a descent from several starts ended."""

    gammas: Array
    values: Array
    converged: bool
    """Whether all came to rest."""


class ScaleProblem(NamedTuple):
    """Minimise the M-scale: the s at which the rows' Σ w·ρ(r/s) equals the target."""

    sample: Sample
    target: float

    def best_half(self) -> Problem:
        """The trimmed problem that keeps as much weight as the target leaves over: (n + p)/2."""
        return self.sample.at_rank(self.sample.total - self.target)

    def subsample(self, size: int, seed: int) -> "ScaleProblem":
        """The problem on about so many of its rows, with the target keeping its share of the weight."""
        drawn = drawn_rows(self.sample, size, seed)
        return self if drawn is self.sample else ScaleProblem(drawn, self.target / self.sample.total * drawn.total)


def lower_scale(problem: ScaleProblem, starts: Any, steps: int, tolerance: float, guess: float = 1.0) -> Descended:
    """Lower the M-scale from each start, until a step is below `tolerance` scales. `guess` is near the scale."""
    gammas = np.array(starts, float)
    return Descended(gammas, *_descend(problem.sample, float(problem.target), gammas, steps, tolerance, 0.0, guess))


def lower_loss(sample: Sample, starts: Any, steps: int, tolerance: float, c: float, scale: float) -> Descended:
    """Lower Σ w·ρ at a fixed scale from each start, until a step is below `tolerance` scales."""
    gammas = np.array(starts, float)
    return Descended(gammas, *_descend(sample, 0.0, gammas, steps, tolerance, c * scale, scale))


def mm_step(sample: Sample, start: Array, efficiency: float, scale: float) -> tuple[Array, bool]:
    """The minimum of the loss with this efficiency that lies below the start, and whether it was reached."""
    found = lower_loss(sample, [start], MOST_STEPS, FINE_STEP, Bisquare.with_efficiency(efficiency).c, scale)
    return found.gammas[0], found.converged


@vectorised
def _loss(r: Array, w: Array, rejection_point: float) -> tuple[float, float]:
    """Σ w·ρ, and how fast it falls with the logarithm of the rejection point."""
    total = slope = 0.0
    inverse = 1 / rejection_point
    for i in range(len(r)):
        t = (r[i] * inverse) ** 2
        t = t if t < 1 else 1.0
        total += w[i] * (1 - (1 - t) ** 3)
        slope += w[i] * t * (1 - t) ** 2
    return total, 6 * slope


@kernel
def _m_scale(r: Array, w: Array, target: float, guess: float, tolerance: float) -> float:
    """The scale at which Σ w·ρ is the target, by Newton's method on its logarithm, within a bracket."""
    scale = guess
    low = 0.0
    high = np.inf
    longest_step = 2.0
    for _ in range(200):
        total, slope = _loss(r, w, S_TUNING * scale)
        if total > target:
            low = scale
        else:
            high = scale
        step = (total - target) / max(slope, 1e-300)
        if abs(step) < tolerance:
            return scale * math.exp(step)
        if high < low * (1 + 1e-14):
            return scale
        scale *= math.exp(min(max(step, -longest_step), longest_step))
        if abs(step) > longest_step and longest_step < 100:
            longest_step *= 1.5
        if not low < scale < high:
            scale = math.sqrt(low) * math.sqrt(high)
        if scale < _LEAST_SCALE:
            return 0.0
    return scale


@inlined
def _step(sample: Sample, rejection_point: float, newton: bool, s: Scratch) -> bool:
    """Leave in `s.step` the step of reweighted least squares, or Newton's, from the residuals in `s`.

    Both solve (Σ w·k·xxᵀ)·step = Σ w·(1 − t)²·r·x, with k = (1 − t)² for the first and ψ′ for the second.
    """
    count = unsigned(0)
    inverse = 1 / rejection_point
    for i in range(len(s.r)):
        t = (s.r[i] * inverse) ** 2
        common = sample.w[i] * (1 - t)
        s.rows[count] = i
        s.gram_weights[count] = common * (1 - (5 * t if newton else t))
        s.step_weights[count] = common * (1 - t) * s.r[i]
        # A row beyond the rejection point is overwritten by the next, which is quicker than a branch.
        count += unsigned(t < 1)
    normal_equations(sample.xt, signed(count), s)
    return solve_with_ridge(s.gram, s.step, 1e-11)


@kernel
def _descend(
    sample: Sample, target: float, betas: Array, steps: int, tolerance: float, rejection_point: float, guess: float
) -> tuple[Array, bool]:
    """Improve each row of `betas` in place. Returns their values, and whether all came to rest.

    With `rejection_point` 0 the value is the M-scale for `target`. Otherwise it is Σ w·ρ with that rejection point,
    and `guess` is the scale.
    """
    xt = sample.xt
    y = sample.y
    w = sample.w
    s = scratch_for(xt)
    trial = np.empty(len(xt))
    values = np.empty(len(betas))
    all_rested = True
    for b in range(len(betas)):
        beta = betas[b]
        newton = False
        moved = np.inf
        residuals_into(xt, y, beta, s.r)
        value = _loss(s.r, w, rejection_point)[0] if rejection_point else _m_scale(s.r, w, target, guess, tolerance)
        # Once told to stop, only the first start takes a step.
        allowed = min(steps, int(b == 0)) if sample.stop[0] else steps
        for _ in range(allowed):
            if moved < tolerance or value == 0:
                break
            if not _step(sample, rejection_point if rejection_point else S_TUNING * value, newton, s):
                if not newton:
                    moved = 0.0
                newton = False
                continue
            for j in range(len(beta)):
                trial[j] = beta[j] + s.step[j]
            residuals_into(xt, y, trial, s.r)
            trial_value = (
                _loss(s.r, w, rejection_point)[0] if rejection_point else _m_scale(s.r, w, target, value, tolerance)
            )
            # Reweighting never climbs. Newton's method may, and is then taken back.
            if newton and not trial_value <= value * (1 + 1e-12):
                residuals_into(xt, y, beta, s.r)
                newton = False
                continue
            moved = math.sqrt(dot(s.step, s.step)) / (guess if rejection_point else value)
            assign(beta, trial)
            value = trial_value
            newton = moved < _NEWTON_BELOW_STEP
        values[b] = value
        all_rested = all_rested and (moved < tolerance or value == 0)
    return values, all_rested
