"""What the inference must know of absorbed effects, which its rows no longer show once they are demeaned."""

from typing import NamedTuple, Protocol

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.equations import Equations
from lqs_scale.passes.clusters import ClusterKeys


class OtherRows(NamedTuple):
    """Sums over the rows outside one cluster, with k their robust weights and x̃ demeaned among those rows alone."""

    cross_products: Array
    """Σ k·x̃x̃ᵀ"""
    score: Array
    """Σ k·x̃·r"""


class AbsorbedEffects(Protocol):
    """The effects that were fitted along with the slopes."""

    @property
    def free(self) -> int:
        """The degrees of freedom that they take."""

    @property
    def within_clusters(self) -> int:
        """The degrees of freedom of the factors that are nested in a cluster dimension."""

    @property
    def follow_by_least_squares(self) -> bool:
        """Whether a weighted least squares step tells how they change without a cluster. A quantile's do not."""

    def without(self, clusters: ClusterKeys, slot: int) -> OtherRows:
        """The sums outside one cluster, in the user's units. This takes a sweep."""

    def refitted(self, places: Array, equations: Equations) -> tuple[Block, Equations]:
        """Fit the sampled rows at these places again. Returns them demeaned, and the equations at their fit."""
