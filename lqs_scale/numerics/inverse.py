"""Inverting cross-products that may not determine every direction."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from lqs_scale.core.problem import Array
from lqs_scale.numerics.whitening import Whitening

_LARGEST_INVERSE_TRACE = 1e8
"""Up to this trace of its inverse, a correlation matrix determines every direction."""


class InverseRoot(NamedTuple):
    """The inverse of cross-products, as far as they have one."""

    root: Array
    """R, with RRᵀ the inverse on the directions that are determined."""
    loose: Array
    """The other directions, one to a column."""

    @staticmethod
    def of(gram: Array) -> "InverseRoot":
        """By Cholesky's method if that is safe, and else from the eigenvectors."""
        lengths = np.sqrt(np.maximum(np.abs(gram.diagonal()), 1e-8))
        correlations = gram / lengths / lengths[:, None]
        factor, failed = dpotrf(correlations)
        if not failed:
            root, _ = dtrtri(factor)
            if np.vdot(root, root) < _LARGEST_INVERSE_TRACE:
                return InverseRoot(root / lengths[:, None], root[:, :0])
        values, vectors = np.linalg.eigh(correlations)
        vectors /= lengths[:, None]
        known = values > 1e-12 * max(values[-1], 1)
        loose = vectors[:, ~known]
        return InverseRoot(vectors[:, known] / np.sqrt(values[known]), loose / np.linalg.norm(loose, axis=0))

    def solve(self, vector: Array) -> Array:
        """The inverse times the vector, with no part in a loose direction."""
        return self.root @ (vector @ self.root)

    def determined(self, whitening: Whitening) -> Array:
        """Which of the user's coefficients no loose direction moves. The cross-products were taken in `whitening`."""
        if not self.loose.size:
            return np.ones(len(self.root), bool)
        moved = np.linalg.norm(whitening.matrix @ self.loose, axis=1)
        return moved <= 1e-6 * np.linalg.norm(whitening.matrix, axis=1)
