"""Starts that need no luck: least-squares fits of compact halves of the rows.

Random subsets are almost never clean beyond some 20 features.
"""

from collections.abc import Iterator

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense
from lqs_scale.numerics.spread import compact_subset, squared_lengths, standardised, whitened
from lqs_scale.numerics.whitening import Whitening

_COMPACTING_STEPS = 3
_LARGEST_STANDARD_VALUE = 1e6
"""In spreads. Farther values would leave nothing of the others in a covariance."""


def central_fits(problem: Problem, whitening: Whitening) -> Array:
    """The fit of all rows; and for each measure of distance, those of the nearest q rows, as they are and compacted."""
    size = min(problem.n, max(problem.p + 1, int(problem.n * problem.q / problem.total)))
    z = np.vstack([problem.xt, problem.y])
    unwhitened = np.vstack([np.linalg.solve(whitening.whiten, problem.xt), problem.y])
    subsets = [np.arange(problem.n)]
    for distances in _distances(unwhitened):
        if problem.stop[0] and len(subsets) > 1:
            break
        nearest = np.argsort(distances, kind="stable")[:size]
        subsets += [nearest, compact_subset(z, nearest, 0 if problem.stop[0] else _COMPACTING_STEPS)]
    return dense([_fit_of(problem, rows) for rows in subsets])


def _fit_of(problem: Problem, rows: Array) -> Array:
    weighted = problem.xt[:, rows] * problem.w[rows]
    gram = weighted @ problem.xt[:, rows].T
    # A ridge, since the subset may hold no row of a rare level.
    gram[np.diag_indices(problem.p)] += 1e-10 * (np.diag(gram) + problem.q)
    return np.linalg.solve(gram, weighted @ problem.y[rows])


def _distances(z: Array) -> Iterator[Array]:
    """Measures of how far out each row is, each good at a different kind of outlier."""
    z = standardised(z, _LARGEST_STANDARD_VALUE)
    yield squared_lengths(z)
    yield np.abs(z).max(axis=0)
    white = whitened(z, np.arange(z.shape[1]))
    lengths = squared_lengths(white)
    yield lengths
    # A large cluster of outliers shows as skewness or low kurtosis along the direction of its shift.
    widest = np.linalg.eigh(z @ z.T).eigenvectors[:, -1]
    most_skewed = white @ lengths
    flattest = np.linalg.eigh((white * lengths) @ white.T).eigenvectors.T[:2]
    for along in (widest @ z, most_skewed @ white, *(flattest @ white)):
        yield np.abs(along - np.median(along))
