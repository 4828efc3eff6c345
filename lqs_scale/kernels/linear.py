"""Small linear systems."""

import math

from lqs_scale.core.problem import Array
from lqs_scale.kernels.dense import dot, subtract_multiple
from lqs_scale.kernels.jit import kernel, vectorised


@vectorised
def cholesky(matrix: Array) -> bool:
    """Overwrite the lower half of A with the L for which LLᵀ = A. False unless A is positive definite."""
    for j in range(len(matrix)):
        for k in range(j + 1):
            value = matrix[j, k]
            for m in range(k):
                value -= matrix[j, m] * matrix[k, m]
            if k < j:
                matrix[j, k] = value / matrix[k, k]
            elif value > 0:
                matrix[j, j] = math.sqrt(value)
            else:
                return False
    return True


@kernel
def solve_lower(factor: Array, vector: Array) -> None:
    """Solve Lx = vector in place by forward substitution, where L is the lower half of `factor`."""
    for j in range(len(vector)):
        value = vector[j]
        for k in range(j):
            value -= factor[j, k] * vector[k]
        vector[j] = value / factor[j, j]


@kernel
def solve_upper(factor: Array, vector: Array) -> None:
    """Solve Lᵀx = vector in place by back substitution, where L is the lower half of `factor`."""
    for j in range(len(vector) - 1, -1, -1):
        vector[j] /= factor[j, j]
        for k in range(j):
            vector[k] -= factor[j, k] * vector[j]


@kernel
def solve_with_ridge(gram: Array, vector: Array, floor: float) -> bool:
    """Solve gram·x = vector in place, given the lower half of `gram`, which becomes its Cholesky factor.

    A tiny ridge, of at least `floor`, gives x ≈ 0 in the directions that the rows behind `gram` do not span.
    Returns False if the matrix is not positive definite even so.
    """
    for j in range(len(vector)):
        gram[j, j] += 1e-13 * abs(gram[j, j]) + floor
    if not cholesky(gram):
        return False
    solve_lower(gram, vector)
    solve_upper(gram, vector)
    return True


@kernel
def orthogonalise(vector: Array, basis: Array, count: int, along: Array) -> float:
    """Make `vector` orthogonal to the first `count` orthonormal rows of `basis`, and return its remaining length.

    This is one step of modified Gram–Schmidt. The components that were removed are written to `along`.
    """
    for k in range(count):
        along[k] = dot(vector, basis[k])
        subtract_multiple(vector, along[k], basis[k])
    return math.sqrt(dot(vector, vector))
