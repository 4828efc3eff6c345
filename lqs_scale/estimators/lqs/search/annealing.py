"""The polish kernels: Newton steps on a smoothed coverage count, Chebyshev refits, and restarts."""

import math

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.kernels import chebyshev
from lqs_scale.kernels.constraints import most_violated, project
from lqs_scale.kernels.dense import Scratch, assign, dot, measure, normal_equations, residuals_into, scratch_for
from lqs_scale.kernels.draws import uniform
from lqs_scale.kernels.jit import inlined, kernel, signed, unsigned, vectorised
from lqs_scale.kernels.linear import cholesky, solve_lower, solve_upper
from lqs_scale.search.concentration import DRAWS_PER_PERTURBATION, perturb

_BANDWIDTH_FACTOR = 0.6
"""Per stage: slow enough that each stage starts near its optimum."""
_NEWTON_STEPS_PER_STAGE = 3
_DAMPINGS_PER_STEP = 6
_LEAST_DAMPING = 0.5
"""Less would let rounding in the data grow into a different optimum."""
_AIMED_SHARE = 0.4
"""The share of the restarts that move through an uncovered row, and not in a random direction."""
_MOST_ROWS_TO_AIM_AT = 64
_TOLERATED_WORSENING = 0.5
"""On average a restart may settle on an optimum that is worse by this times the bandwidth times p/n."""


@vectorised
def _uncovered(r: Array, w: Array, t: float, h: float) -> float:
    """Σ w·Φ((|r| − t)/h) up to a constant, where Φ′(u) = (1 − u²)² on [−1, 1]."""
    total = 0.0
    inverse = 1 / h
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
    """A few damped Newton steps on `_uncovered`, from the residuals in `s`. Returns the rows within h of t.

    With u = (|r| − t)/h, a step solves (Σ w·Φ″(u)·xxᵀ + damping)·step = h·Σ w·Φ′(u)·sign(r)·x, and goes at most h.
    """
    xt = problem.xt
    w = problem.w
    r = s.r
    rows = s.rows
    p = len(xt)
    factor = np.empty((p, p))
    trial = np.empty(p)
    loss = _uncovered(r, w, t, h)
    damping = _LEAST_DAMPING
    count = unsigned(0)
    for _ in range(_NEWTON_STEPS_PER_STAGE):
        count = unsigned(0)
        mass = 0.0
        for i in range(len(w)):
            rows[count] = i
            count += unsigned(abs(abs(r[i]) - t) < h)
        for k in range(signed(count)):
            i = unsigned(rows[k])
            u = (abs(r[i]) - t) / h
            s.gram_weights[k] = -4 * w[i] * u * (1 - u * u)
            s.step_weights[k] = math.copysign(w[i] * (1 - u * u) ** 2, r[i])
            mass += abs(s.step_weights[k])
        normal_equations(xt, signed(count), s)
        moved = 0.0
        for _ in range(_DAMPINGS_PER_STEP):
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
            if not project(problem.constraints, factor, trial):
                continue
            residuals_into(xt, problem.y, trial, r)
            trial_loss = _uncovered(r, w, t, h)
            if trial_loss < loss:
                assign(beta, trial)
                loss = trial_loss
                damping = max(damping / 16, _LEAST_DAMPING)
                moved = length
                break
        if moved < 0.03:
            break
    return signed(count)


@inlined
def _refit(problem: Problem, beta: Array, t: float, s: Scratch) -> bool:
    """Replace β by the Chebyshev fit of the rows it covers, of which the LP sees only those that matter."""
    xt = problem.xt
    y = problem.y
    size = s.size
    r = s.r
    rows = s.rows
    p, n = xt.shape
    # The LP's rows are copied together, each in one piece, since every pivot goes through all of them.
    own_x = np.empty((n, p))
    own_y = s.gram_weights
    state = np.empty((p + 3, p + 1))
    g = np.empty(p + 1)
    rates = np.empty(p + 1)
    chebyshev.reset(state, beta)
    # Of the rows tied at t, take only as many as q needs.
    needed = problem.q
    covered = 0
    for i in range(n):
        needed -= problem.w[i] if size[i] < t else 0.0
        covered += size[i] <= t
    for i in range(n):
        if size[i] == t:
            size[i] = t if needed > 0 else np.inf
            needed -= problem.w[i]
    count = 0
    limit = t * (1 - 6 * p / covered)
    for _ in range(60):
        before = count
        worst = 0.0
        for i in range(n):
            worst = max(worst, abs(r[i]) if size[i] <= t else 0.0)
        # After a first LP on few rows β may be far off; then take in only the worst offenders.
        if count and covered > 30 * p:
            limit = max(limit, (worst + limit) / 2)
        for i in range(n):
            if size[i] <= t and abs(r[i]) > limit:
                rows[count] = count
                own_y[count] = y[i]
                size[i] = np.inf
                for j in range(p):
                    own_x[count, j] = xt[j, i]
                count += 1
        if count == before:
            assign(beta, state[p + 1, :p])
            return True
        outcome = chebyshev.solve(state, own_x.T, own_y, rows[:count], problem.constraints, t, g, rates, problem.stop)
        if outcome != chebyshev.SOLVED:
            return False
        residuals_into(xt, y, state[p + 1, :p], r)
        limit = state[p + 1, p] * (1 + 1e-12)
    return False


