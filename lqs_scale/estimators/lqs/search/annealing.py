"""The polish kernels: Newton steps on a smoothed coverage count, Chebyshev refits, and restarts."""

import math

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.concentration import shake
from lqs_scale.kernels import chebyshev
from lqs_scale.kernels.dense import Scratch, assign, dot, measure, normal_equations, residuals_into, scratch_for
from lqs_scale.kernels.draws import uniform
from lqs_scale.kernels.jit import inlined, kernel, signed, unsigned, vectorised
from lqs_scale.kernels.linear import cholesky, solve_lower, solve_upper
from lqs_scale.kernels.side import most_violated, project

_SHRINK = 0.6
"""The bandwidth's factor per stage, slow enough that each stage starts near its optimum."""
_CAPTURES, _MOST_LOOKED = 0.4, 64
"""The share of restarts that aim at an uncovered row instead of shaking, and the most rows that one looks at."""


@vectorised
def _uncovered(r: Array, w: Array, t: float, h: float) -> float:
    """Σ w·Φ((|r| − t)/h) up to a constant, where Φ′(u) = (1 − u²)² on [−1, 1]."""
    total, inverse = 0.0, 1 / h
    for i in range(len(r)):
        u = min(max((abs(r[i]) - t) * inverse, -1.0), 1.0)
        total += w[i] * u * (1 - u * u * (2 / 3 - u * u / 5))
    return total


@kernel
def _within(beta: Array, centre: Array, radius: float) -> bool:
    distance = 0.0
    for j in range(len(beta)):
        distance += (beta[j] - centre[j]) ** 2
    return distance <= radius * radius


@inlined
def _newton(problem: Problem, beta: Array, t: float, h: float, s: Scratch) -> int:
    """A few damped Newton steps at bandwidth h, from the residuals in `s`. Returns the rows within h of t."""
    xt, w, r, rows = problem.xt, problem.w, s.r, s.rows
    p = len(xt)
    factor, trial = np.empty((p, p)), np.empty(p)
    loss, damping, count = _uncovered(r, w, t, h), 0.5, unsigned(0)
    for _ in range(3):
        count, mass = unsigned(0), 0.0
        for i in range(len(w)):
            rows[count] = i
            count += unsigned(abs(abs(r[i]) - t) < h)
        for k in range(signed(count)):
            i = unsigned(rows[k])
            u = (abs(r[i]) - t) / h
            s.first[k] = -4 * w[i] * u * (1 - u * u)
            s.second[k] = math.copysign(w[i] * (1 - u * u) ** 2, r[i])
            mass += abs(s.second[k])
        normal_equations(xt, signed(count), s)
        moved = 0.0
        for _ in range(6):
            for j in range(p):
                assign(factor[j], s.gram[j])
                factor[j, j] += damping * mass
            damping *= 4
            if not cholesky(factor):
                continue
            assign(trial, s.step)
            solve_lower(factor, trial)
            solve_upper(factor, trial)
            length = math.sqrt(dot(trial, trial))
            for j in range(p):
                trial[j] = beta[j] + trial[j] * h / max(length, 1.0)
            if not project(problem.side, factor, trial):
                continue
            residuals_into(xt, problem.y, trial, r)
            trial_loss = _uncovered(r, w, t, h)
            if trial_loss < loss:
                assign(beta, trial)
                # Less damping would let rounding in the data grow into a different optimum.
                loss, damping, moved = trial_loss, max(damping / 16, 0.5), length
                break
        if moved < 0.03:
            break
    return signed(count)


@inlined
def _refit(problem: Problem, beta: Array, t: float, s: Scratch) -> bool:
    """Replace β by the Chebyshev fit of the rows it covers, of which the LP sees only those that matter."""
    xt, y, size, r, rows = problem.xt, problem.y, s.size, s.r, s.rows
    p, n = xt.shape
    # The LP's rows are copied together, each in one piece, since every pivot goes through all of them.
    own_x, own_y = np.empty((n, p)), s.first
    state, g, rates = np.empty((p + 3, p + 1)), np.empty(p + 1), np.empty(p + 1)
    chebyshev.reset(state, beta)
    # Of the rows tied at t, take only as many as q needs.
    needed, covered = problem.q, 0
    for i in range(n):
        needed -= problem.w[i] if size[i] < t else 0.0
        covered += size[i] <= t
    for i in range(n):
        if size[i] == t:
            size[i] = t if needed > 0 else np.inf
            needed -= problem.w[i]
    count, limit = 0, t * (1 - 6 * p / covered)
    for _ in range(60):
        before, worst = count, 0.0
        for i in range(n):
            worst = max(worst, abs(r[i]) if size[i] <= t else 0.0)
        # After a first LP on few rows β may be far off; then take in only the worst offenders.
        limit = max(limit, (worst + limit) / 2) if count and covered > 30 * p else limit
        for i in range(n):
            if size[i] <= t and abs(r[i]) > limit:
                rows[count], own_y[count], size[i] = count, y[i], np.inf
                for j in range(p):
                    own_x[count, j] = xt[j, i]
                count += 1
        if count == before:
            assign(beta, state[p + 1, :p])
            return True
        if (
            chebyshev.solve(state, own_x.T, own_y, rows[:count], problem.side, t, g, rates, problem.stop)
            != chebyshev.SOLVED
        ):
            return False
        residuals_into(xt, y, state[p + 1, :p], r)
        limit = state[p + 1, p] * (1 + 1e-12)
    return False


