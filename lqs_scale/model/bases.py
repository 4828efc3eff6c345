"""Polynomial and spline bases. Each row's values depend on that row and on what was learned, and on nothing else."""

import numpy as np

from lqs_scale.core.problem import Array


def learn_polynomial(x: Array, degree: int, rows: float) -> tuple[float, ...]:
    """The centres and norms of the recurrence whose polynomials are orthonormal on `rows` rows like these."""
    centres, norms = [], [np.sqrt(rows)]
    before, now = np.zeros(len(x)), np.ones(len(x))
    for k in range(degree):
        centres.append(np.mean(x * now**2))
        following = (x - centres[-1]) * now - (norms[-1] if k else 0) * before
        norms.append(np.sqrt(np.mean(following**2)))
        before, now = now, following / norms[-1]
    return tuple(map(float, [*centres, *norms]))


def polynomial(x: Array, learned: tuple[float, ...], out: Array) -> None:
    centres, norms = learned[: len(out)], learned[len(out) :]
    before, now = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for k, centre in enumerate(centres):
        out[k] = ((x - centre) * now - norms[k] * before) / norms[k + 1]
        before, now = now, out[k]


def learn_spline(x: Array, ends: tuple[float, float], columns: int, degree: int) -> tuple[float, ...]:
    """The inner knots are at evenly spaced quantiles."""
    inner = np.quantile(x, np.linspace(0, 1, columns - degree + 2)[1:-1])
    return tuple(map(float, [ends[0], *inner, ends[1]]))


def spline(x: Array, learned: tuple[float, ...], degree: int, out: Array) -> None:
    """B-splines but for the first, by de Boor's recurrence. Beyond the ends the outer pieces carry on."""
    knots, piece = np.array([learned[0]] * degree + [*learned] + [learned[-1]] * degree), np.full(len(x), degree)
    for knot in learned[1:-1]:
        piece += 1 if knot == learned[0] else (x >= knot) * (knot < learned[-1])
    left = [x - knots.take(piece - j) for j in range(degree)]
    right = [knots.take(piece + j + 1) - x for j in range(degree)]
    values = [np.ones(len(x))]
    for order in range(degree):
        carried: Array | float = 0.0
        for j in range(order + 1):
            share = values[j] / (right[j] + left[order - j])
            values[j], carried = carried + right[j] * share, left[order - j] * share
        values.append(np.asarray(carried))
    # Each row has its few values on top of each other, and those of the first B-spline fall off the top.
    everything, places = np.zeros((len(out) + 1) * len(x)), (piece - degree) * len(x) + np.arange(len(x))
    for j, value in enumerate(values):
        everything[j * len(x) :][places] = value
    out[:] = everything[len(x) :].reshape(out.shape)
