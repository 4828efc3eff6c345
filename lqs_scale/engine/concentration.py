"""Least-squares concentration: refit the h best rows, and repeat. No step raises the trimmed sum."""

import math

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.kernels.dense import (
    Scratch,
    assign,
    dot,
    measure,
    normal_equations,
    scratch_for,
    subtract_multiple,
    weigh,
)
from lqs_scale.kernels.draws import uniform
from lqs_scale.kernels.jit import kernel, signed, unsigned
from lqs_scale.kernels.linear import cholesky, orthogonalise, solve_lower, solve_upper
from lqs_scale.kernels.side import project


@kernel
def _trim(problem: Problem, beta: Array, s: Scratch) -> tuple[float, int]:
    """The sum of the q smallest squared residuals, with those rows set up for `normal_equations`."""
    w, size, r, rows = problem.w, s.size, s.r, s.rows
    t = measure(problem.xt, problem.y, w, problem.q, beta, s)
    below, equal = weigh(size, w, t)
    count = unsigned(0)
    for i in range(len(w)):
        rows[count] = i
        count += unsigned(size[i] <= t)
    total, share = 0.0, (problem.q - below) / equal
    for k in range(signed(count)):
        i = unsigned(rows[k])
        weight = w[i] * (share if size[i] == t else 1.0)
        s.first[k] = weight
        s.second[k] = weight * r[i]
        total += weight * r[i] * r[i]
    return (total if total == total else np.inf), signed(count)


@kernel
def concentrate(problem: Problem, betas: Array, steps: int) -> Array:
    """Improve each row of `betas` in place, and return their trimmed sums of squares.

    A start that cannot be made feasible gets infinity.
    """
    p = len(problem.xt)
    s, trial, sums = scratch_for(problem.xt), np.empty(p), np.empty(len(betas))
    identity = np.zeros((p, p))
    for j in range(p):
        identity[j, j] = 1.0
    for b in range(len(betas)):
        beta = betas[b]
        sums[b] = np.inf
        if not project(problem.side, identity, beta):
            continue
        sums[b], count = _trim(problem, beta, s)
        for _ in range(0 if problem.stop[0] else steps):
            normal_equations(problem.xt, count, s)
            # The ridge leaves directions that these rows do not span where they are.
            for j in range(p):
                s.gram[j, j] += 1e-13 * s.gram[j, j] + 1e-11 * problem.q
            if not cholesky(s.gram):
                break
            solve_lower(s.gram, s.step)
            solve_upper(s.gram, s.step)
            for j in range(p):
                trial[j] = beta[j] + s.step[j]
            if not project(problem.side, s.gram, trial):
                break
            total, count = _trim(problem, trial, s)
            gain = sums[b] - total
            if gain >= -1e-14 * total:
                sums[b] = total
                assign(beta, trial)
            if problem.stop[0] or not gain > 1e-13 * total:
                break
    return sums


@kernel
def elemental_fits(problem: Problem, count: int, seed: int) -> Array:
    """Exact fits through p random rows. A row that adds no rank is passed over, so none is singular."""
    p, n = problem.xt.shape
    betas, basis, along, order = np.zeros((count, p)), np.empty((p, p)), np.empty(p), np.empty(n, np.int64)
    for i in range(n):
        order[i] = i
    for b in range(count):
        if b and problem.stop[0]:
            return betas[:b]
        rank = signed(0)
        for k in range(n):
            other = k + int(uniform(seed, b * n + k) * (n - k))
            order[k], order[other] = order[other], order[k]
            x = basis[rank]
            for j in range(p):
                x[j] = problem.xt[j, order[k]]
            r, length = problem.y[order[k]] - dot(x, betas[b]), math.sqrt(dot(x, x))
            left = orthogonalise(x, basis, rank, along)
            if left > 1e-7 * length:
                for j in range(p):
                    x[j] /= left
                subtract_multiple(betas[b], -r / left, x)
                rank += 1
                if rank == p:
                    break
    return betas


@kernel
def shake(xt: Array, beta: Array, length: float, seed: int, counter: int, direction: Array) -> None:
    """Move β by `length` along a random mix of rows, which is the same move in any rotation of the basis."""
    p, n = xt.shape
    direction[:] = 0.0
    for k in range(4):
        i = int(uniform(seed, 16 * counter + 2 * k) * n)
        size = 1e-300
        for j in range(p):
            size += xt[j, i] ** 2
        share = (uniform(seed, 16 * counter + 2 * k + 1) - 0.5) / math.sqrt(size)
        for j in range(p):
            direction[j] += share * xt[j, i]
    length /= math.sqrt(dot(direction, direction)) + 1e-300
    for j in range(p):
        beta[j] += length * direction[j]


def constrained_step(sample: Problem, gamma: Array, curvature: Array, pull: Array) -> Array:
    """Minimise ½δᵀ·curvature·δ − pullᵀδ over feasible γ + δ."""
    moved = dense(gamma + np.linalg.solve(curvature, pull))
    return moved if project(sample.side, dense(np.linalg.cholesky(curvature)), moved) else gamma