@kernel
def anneal(problem: Problem, beta: Array, h: float, centre: Array, radius: float, s: Scratch) -> float:
    """Improve β in place from bandwidth h down, staying within `radius` of `centre`; return its objective.

    With h = 0 only the Chebyshev refits run. The result is infinite if no feasible point was met.
    """
    xt, y, w, q = problem.xt, problem.y, problem.w, problem.q
    p = len(xt)
    current, normal = np.empty(p), np.empty(p)
    assign(current, beta)
    best, floor = np.inf, 1e-5 * h
    while _within(current, centre, radius):
        t = measure(xt, y, w, q, current, s)
        if t < best and most_violated(problem.side, current, normal) == 0:
            best = t
            assign(beta, current)
        if problem.stop[0] or not (h > floor and 0 < t < np.inf):
            break
        h = min(h, 0.9 * t)
        h = h * _SHRINK if _newton(problem, current, t, h, s) > 1.5 * p else 0.0
    assign(current, beta)
    t = measure(xt, y, w, q, current, s)
    for _ in range(max(2, min(30, 600 // p))):
        if not (0 < t < np.inf and _refit(problem, current, t, s) and _within(current, centre, radius)):
            break
        t = measure(xt, y, w, q, current, s)
        gain = best - t
        if gain > 0:
            best = t
            assign(beta, current)
        if not gain > 1e-9 * t:
            break
    return best


@inlined
def _capture(problem: Problem, beta: Array, t: float, seed: int, counter: int) -> float:
    """Move β just far enough to pass through one uncovered row. Returns a factor for the bandwidth.

    A row of high leverage can be far off in its residual, where smoothing does not feel it, and yet a short move away.
    Of a few random rows the one with the shortest move is taken.
    """
    (p, n), chosen, shortest, factor = problem.xt.shape, signed(-1), np.inf, 0.0
    for k in range(1 + int(_MOST_LOOKED ** uniform(seed, counter))):
        i = int(uniform(seed + 1, counter * _MOST_LOOKED + k) * n)
        r, length = problem.y[i], 1e-300
        for j in range(p):
            r -= problem.xt[j, i] * beta[j]
            length += problem.xt[j, i] ** 2
        if abs(r) > 2 * t and r * r / length < shortest:
            chosen, shortest, factor = i, r * r / length, r / length
    for j in range(p if chosen >= 0 else 0):
        beta[j] += factor * problem.xt[j, chosen]
    return 0.2 ** uniform(seed, counter + 1)


@kernel
def restart(
    problem: Problem, beta: Array, widest: float, rounds: int, seed: int, centre: Array, radius: float
) -> tuple[float, int]:
    """Shake β and anneal it again, `rounds` times. Returns the best objective and how often it recurred."""
    p, n = problem.xt.shape
    s, home, trial, direction = scratch_for(problem.xt), np.empty(p), np.empty(p), np.empty(p)
    assign(home, beta)
    best = at_home = measure(problem.xt, problem.y, problem.w, problem.q, beta, s)
    narrowest = min(0.5, max(0.05, 2 * p / n))
    recurred = 0
    for k in range(rounds):
        if problem.stop[0]:
            break
        h = widest * narrowest ** uniform(seed, 16 * k + 8)
        assign(trial, home)
        if uniform(seed, 16 * k + 11) < _CAPTURES:
            h *= _capture(problem, trial, at_home, seed, 16 * k + 12)
        else:
            shake(problem.xt, trial, h * (0.5 + 2.5 * uniform(seed, 16 * k + 9)), seed, k, direction)
        value = anneal(problem, trial, h, centre, radius, s)
        if value < best * (1 - 1e-9):
            best, recurred = value, 0
            assign(beta, trial)
        elif value <= best * (1 + 1e-9):
            recurred += 1
        # Settling on a slightly worse optimum now and then lets the walk leave a basin.
        if value < at_home - widest * (0.5 * p / n) * math.log(uniform(seed, 16 * k + 10)):
            at_home = value
            assign(home, trial)
    return best, recurred
