"""How much of a fit each cluster decides, and what follows from that for its errors.

Everything here is in coordinates in which the rows' weighted cross-products are the identity. Cluster g holds the part
H_g of them, so Σ H_g = I. The fit shrinks a cluster's summed score by I − H_g, and along a direction in which H_g has
the eigenvalue 1, as for a dummy of that cluster, the score is 0 whatever the noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqs_scale.core.problem import Array

_OWN_FROM = 1 - 1e-6
"""A direction with such an eigenvalue belongs to one cluster alone."""


@dataclass(frozen=True)
class ClusterLeverages:
    """The eigenvalues and eigenvectors of each H_g."""

    values: Array
    """G × r"""
    vectors: Array
    """G × p × r"""

    @staticmethod
    def of_parts(parts: Array) -> "ClusterLeverages":
        """From all the H_g."""
        values, vectors = np.linalg.eigh(parts)
        return ClusterLeverages(np.clip(values, 0, 1), vectors)

    @staticmethod
    def of_means(sums: Array, weights: Array) -> "ClusterLeverages":
        """The part of each H_g that lies along the cluster's mean row. `sums` has a row for each cluster."""
        lengths = np.linalg.norm(sums, axis=1, keepdims=True)
        values = lengths**2 / np.maximum(weights[:, None], 1e-300)
        directions = sums / np.maximum(lengths, 1e-300)
        return ClusterLeverages(values, directions[:, :, None])

    @cached_property
    def _stretches(self) -> Array:
        """The eigenvalues of (I − H_g)^−½, with 0 for a cluster's own directions."""
        return np.where(self.values < _OWN_FROM, 1 / np.sqrt(1 - np.minimum(self.values, _OWN_FROM)), 0.0)

    def hidden_shares(self, contrasts: Array) -> Array:
        """For each column, the share of its variance that lies along clusters' own directions."""
        own = self.vectors.transpose(0, 2, 1)[self.values >= _OWN_FROM]
        return ((own @ contrasts) ** 2).sum(axis=0) / (contrasts**2).sum(axis=0)

    def unshrunk(self, scores: Array) -> Array:
        """(I − H_g)⁻¹ times each cluster's row of scores. The bread turns that into the change from leaving it out."""
        along = np.einsum("gpr,gp->gr", self.vectors, scores)
        return np.einsum("gpr,gr->gp", self.vectors, along * self._stretches**2)

    def df(self, contrasts: Array) -> float:
        """The degrees of freedom of the Wishart distribution that is nearest that of these k columns' covariance.

        This is Pustejovsky and Tipton's (2018) η, under independent noise; for one column, Bell and McCaffrey's (2002).
        With a_gs = (I − H_g)^−½·c_s, the covariance of cluster g's score for c_s and h's for c_t is

            Ω_st[g, h] = δ_gh·a_gsᵀH_g a_gt − (H_g a_gs)ᵀ(H_h a_ht),

        and η = k(k + 1) / Σ_st Σ_gh (Ω_ss·Ω_tt + Ω_st·Ω_ts), for orthonormal c.
        """
        count, p, _ = self.vectors.shape
        k = contrasts.shape[1]
        along = self.vectors.transpose(0, 2, 1) @ np.linalg.qr(contrasts)[0]
        adjusted = self._stretches[:, :, None] * along
        weighted = self.values[:, :, None] * adjusted
        projected = self.vectors @ weighted

        # Σ_gh of the last term alone, which needs no G × G array: its sums over g and over h separate.
        flat = projected.reshape(count, p * k)
        if count < p * k:
            side_by_side = projected.transpose(1, 0, 2).reshape(p, count * k)
            shared = (side_by_side.T @ side_by_side).reshape(count, k, count, k)
            of_all_pairs = (np.einsum("gshs->gh", shared) ** 2).sum() + np.einsum("gsht,gths->", shared, shared)
        else:
            moments = (flat.T @ flat).reshape(p, k, p, k)
            of_all_pairs = (moments**2).sum() + np.einsum("isjt,itjs->", moments, moments)

        # Where g = h, the first term joins it.
        last_term = projected.transpose(0, 2, 1) @ projected
        whole = adjusted.transpose(0, 2, 1) @ weighted - last_term
        variance = of_all_pairs - _spread_of(last_term) + _spread_of(whole)
        return float(k * (k + 1) / variance)


def _spread_of(matrices: Array) -> float:
    """Σ (tr(M)² + tr(M²)) over symmetric matrices."""
    return float((np.einsum("gss->g", matrices) ** 2).sum() + (matrices**2).sum())
