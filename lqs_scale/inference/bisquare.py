"""Tukey's bisquare: its tuning, the M-scale, and the descent that both the S and the MM estimate use.

With t = min(|u|/c, 1)², the loss is ρ(u) = 1 − (1 − t)³ and its weight is (1 − t)².
"""

import math
from functools import cache

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.kernels.dense import Scratch, assign, dot, normal_equations, residuals_into, scratch_for
from lqs_scale.kernels.jit import inlined, kernel, signed, unsigned, vectorised
from lqs_scale.kernels.linear import cholesky, solve_lower, solve_upper

S_TUNING = 1.54764
"""Makes the mean of ρ one half at the normal, which gives the S estimate its breakdown point of 50%."""
U, PSI, SLOPE, WEIGHT, LOSS, RHO, PULL, PULL_V, BEND = range(9)
"""The MM residual u, in scales, with its ψ, ψ′, weight and ρ; and of the S residual v: ρ, ρ′, ρ′v and (ρ′v)′v."""
_NEWTON_FROM = 0.03
"""In scales. Once reweighting moves less than this it has chosen its minimum, and Newton's method may finish."""
_NEGLIGIBLE = 1e-30
"""In working units. A scale below this is an exact fit's."""


def _normal_means(c: float) -> tuple[float, float, float]:
    """Of the weight, of uψ(u) and of ψ(u)², at the standard normal."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    u, weight = c * nodes, (1 - nodes**2) ** 2
    density = c * weights * np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)
    return float(density @ weight), float(density @ (u * u * weight)), float(density @ (u * weight) ** 2)


@cache
def tuning(efficiency: float) -> tuple[float, float]:
    """The c that gives this efficiency at the normal, and Renaud and Victoria-Feser's factor for R² at that c."""
    low, high = 1.0, 20.0
    while high - low > 1e-9:
        weight, slope, square = _normal_means(c := (low + high) / 2)
        low, high = (c, high) if slope**2 / square < efficiency else (low, c)
    return c, weight / slope


@vectorised
def _loss(r: Array, w: Array, reach: float) -> tuple[float, float]:
    """Σwρ where ρ reaches 1 at `reach`, and how fast it falls with the logarithm of that."""
    total = slope = 0.0
    inverse = 1 / reach
    for i in range(len(r)):
        t = (r[i] * inverse) ** 2
        t = t if t < 1 else 1.0
        total += w[i] * (1 - (1 - t) ** 3)
        slope += w[i] * t * (1 - t) ** 2
    return total, 6 * slope


@kernel
def m_scale(r: Array, w: Array, target: float, guess: float, tolerance: float) -> float:
    """The s at which Σwρ(r/s) is the target, by Newton's method within a bracket."""
    s, low, high, jump = guess, 0.0, np.inf, 2.0
    for _ in range(200):
        total, slope = _loss(r, w, S_TUNING * s)
        low, high = (s, high) if total > target else (low, s)
        step = (total - target) / max(slope, 1e-300)
        if abs(step) < tolerance or high < low * (1 + 1e-14):
            return s * math.exp(step) if abs(step) < tolerance else s
        s *= math.exp(min(max(step, -jump), jump))
        jump *= 1.5 if abs(step) > jump and jump < 100 else 1.0
        s = s if low < s < high else math.sqrt(low) * math.sqrt(high)
        if s < _NEGLIGIBLE:
            return 0.0
    return s


@inlined
def _step(problem: Problem, reach: float, newton: bool, s: Scratch) -> bool:
    """Leave in `s.step` the step of reweighted least squares, or Newton's, from the residuals in `s`."""
    count, inverse = unsigned(0), 1 / reach
    for i in range(len(s.r)):
        t = (s.r[i] * inverse) ** 2
        weight = problem.w[i] * (1 - t)
        s.rows[count], s.first[count], s.second[count] = (
            i,
            weight * (1 - (5 * t if newton else t)),
            weight * (1 - t) * s.r[i],
        )
        count += unsigned(t < 1)
    normal_equations(problem.xt, signed(count), s)
    # The ridge leaves directions that no row with a weight spans where they are.
    for j in range(len(s.step)):
        s.gram[j, j] += 1e-13 * abs(s.gram[j, j]) + 1e-11
    if not cholesky(s.gram):
        return False
    solve_lower(s.gram, s.step)
    solve_upper(s.gram, s.step)
    return True


@kernel
def descend(
    problem: Problem, betas: Array, steps: int, tolerance: float, reach: float, guess: float
) -> tuple[Array, bool]:
    """Improve each row of `betas` in place. Returns their values, and whether all came to rest.

    With `reach` 0 this lowers the M-scale whose target is `problem.q`. Otherwise it lowers Σwρ with that reach.
    It rests when a step is below `tolerance` scales.
    """
    xt, y, w = problem.xt, problem.y, problem.w
    s, trial, values, rested = scratch_for(xt), np.empty(len(xt)), np.empty(len(betas)), True
    for b in range(len(betas)):
        beta, newton, moved = betas[b], False, np.inf
        residuals_into(xt, y, beta, s.r)
        value = _loss(s.r, w, reach)[0] if reach else m_scale(s.r, w, problem.q, guess, tolerance)
        for _ in range(min(steps, int(b == 0)) if problem.stop[0] else steps):
            if moved < tolerance or value == 0:
                break
            if not _step(problem, reach if reach else S_TUNING * value, newton, s):
                moved, newton = moved if newton else 0.0, False
                continue
            for j in range(len(beta)):
                trial[j] = beta[j] + s.step[j]
            residuals_into(xt, y, trial, s.r)
            new = _loss(s.r, w, reach)[0] if reach else m_scale(s.r, w, problem.q, value, tolerance)
            # Reweighting never climbs. Newton's method may, and is then taken back.
            if newton and not new <= value * (1 + 1e-12):
                residuals_into(xt, y, beta, s.r)
                newton = False
                continue
            moved = math.sqrt(dot(s.step, s.step)) / (guess if reach else value)
            assign(beta, trial)
            value, newton = new, moved < _NEWTON_FROM
        values[b], rested = value, rested and (moved < tolerance or value == 0)
    return values, rested


@vectorised
def influences(xt: Array, y: Array, mm_fit: Array, scale: float, c: float, s_fit: Array, s_scale: float) -> Array:
    """A table with one column for each row of the data. Its own rows are named at the top of this file."""
    out = np.empty((9, len(y)))
    residuals_into(xt, y, mm_fit, out[U])
    residuals_into(xt, y, s_fit, out[PULL])
    for i in range(len(y)):
        out[U, i] = u = out[U, i] / scale
        x = u if abs(u) < c else c
        t = (x / c) ** 2 if abs(u) < c else 1.0
        out[PSI, i], out[SLOPE, i] = x * (1 - t) ** 2, (1 - t) * (1 - 5 * t)
        out[WEIGHT, i], out[LOSS, i] = (1 - t) ** 2, 1 - (1 - t) ** 3
    for i in range(len(y)):
        v = out[PULL, i] / s_scale
        x = v if abs(v) < S_TUNING else S_TUNING
        t = (x / S_TUNING) ** 2
        pull = 6 * x * (1 - t) ** 2 / S_TUNING**2
        out[RHO, i], out[PULL, i] = 1 - (1 - t) ** 3, pull
        out[PULL_V, i], out[BEND, i] = pull * x, 12 * t * (1 - t) * (1 - 3 * t)
    return out
