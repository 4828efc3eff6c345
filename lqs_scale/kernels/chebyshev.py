"""The Chebyshev fit, min t subject to |y − xᵀβ| ≤ t on chosen rows, by a dense dual simplex.

This is the exchange method for discrete minimax approximation (Cheney, Introduction to Approximation Theory, 1966).

With v = (β, t) and d = p + 1, a basis is d tight constraints gᵀv ≥ h. The whole state is one
(d + 2) × d array, so a warm start is a copy:

- row k < d: the edge along which only constraint k slackens, at unit rate. Its last entry, the
  rate at which t rises, is that constraint's multiplier;
- row d: the vertex v. Its t is a lower bound on the fit's value after every pivot;
- row d + 1: what each constraint is. FREE ones merely hold a coefficient in place until a row
  needs it, which is how rank-deficient subsets work without a box.
"""

import numpy as np

from lqs_scale.core.problem import Array, Constraints
from lqs_scale.kernels.constraints import most_violated
from lqs_scale.kernels.jit import kernel, signed, unsigned, vectorised

FREE = 0.0
ROW = 1.0
USER_CONSTRAINT = 2.0
"""The kinds of constraint in a basis."""
SOLVED = 0
CUT_OFF = 1
STALLED = 2
"""How `solve` can end."""


@kernel
def reset(state: Array, beta: Array) -> None:
    """Set `state` to the basis that holds no row: t = 0, with the coefficients at β."""
    p = len(beta)
    state[:, :] = 0.0
    for j in range(p):
        state[j, j] = 1.0
        state[p + 1, j] = beta[j]
    state[p, p] = 1.0
    state[p + 2, p] = ROW


@kernel
def _is_noise(rate: float, g: Array, state: Array, k: int) -> bool:
    """Whether the rate gᵀ(edge k) is zero up to rounding error."""
    terms = g_size = edge_size = 0.0
    for j in range(len(g)):
        terms += abs(g[j] * state[k, j])
        g_size = max(g_size, abs(g[j]))
        edge_size = max(edge_size, abs(state[k, j]))
    return abs(rate) <= 1e-11 * terms + 1e-14 * g_size * edge_size


@vectorised
def _pivot(state: Array, g: Array, violation: float, kind: float, rates: Array, cutoff: float) -> bool:
    """Bring the violated constraint into the basis. False if that lifts t to the cutoff or beyond."""
    d = len(g)
    leaving = signed(-1)
    largest = 0.0
    for k in range(d):
        rate = 0.0
        for j in range(d):
            rate += g[j] * state[k, j]
        if state[d + 1, k] == FREE:
            if _is_noise(rate, g, state, k):
                rate = 0.0
            elif abs(rate) > largest:
                leaving = k
                largest = abs(rate)
        rates[k] = rate
    while leaving < 0:
        least = np.inf
        for k in range(d):
            if rates[k] > 0:
                ratio = max(state[k, d - 1], 0.0) / rates[k]
                if ratio < least or (ratio == least and rates[k] > rates[leaving]):
                    leaving = k
                    least = ratio
        if not state[d, d - 1] + violation * least < cutoff:
            return False
        if _is_noise(rates[leaving], g, state, leaving):
            rates[leaving] = 0.0
            leaving = -1
    out = unsigned(leaving)
    inverse = 1.0 / rates[out]
    for j in range(d):
        state[out, j] *= inverse
        state[d, j] += violation * state[out, j]
    for k in range(d):
        if k != leaving:
            rate = rates[k]
            for j in range(d):
                state[k, j] -= rate * state[out, j]
    state[d + 1, out] = kind
    return True


@vectorised
def solve(
    state: Array,
    xt: Array,
    y: Array,
    rows: Array,
    constraints: Constraints,
    cutoff: float,
    g: Array,
    rates: Array,
    stop: Array,
) -> int:
    """Pivot until the rows' and the user's constraints hold, or until t provably reaches the cutoff.

    `g` and `rates` are workspace of length p + 1. STALLED, as when `stop` is set, means that t is only a lower bound.
    """
    p = len(xt)
    constrained = len(constraints.b) + len(constraints.shift) > 0
    for _ in range(1000 + 300 * p if constrained else 100 + 30 * p):
        if stop[0]:
            break
        violation = most_violated(constraints, state[p + 1], g[:p]) if constrained else 0.0
        if violation > 0:
            kind = USER_CONSTRAINT
            for j in range(p):
                g[j] = -g[j]
            g[p] = 0.0
        else:
            kind = ROW
            t = state[p + 1, p]
            worst = unsigned(0)
            worst_r = 0.0
            for k in range(len(rows)):
                i = unsigned(rows[k])
                r = y[i]
                for j in range(p):
                    r -= xt[j, i] * state[p + 1, j]
                if abs(r) - t > violation + 1e-12:
                    size = abs(y[i])
                    for j in range(p):
                        size += abs(xt[j, i] * state[p + 1, j])
                    if abs(r) - t > 1e-14 * size:
                        violation = abs(r) - t
                        worst = i
                        worst_r = r
            if violation == 0:
                return SOLVED
            for j in range(p):
                g[j] = xt[j, worst] if worst_r > 0 else -xt[j, worst]
            g[p] = 1.0
        if not _pivot(state, g, violation, kind, rates, cutoff):
            return CUT_OFF
    return STALLED
