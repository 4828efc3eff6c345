"""Rows whose features lie very far out, as those with a fill value such as 10²⁰ do.

A robust whitening leaves such a row its size, and mixes that into every coordinate, where it drowns all else. A
quantile cannot reject the row. Its fit must all but pass through it, so it is solved in coordinates in which that row
is of ordinary size, and the other rows are small in its direction.
"""

import sys
from dataclasses import replace

import numpy as np

from lqs_scale.core.errors import listing, option
from lqs_scale.core.problem import Array, Sample
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.rows import Rows

FAR_BEYOND = 1e6
"""The length of a row's whitened features."""
_LEAST_INDEPENDENT_SHARE = 1e-13
"""Columns that are far out in the same rows, and differ by less than this share of that, are one to float64."""


def far_places(whitened_xt: Array) -> Array:
    """The places of the rows that are far out."""
    return np.flatnonzero(squared_lengths(whitened_xt) > FAR_BEYOND**2)


def whitening_with_far_rows(robust: Whitening, sample: Sample) -> Whitening | None:
    """The whitening in which every row counts in full, or None if float64 cannot tell its columns apart."""
    centred = sample.xt - robust.centre[:, None]
    sizes = np.abs(centred).max(axis=1)
    triangle = np.linalg.qr((centred / sizes[:, None]).T, mode="r") / np.sqrt(sample.n)
    if not (np.abs(triangle.diagonal()) > _LEAST_INDEPENDENT_SHARE * np.linalg.norm(triangle, axis=0)).all():
        return None
    inverse = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    return replace(robust, whiten=inverse.T / sizes)


def rounding_of_rows(whitening: Whitening) -> float:
    """The most that whitening changes a row by rounding, as a share of its length: ε·‖ |W|·|W⁻¹| ‖ (Skeel, 1979)."""
    mixing = whitening.whiten / np.abs(whitening.whiten).max(axis=0)
    return sys.float_info.epsilon * float((np.abs(mixing) @ np.abs(np.linalg.inv(mixing))).sum(axis=1).max())


def warn_of_far_rows(rows: Rows, far_xt: Array) -> None:
    """Name the terms that are far out in these rows."""
    whitening = rows.whitening
    distances = np.abs(far_xt - whitening.centre[:, None]) * np.abs(whitening.whiten).max(axis=0)[:, None]
    farthest = distances.max(axis=1)
    terms = np.flatnonzero(farthest >= min(farthest.max(), FAR_BEYOND))
    value = far_xt[terms[0], distances[terms[0]].argmax()]
    rows.control.warn(
        f"some rows of {listing([rows.design.terms[j] for j in terms])} hold values as far out as {value:.6g}, and a "
        f"quantile's slope follows those rows alone; if they stand for missing values, name them in {option('missing')}"
    )
