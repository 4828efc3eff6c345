"""Residuals, weighted selection and cross-products."""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.jit import inlined, kernel, signed, unsigned, vectorised

TILE = 256
"""Rows handled at a time, so that their features stay in the first-level cache."""
BLAS_FROM_COEFFICIENTS = 32
"""From this many coefficients, BLAS makes cross-products faster than plain loops do."""


class Scratch(NamedTuple):
    """The workspace of one thread for one problem."""

    r: Array
    """Each row's residual."""
    size: Array
    """Each row's absolute residual."""
    rows: Array
    """The indices of the rows that `normal_equations` sums over."""
    gram_weights: Array
    """For each of `rows`, the factor of xxᵀ in `gram`."""
    step_weights: Array
    """For each of `rows`, the factor of x in `step`."""
    tile: Array
    gram: Array
    step: Array


@kernel
def scratch_for(xt: Array) -> Scratch:
    """A workspace for a problem with these features."""
    p, n = xt.shape
    return Scratch(
        r=np.empty(n),
        size=np.empty(n),
        rows=np.empty(n, np.int64),
        gram_weights=np.empty(n),
        step_weights=np.empty(n),
        tile=np.empty((p + 1, TILE)),
        gram=np.empty((p, p)),
        step=np.empty(p),
    )


@kernel
def assign(target: Array, source: Array) -> None:
    """target[:len(source)] = source, which compiles far more quickly as a loop."""
    for i in range(len(source)):
        target[i] = source[i]


