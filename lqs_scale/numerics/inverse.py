"""The generalised inverse of a Gram matrix that may be singular."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from lqs_scale.core.problem import Array
from lqs_scale.numerics.whitening import Whitening

_LARGEST_INVERSE_TRACE = 1e8
"""Up to this trace of its inverse, a correlation matrix determines every direction."""


class InverseRoot(NamedTuple):
    """A square root of a Gram matrix's generalised inverse, and the matrix's null space."""

    root: Array
    """R such that RRᵀ is the generalised inverse."""
    null_space: Array
    """Unit columns that span the directions which the rows do not determine."""

    @staticmethod
    def of(gram: Array) -> "InverseRoot":
        """Factorise a Gram matrix G, after scaling it to a unit diagonal.

        If it is well conditioned, R = U⁻¹ for the Cholesky factor G = UᵀU. Otherwise R = VΛ^(−1/2), over the
        eigenvalues that are not negligible.
        """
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
        null_space = vectors[:, ~known]
        return InverseRoot(vectors[:, known] / np.sqrt(values[known]), null_space / np.linalg.norm(null_space, axis=0))

    def solve(self, vector: Array) -> Array:
        """RRᵀ·vector: the generalised inverse times the vector."""
        return self.root @ (vector @ self.root)

    def determined(self, whitening: Whitening) -> Array:
        """Which of the user's coefficients are estimable: no direction of the null space changes them.

        `whitening` gives the coordinates in which the Gram matrix was summed.
        """
        if not self.null_space.size:
            return np.ones(len(self.root), bool)
        moved = np.linalg.norm(whitening.matrix @ self.null_space, axis=1)
        return moved <= 1e-6 * np.linalg.norm(whitening.matrix, axis=1)
