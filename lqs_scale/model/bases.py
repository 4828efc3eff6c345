"""Polynomial and spline bases. Each row's values depend on that row and on what was learned, and on nothing else."""

import numpy as np

from lqs_scale.core.problem import Array


def learn_polynomial(x: Array, degree: int, rows: float) -> tuple[float, ...]:
    """The centres and norms of the recurrence whose polynomials are orthonormal on `rows` rows like these."""
    centres = []
    norms = [np.sqrt(rows)]
    before = np.zeros(len(x))
    now = np.ones(len(x))
    for k in range(degree):
        centres.append(np.mean(x * now**2))
        following = (x - centres[-1]) * now - (norms[-1] if k else 0) * before
        norms.append(np.sqrt(np.mean(following**2)))
        before = now
        now = following / norms[-1]
    return tuple(map(float, [*centres, *norms]))


def polynomial(x: Array, learned: tuple[float, ...], out: Array) -> None:
    """Write the orthonormal polynomials of x into the rows of `out`, by their three-term recurrence."""
    centres = learned[: len(out)]
    norms = learned[len(out) :]
    before = np.zeros(len(x))
    now = np.full(len(x), 1 / norms[0])
    for k, centre in enumerate(centres):
        out[k] = ((x - centre) * now - norms[k] * before) / norms[k + 1]
        before = now
        now = out[k]


def learn_spline(x: Array, ends: tuple[float, float], columns: int, degree: int) -> tuple[float, ...]:
    """A spline's knots, its two ends included. The inner knots are at evenly spaced quantiles."""
    inner = np.quantile(x, np.linspace(0, 1, columns - degree + 2)[1:-1])
    return tuple(map(float, [ends[0], *inner, ends[1]]))


def spline(x: Array, learned: tuple[float, ...], degree: int, out: Array) -> None:
    """B-splines but for the first, by de Boor's recurrence. Beyond the ends the outer pieces carry on."""
    low, *inner, high = learned
    knots = np.array([low] * degree + [*learned] + [high] * degree)
    piece = np.full(len(x), degree)
    for knot in inner:
        if knot == low:
            piece += 1
        elif knot < high:
            piece += x >= knot
    left = [x - knots.take(piece - j) for j in range(degree)]
    right = [knots.take(piece + j + 1) - x for j in range(degree)]
    values = [np.ones(len(x))]
    for order in range(degree):
        carried: Array | float = 0.0
        for j in range(order + 1):
            share = values[j] / (right[j] + left[order - j])
            values[j] = carried + right[j] * share
            carried = left[order - j] * share
        values.append(np.asarray(carried))
    # Each row has its few values on top of each other, and those of the first B-spline fall off the top.
    everything = np.zeros((len(out) + 1) * len(x))
    places = (piece - degree) * len(x) + np.arange(len(x))
    for j, value in enumerate(values):
        everything[j * len(x) :][places] = value
    out[:] = everything[len(x) :].reshape(out.shape)