@vectorised
def dot(left: Array, right: Array) -> float:
    """leftᵀright."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def subtract_multiple(target: Array, factor: float, source: Array) -> None:
    """target −= factor·source."""
    for i in range(len(source)):
        target[i] -= factor * source[i]


@kernel
def tile_residuals(xt: Array, y: Array, beta: Array, start: int, out: Array) -> None:
    """out[i] = y[start + i] − Σⱼ β[j]·xt[j, start + i], taking four features at a time.

    It rounds the same way wherever a row sits, so passes agree to the last bit.
    """
    source = y[start:]
    p = len(beta)
    for j in range(0, p - 3, 4):
        a, b, c, d = xt[j][start:], xt[j + 1][start:], xt[j + 2][start:], xt[j + 3][start:]
        for_a, for_b, for_c, for_d = beta[j], beta[j + 1], beta[j + 2], beta[j + 3]
        if j == 0:
            for i in range(len(out)):
                out[i] = source[i] - ((for_a * a[i] + for_b * b[i]) + (for_c * c[i] + for_d * d[i]))
        else:
            for i in range(len(out)):
                out[i] -= (for_a * a[i] + for_b * b[i]) + (for_c * c[i] + for_d * d[i])
    if p < 4:
        assign(out, source[: len(out)])
    for k in range(p - p % 4, p):
        subtract_multiple(out, beta[k], xt[k][start : start + len(out)])


@kernel
def residuals_into(xt: Array, y: Array, beta: Array, out: Array) -> None:
    """out = y − xᵀβ."""
    for start in range(0, len(y), 4 * TILE):
        tile_residuals(xt, y, beta, start, out[start : start + 4 * TILE])


@kernel
def tiles(rows: int) -> Array:
    """An uninitialised tile of this many array rows, aligned to a cache line, which speeds up vector loads by half."""
    # Rows of a power-of-two length would all compete for the same cache sets.
    size = rows * (TILE + 8)
    memory = np.empty(size + 8)
    skip = -signed(memory.ctypes.data) % 64 // 8
    return memory[skip : skip + size].reshape(rows, TILE + 8)


@vectorised
def multiply_tile(matrix: Array, tile: Array, size: int, out: Array) -> None:
    """out[k, i] = Σⱼ matrix[k, j]·tile[j, i] for i < size.

    Each inner loop takes two rows of the matrix and four of its columns, and a block of zeros is skipped. Past the last
    column the index stays put and the factor is 0.
    """
    n, m = matrix.shape
    for pair in range(0, n, 2):
        k = min(pair + 1, n - 1)
        first = matrix[max(k - 1, 0)]
        second = matrix[k]
        u = out[max(k - 1, 0)]
        v = out[k]
        for j in range(0, m, 4):
            j1, j2, j3 = min(j + 1, m - 1), min(j + 2, m - 1), min(j + 3, m - 1)
            a, b, c, d = tile[j], tile[j1], tile[j2], tile[j3]
            ua, ub, uc, ud = first[j], first[j1] * (j + 1 < m), first[j2] * (j + 2 < m), first[j3] * (j + 3 < m)
            va, vb, vc, vd = second[j], second[j1] * (j + 1 < m), second[j2] * (j + 2 < m), second[j3] * (j + 3 < m)
            if j == 0:
                for i in range(size):
                    first_sum = ua * a[i] + ub * b[i] + uc * c[i] + ud * d[i]
                    u[i] = first_sum
                    v[i] = va * a[i] + vb * b[i] + vc * c[i] + vd * d[i]
            elif abs(ua) + abs(ub) + abs(uc) + abs(ud) + abs(va) + abs(vb) + abs(vc) + abs(vd) != 0:
                for i in range(size):
                    first_sum = u[i] + ua * a[i] + ub * b[i] + uc * c[i] + ud * d[i]
                    u[i] = first_sum
                    v[i] = v[i] + va * a[i] + vb * b[i] + vc * c[i] + vd * d[i]


@vectorised
def weight_below_and_at(values: Array, weights: Array, pivot: float) -> tuple[float, float]:
    """The weight below the pivot, and the weight equal to it."""
    below = equal = 0.0
    for i in range(len(values)):
        weight = weights[i]
        below += weight if values[i] < pivot else 0.0
        equal += weight if values[i] == pivot else 0.0
    return below, equal


@kernel
def select(values: Array, weights: Array, q: float, buffer: Array, buffer_weights: Array) -> float:
    """The weighted order statistic: the least value v for which the weights of the values ≤ v add up to q.

    This is quickselect (Hoare, 1961) with a median-of-three pivot and no unpredictable branches. The two buffers are
    overwritten.
    """
    while True:
        n = len(values)
        a = values[0]
        b = values[n // 2]
        c = values[n - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        below, equal = weight_below_and_at(values, weights, pivot)
        sign = 1.0
        if q > below:
            q -= below + equal
            if q <= 0:
                return pivot
            sign = -1.0
        count = unsigned(0)
        for i in range(n):
            value = values[i]
            buffer[count] = value
            buffer_weights[count] = weights[i]
            count += unsigned(sign * value < sign * pivot)
        if count == 0:
            return pivot
        values = buffer[:count]
        weights = buffer_weights[:count]


@kernel
def measure(xt: Array, y: Array, w: Array, q: float, beta: Array, s: Scratch) -> float:
    """The LQS objective at β: the q-th smallest absolute residual, by weight.

    It leaves the residuals in `s.r` and their absolute values in `s.size`.
    """
    r = s.r
    size = s.size
    residuals_into(xt, y, beta, r)
    for i in range(len(y)):
        size[i] = abs(r[i]) if r[i] == r[i] else np.inf
    return select(size, w, q, s.gram_weights, s.step_weights)


@inlined
def _normal_equations_by_blas(xt: Array, count: int, s: Scratch) -> None:
    p = len(xt)
    products = np.empty((p, p))
    for start in range(0, count, 4 * TILE):
        size = min(4 * TILE, count - start)
        rows = s.rows[start:]
        weights = s.gram_weights[start:]
        plain = np.empty((p, size))
        scaled = np.empty((p, size))
        for j in range(p):
            source = xt[j]
            column = plain[j]
            weighted = scaled[j]
            for i in range(size):
                column[i] = source[unsigned(rows[i])]
                weighted[i] = column[i] * weights[i]
            s.step[j] += dot(column, s.step_weights[start : start + size])
        np.dot(scaled, plain.T, products)
        for j in range(p):
            subtract_multiple(s.gram[j], -1.0, products[j, : j + 1])


@kernel
def normal_equations(xt: Array, count: int, s: Scratch) -> None:
    """Over the first `count` of `s.rows`: s.gram = Σ gram_weights·xxᵀ (lower half) and s.step = Σ step_weights·x."""
    p = len(xt)
    s.gram[:, :] = 0.0
    s.step[:] = 0.0
    if p >= BLAS_FROM_COEFFICIENTS:
        _normal_equations_by_blas(xt, count, s)
        return
    for start in range(0, count, TILE):
        size = min(TILE, count - start)
        rows = s.rows[start : start + size]
        weights = s.gram_weights[start : start + size]
        scaled = s.tile[p, :size]
        for j in range(p):
            source = xt[j]
            column = s.tile[j, :size]
            for i in range(size):
                column[i] = source[unsigned(rows[i])]
                scaled[i] = column[i] * weights[i]
            s.step[j] += dot(column, s.step_weights[start : start + size])
            for k in range(j + 1):
                s.gram[j, k] += dot(scaled, s.tile[k])
