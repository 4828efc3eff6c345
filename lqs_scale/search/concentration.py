"""Least-squares concentration: refit the q best rows, and repeat. No step raises the trimmed sum.

These are the C-steps of Rousseeuw and Van Driessen's FAST-LTS (2006).
"""

import math
from collections.abc import Iterable

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.kernels.constraints import project
from lqs_scale.kernels.dense import (
    Scratch,
    assign,
    dot,
    measure,
    normal_equations,
    scratch_for,
    subtract_multiple,
    weight_below_and_at,
)
from lqs_scale.kernels.draws import uniform
from lqs_scale.kernels.jit import kernel, signed, unsigned
from lqs_scale.kernels.linear import orthogonalise, solve_with_ridge

_LEAST_RELATIVE_GAIN = 1e-13
"""A step that lowers the trimmed sum by a smaller share ends the concentration."""
_LEAST_NEW_RANK = 1e-7
"""A row adds to the rank if this share of its length lies outside the span of the earlier ones."""
_ROWS_IN_A_PERTURBATION = 4
DRAWS_PER_PERTURBATION = 16
"""Random numbers that are set aside for each perturbation. It uses the first half, and its caller may use the rest."""


@kernel
def _trim(problem: Problem, beta: Array, s: Scratch) -> tuple[float, int]:
    """The sum of the q smallest squared residuals, and the number of those rows, set up for `normal_equations`."""
    w = problem.w
    largest = measure(problem.xt, problem.y, w, problem.q, beta, s)
    count = unsigned(0)
    for i in range(len(w)):
        s.rows[count] = i
        count += unsigned(s.size[i] <= largest)
    # The rows that are tied with the q-th share what is left of q.
    below, tied = weight_below_and_at(s.size, w, largest)
    share_of_tied = (problem.q - below) / tied
    total = 0.0
    for k in range(signed(count)):
        i = unsigned(s.rows[k])
        weight = w[i] * (share_of_tied if s.size[i] == largest else 1.0)
        s.gram_weights[k] = weight
        s.step_weights[k] = weight * s.r[i]
        total += weight * s.r[i] * s.r[i]
    return (np.inf if math.isnan(total) else total), signed(count)


@kernel
def concentrate(problem: Problem, betas: Array, steps: int) -> Array:
    """Improve each row of `betas` in place, and return their trimmed sums of squares.

    A start that cannot be made feasible gets infinity.
    """
    p = len(problem.xt)
    s = scratch_for(problem.xt)
    trial = np.empty(p)
    sums = np.empty(len(betas))
    identity = np.zeros((p, p))
    for j in range(p):
        identity[j, j] = 1.0
    for b in range(len(betas)):
        beta = betas[b]
        sums[b] = np.inf
        if not project(problem.constraints, identity, beta):
            continue
        sums[b], count = _trim(problem, beta, s)
        for _ in range(0 if problem.stop[0] else steps):
            normal_equations(problem.xt, count, s)
            if not solve_with_ridge(s.gram, s.step, 1e-11 * problem.q):
                break
            for j in range(p):
                trial[j] = beta[j] + s.step[j]
            if not project(problem.constraints, s.gram, trial):
                break
            total, count = _trim(problem, trial, s)
            gain = sums[b] - total
            if gain >= -1e-14 * total:
                sums[b] = total
                assign(beta, trial)
            if problem.stop[0] or not gain > _LEAST_RELATIVE_GAIN * total:
                break
    return sums


def concentrated(problem: Problem, gamma: Array, steps: int) -> Array:
    """One fit after at most so many steps."""
    gammas = np.array([gamma])
    concentrate(problem, gammas, steps)
    return gammas[0]


@kernel
def elemental_fits(problem: Problem, count: int, seed: int) -> Array:
    """Exact fits through p random rows. A row that adds no rank is passed over, so none is singular.

    Each new row is made orthogonal to the earlier ones, and the fit moves along it, so that they stay fitted.
    """
    p, n = problem.xt.shape
    betas = np.zeros((count, p))
    spanned = np.empty((p, p))
    along = np.empty(p)
    order = np.empty(n, np.int64)
    for i in range(n):
        order[i] = i
    for b in range(count):
        if b and problem.stop[0]:
            return betas[:b]
        rank = signed(0)
        for k in range(n):
            other = k + int(uniform(seed, b * n + k) * (n - k))
            order[k], order[other] = order[other], order[k]
            x = spanned[rank]
            for j in range(p):
                x[j] = problem.xt[j, order[k]]
            residual = problem.y[order[k]] - dot(x, betas[b])
            length = math.sqrt(dot(x, x))
            new_length = orthogonalise(x, spanned, rank, along)
            if new_length > _LEAST_NEW_RANK * length:
                for j in range(p):
                    x[j] /= new_length
                subtract_multiple(betas[b], -residual / new_length, x)
                rank += 1
                if rank == p:
                    break
    return betas


@kernel
def perturb(xt: Array, beta: Array, length: float, seed: int, counter: int, direction: Array) -> None:
    """Move β by `length` along a random mix of rows, so that rotating the coordinates does not change the move."""
    p, n = xt.shape
    direction[:] = 0.0
    for k in range(_ROWS_IN_A_PERTURBATION):
        draw = DRAWS_PER_PERTURBATION * counter + 2 * k
        i = int(uniform(seed, draw) * n)
        squared_length = 1e-300
        for j in range(p):
            squared_length += xt[j, i] ** 2
        share = (uniform(seed, draw + 1) - 0.5) / math.sqrt(squared_length)
        for j in range(p):
            direction[j] += share * xt[j, i]
    length /= math.sqrt(dot(direction, direction)) + 1e-300
    for j in range(p):
        beta[j] += length * direction[j]


def perturbed_copies(problem: Problem, gamma: Array, lengths: Iterable[float], seed: int) -> Array:
    """A perturbed copy of γ for each length, moved that far in a random direction of its own."""
    copies = []
    for counter, length in enumerate(lengths):
        copies.append(gamma.copy())
        perturb(problem.xt, copies[-1], length, seed, counter, np.empty(problem.p))
    return np.array(copies)


def constrained_step(sample: Problem, gamma: Array, hessian: Array, score_sum: Array) -> Array:
    """The γ + δ that minimises ½δᵀ·Hessian·δ − scoreᵀδ among feasible points, or γ if none was found."""
    moved = dense(gamma + np.linalg.solve(hessian, score_sum))
    return moved if project(sample.constraints, dense(np.linalg.cholesky(hessian)), moved) else gamma
