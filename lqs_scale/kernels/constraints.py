"""Constraints on the coefficients. Every kernel uses them through a separation oracle, `most_violated`.

For a norm ball the oracle gives the face or tangent nearest to β, so a ball needs no other treatment.
"""

import math

import numpy as np

from lqs_scale.core.problem import Array, Constraints
from lqs_scale.kernels.dense import assign, dot, subtract_multiple
from lqs_scale.kernels.jit import kernel, signed
from lqs_scale.kernels.linear import orthogonalise, solve_lower, solve_upper

_FEASIBILITY_TOLERANCE = 1e-10
"""How far outside a constraint, in working coordinates, still counts as on it."""


@kernel
def most_violated(constraints: Constraints, beta: Array, normal: Array) -> float:
    """The distance from β to the half-space that it violates most, or 0 if β is feasible.

    That half-space's outward unit normal is written to `normal`.
    """
    p = len(normal)
    worst = 0.0
    for k in range(len(constraints.b)):
        excess = dot(constraints.a[k], beta) - constraints.b[k]
        if excess > max(worst, _FEASIBILITY_TOLERANCE + 1e-14 * abs(constraints.b[k])):
            worst = excess
            assign(normal, constraints.a[k])
    if worst > 0 or len(constraints.shift) == 0:
        return worst
    l1 = l2 = 0.0
    for k in range(len(constraints.shift)):
        value = dot(constraints.ball[k], beta) + constraints.shift[k]
        l1 += abs(value)
        l2 += value * value
    l2 = math.sqrt(l2)
    outside_l1 = l1 > constraints.l1 * (1 + _FEASIBILITY_TOLERANCE)
    if not outside_l1 and not l2 > constraints.l2 * (1 + _FEASIBILITY_TOLERANCE):
        return 0.0
    normal[:] = 0.0
    for k in range(len(constraints.shift)):
        value = dot(constraints.ball[k], beta) + constraints.shift[k]
        subtract_multiple(normal, -math.copysign(1.0, value) if outside_l1 else -value / l2, constraints.ball[k])
    length = math.sqrt(dot(normal, normal))
    for j in range(p):
        normal[j] /= length
    excess = (l1 - constraints.l1 if outside_l1 else l2 - constraints.l2) / length
    return excess if excess > 1e-3 * _FEASIBILITY_TOLERANCE else 0.0


@kernel
def project(constraints: Constraints, factor: Array, beta: Array) -> bool:
    """Replace β by the feasible b that minimises (b − β)ᵀLLᵀ(b − β), where L is `factor`. False if none was found.

    This is the dual active-set method of Goldfarb and Idnani (1983).
    """
    if len(constraints.b) + len(constraints.shift) == 0:
        return True
    p = len(beta)
    active = np.empty((p + 1, p))
    basis = np.empty((p + 1, p))
    triangle = np.empty((p + 1, p + 1))
    multipliers = np.empty(p + 1)
    normal = np.empty(p)
    count = signed(0)
    for _ in range(200 * (p + 1)):
        excess = most_violated(constraints, beta, normal)
        if excess == 0:
            return True
        solve_lower(factor, normal)
        gained = 0.0
        while True:
            assign(active[count], normal)
            for k in range(count + 1):
                assign(basis[k], active[k])
                triangle[k, k] = orthogonalise(basis[k], basis, k, triangle[k])
                if k < count:
                    for j in range(p):
                        basis[k, j] /= triangle[k, k]
            length = triangle[count, count]
            shares = triangle[count, :count]
            direction = basis[count]
            solve_upper(triangle, shares)
            independent = count < p and length > 1e-11 * math.sqrt(dot(normal, normal))
            step = excess / length**2 if independent else np.inf
            leaving = -1
            for k in range(count):
                if shares[k] > 1e-13 and multipliers[k] / shares[k] < step:
                    step = multipliers[k] / shares[k]
                    leaving = k
            if not step < np.inf:
                return False
            subtract_multiple(multipliers, step, shares)
            gained += step
            if independent:
                solve_upper(factor, direction)
                subtract_multiple(beta, step, direction)
                excess -= step * length**2
            if leaving < 0:
                multipliers[count] = gained
                count += 1
                break
            count -= 1
            assign(active[leaving], active[count])
            multipliers[leaving] = multipliers[count]
    return False


def nearest_feasible(constraints: Constraints, beta: Array) -> Array | None:
    """The feasible point nearest to β, or None if none was found."""
    moved = np.array(beta, np.float64)
    return moved if not constraints.active or project(constraints, np.eye(len(moved)), moved) else None