@kernel
def anneal(problem: Problem, beta: Array, h: float, centre: Array, radius: float, s: Scratch) -> float:
    """Improve β in place from bandwidth h down, staying within `radius` of `centre`; return its objective.

    With h = 0 only the Chebyshev refits run. The result is infinite if no feasible point was met.
    """
    xt = problem.xt
    y = problem.y
    w = problem.w
    q = problem.q
    p = len(xt)
    current = np.empty(p)
    normal = np.empty(p)
    assign(current, beta)
    best = np.inf
    floor = 1e-5 * h
    while _within(current, centre, radius):
        t = measure(xt, y, w, q, current, s)
        if t < best and most_violated(problem.constraints, current, normal) == 0:
            best = t
            assign(beta, current)
        if problem.stop[0] or not (h > floor and 0 < t < np.inf):
            break
        h = min(h, 0.9 * t)
        rows_in_bandwidth = _newton(problem, current, t, h, s)
        # Once about p rows are left within the bandwidth, an LP finishes the job.
        h = h * _BANDWIDTH_FACTOR if rows_in_bandwidth > 1.5 * p else 0.0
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
def _move_through_a_row(problem: Problem, beta: Array, t: float, seed: int, counter: int) -> float:
    """Move β just far enough to pass through one uncovered row. Returns a factor for the bandwidth.

    A row of high leverage can be far off in its residual, where smoothing does not feel it, and yet a short move away.
    Of a few random rows the one with the shortest move is taken.
    """
    (p, n) = problem.xt.shape
    chosen = signed(-1)
    shortest = np.inf
    factor = 0.0
    for k in range(1 + int(_MOST_ROWS_TO_AIM_AT ** uniform(seed, counter))):
        i = int(uniform(seed + 1, counter * _MOST_ROWS_TO_AIM_AT + k) * n)
        r = problem.y[i]
        length = 1e-300
        for j in range(p):
            r -= problem.xt[j, i] * beta[j]
            length += problem.xt[j, i] ** 2
        if abs(r) > 2 * t and r * r / length < shortest:
            chosen = i
            shortest = r * r / length
            factor = r / length
    if chosen >= 0:
        for j in range(p):
            beta[j] += factor * problem.xt[j, chosen]
    return 0.2 ** uniform(seed, counter + 1)


@kernel
def restart(
    problem: Problem, beta: Array, widest: float, rounds: int, seed: int, centre: Array, radius: float
) -> tuple[float, int]:
    """Iterated local search: perturb β and anneal it again, `rounds` times, leaving the best fit in β.

    Returns the best objective and how often it recurred.
    """
    p, n = problem.xt.shape
    s = scratch_for(problem.xt)
    home = np.empty(p)
    trial = np.empty(p)
    direction = np.empty(p)
    assign(home, beta)
    best = at_home = measure(problem.xt, problem.y, problem.w, problem.q, beta, s)
    narrowest = min(0.5, max(0.05, 2 * p / n))
    recurred = 0
    for k in range(rounds):
        if problem.stop[0]:
            break
        draw = DRAWS_PER_PERTURBATION * k + DRAWS_PER_PERTURBATION // 2
        h = widest * narrowest ** uniform(seed, draw)
        assign(trial, home)
        if uniform(seed, draw + 3) < _AIMED_SHARE:
            h *= _move_through_a_row(problem, trial, at_home, seed, draw + 4)
        else:
            perturb(problem.xt, trial, h * (0.5 + 2.5 * uniform(seed, draw + 1)), seed, k, direction)
        value = anneal(problem, trial, h, centre, radius, s)
        if value < best * (1 - 1e-9):
            best = value
            recurred = 0
            assign(beta, trial)
        elif value <= best * (1 + 1e-9):
            recurred += 1
        # Settling on a slightly worse optimum now and then lets the chain leave a basin.
        if value < at_home - widest * (_TOLERATED_WORSENING * p / n) * math.log(uniform(seed, draw + 2)):
            at_home = value
            assign(home, trial)
    return best, recurred
