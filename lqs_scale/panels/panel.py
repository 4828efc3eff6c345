"""A panel's partitions, wherever they are stored, and sweeps through them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.panels.levels_kernel import take_off_effects
from lqs_scale.panels.own_scales import OwnScales
from lqs_scale.panels.partition import Partition
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.stores import Held, InMemory, Store, Stored, Task

S = TypeVar("S")
R = TypeVar("R")
Visit = Callable[[S, Partition, Any], R]
"""Work on one partition. It gets what all partitions share, the partition, and what is that partition's own."""


class Parameters(NamedTuple):
    """The slopes and the outer effects of a fit."""

    beta: Array
    outer: Array
    """The effects of all outer levels."""

    def residuals(self, partition: Partition) -> Array:
        """y − xᵀβ less the outer effects. The inner effects are still in these residuals."""
        residuals = partition.rows.y - self.beta @ partition.rows.xt
        take_off_effects(residuals, self.outer, partition.rows.outer)
        return residuals

    def fitted(self, partition: Partition) -> Array:
        """xᵀβ and the outer effects."""
        return self.beta @ partition.rows.xt + self.outer[partition.rows.outer].sum(axis=0)

    def moved(self, of_beta: Array, of_outer: Array) -> "Parameters":
        """The parameters after these changes."""
        return Parameters(self.beta + of_beta, self.outer + of_outer)


class FittedEffects(NamedTuple):
    """What a panel's fit has besides its slopes."""

    outer: Array
    inner: list[Array]
    """The effects of each partition's inner levels."""
    outer_of_features: Array
    """For each feature, its own outer effects under the fit's last weights. Taking them off demeans it."""
    own_scales: OwnScales = OwnScales()
    """The columns that few levels decide, with the factors on those levels' scale."""
    least_squares: Array | None = None
    """The slopes of least squares, to be shown beside those of a robust fit."""


@dataclass(frozen=True)
class Panel:
    """Every inner level lies in one partition."""

    store: Store
    partitions: list[Stored]
    outer_sizes: tuple[int, ...]
    """The number of levels of each outer factor."""
    control: Control
    terms: tuple[int, ...]
    """The places of the partitions' features that are not aliased."""

    def of_a_sample(self, sample: Partition, local: InProcess) -> "Panel":
        """A panel in this process that holds only these rows, which have no aliased term."""
        return replace(self, store=InMemory(local), partitions=[Held(sample)], terms=tuple(range(len(self.terms))))

    @property
    def in_memory(self) -> bool:
        """Whether the partitions are in this process."""
        return isinstance(self.store, InMemory)

    @property
    def outer_levels(self) -> int:
        """The number of levels of all outer factors together."""
        return sum(self.outer_sizes)

    @property
    def outer_spans(self) -> list[slice]:
        """Where each outer factor's levels lie among all."""
        return [slice(first, end) for first, end in pairwise(np.cumsum([0, *self.outer_sizes]).tolist())]

    def without_terms(self, aliased: Sequence[int]) -> "Panel":
        """The same rows, without the features at these places."""
        return replace(self, terms=tuple(j for j in self.terms if j not in aliased))

    def sweep(self, visit: Visit[S, R], shared: S, own: Sequence[Any] | None = None) -> Iterator[R]:
        """What the visit finds in each partition, in order."""
        tasks = [Task([partition], None if own is None else own[k]) for k, partition in enumerate(self.partitions)]
        return self.store.runtime.map(_visit, (visit, shared, self.terms), tasks)

    def total(self, visit: Visit[S, R], shared: S, own: Sequence[Any] | None = None) -> R:
        """The sum of what the visit finds in all partitions."""
        return reduce(add, self.sweep(visit, shared, own))


def _visit(work: tuple[Visit[S, R], S, tuple[int, ...]], task: Task) -> R:
    visit, shared, terms = work
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return visit(shared, task.stored[0].load().with_terms(terms), task.own)
