"""Answers found by brute force, sharing no code with the package."""

from itertools import combinations, product

import numpy as np
from scipy.optimize import linprog


def quantile(x, y, beta, q, w=None):
    sizes = np.abs(y - x @ beta)
    if w is None:
        return np.sort(sizes)[q - 1]
    return min(size for size in sizes if w[sizes <= size].sum() >= q)


def chebyshev(x, y, a=None, b=None):
    """min max |y − xβ| subject to aβ ≤ b, and that β."""
    n, p = x.shape
    rows, limits = np.block([[x, -np.ones((n, 1))], [-x, -np.ones((n, 1))]]), np.concatenate([y, -y])
    if a is not None and len(a):
        rows, limits = np.vstack([rows, np.c_[a, np.zeros(len(a))]]), np.concatenate([limits, b])
    found = linprog(np.eye(p + 1)[p], rows, limits, bounds=[(None, None)] * p + [(0, None)])
    assert found.success
    return found.fun, found.x[:p]


def lqs_by_subsets(x, y, q, w=None, a=None, b=None):
    """One LP for every minimal set of rows that weighs q. Right on any data, and slow."""
    w = np.ones(len(y)) if w is None else w
    sets = [list(rows) for size in range(1, len(y) + 1) for rows in combinations(range(len(y)), size)]
    minimal = [rows for rows in sets if q <= w[rows].sum() < q + w[rows].min()]
    return min((chebyshev(x[rows], y[rows], a, b) for rows in minimal), key=lambda found: found[0])


def lqs_by_vertices(x, y, q):
    """Try every vertex: p + 1 rows at ±t. Right on any data of full rank, ties included."""
    n, p = x.shape
    rows = np.array(list(combinations(range(n), p + 1)))
    best = np.inf
    for signs in product((1, -1), repeat=p):
        systems = np.concatenate([x[rows], np.broadcast_to(np.array([1, *signs])[:, None], (len(rows), p + 1, 1))], 2)
        regular = np.abs(np.linalg.det(systems)) > 1e-9
        betas = np.linalg.solve(systems[regular], y[rows[regular]][..., None])[:, :p, 0]
        best = min(best, np.partition(np.abs(y - betas @ x.T), q - 1, axis=1)[:, q - 1].min(initial=np.inf))
    return best


def ordered_by_vertices(x, y, weights):
    """λᵀ·sort|r| is linear between the hyperplanes rᵢ = 0 and rᵢ = ±rⱼ, so some vertex of theirs is optimal."""
    z = np.c_[x, y]
    planes = np.array([*z, *(a + sign * b for a, b in combinations(z, 2) for sign in (1, -1))])
    systems = planes[np.array(list(combinations(range(len(planes)), x.shape[1])))]
    systems = systems[np.abs(np.linalg.det(systems[..., :-1])) > 1e-9]
    betas = np.linalg.solve(systems[..., :-1], systems[..., -1:])[..., 0]
    return (np.sort(np.abs(y - betas @ x.T), axis=1) @ weights).min()


def lts_by_subsets(x, y, h):
    def squares(rows):
        return ((y[rows] - x[rows] @ np.linalg.lstsq(x[rows], y[rows])[0]) ** 2).sum()

    return min(squares(list(rows)) for rows in combinations(range(len(y)), h))
