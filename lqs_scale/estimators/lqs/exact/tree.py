"""What the branch-and-bound searches have in common, and how their work is shared out."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.runtime.base import Runtime

_MOST_TASKS_PER_WORKER = 200
"""In one round. The others wait, so that few travel to a worker and back untouched."""
_LEAST_SECONDS = 1e-6


class NodeBatch(NamedTuple):
    """One worker's work in one round: open nodes, last first, and the estimated seconds it may take."""

    tasks: Array
    cutoff: float
    beta: Array
    seconds: float


class Explored(NamedTuple):
    """What came of an order: the nodes that are still open, and any better fit."""

    leftover: Array
    found: Array | None
    """Coefficients that seem to beat the cutoff. The caller checks them."""
    floor: float
    """Some nodes were given up, and are known only to hold nothing below this."""
    nodes: int
    seconds: float


class Tree(Protocol):
    """A search whose open nodes can be dealt out."""

    @property
    def quantum(self) -> float:
        """Estimated seconds per worker and round: enough to repay picking up the open nodes again."""

    def roots(self) -> Array:
        """Nodes, one per array row, that between them hold every solution."""

    def explore(self, order: NodeBatch) -> Explored:
        """Search below the order's nodes for as long as it allows."""

    def depths(self, tasks: Array) -> Array:
        """A whole number for each node, which is greater for its children."""

    def importance(self, tasks: Array, beta: Array) -> Array:
        """A guess at how the work below some nodes of one depth compares, where β is the incumbent."""

    def branch(self, task: Array, cutoff: float, beta: Array) -> Explored:
        """The nodes just below this one, and the work of reaching them."""


def first_split(tree: Tree, task: Array, cutoff: float, beta: Array) -> Explored:
    """`Tree.branch` by the least work after which the search has left the node behind."""
    seconds = _LEAST_SECONDS
    while True:
        step = tree.explore(NodeBatch(task[None], cutoff, beta, seconds))
        if seconds > tree.quantum or not np.array_equal(step.leftover, task[None]):
            return step
        seconds *= 4


def _explore(tree: Tree, order: NodeBatch) -> Explored:
    return tree.explore(order)


@dataclass
class Proof:
    """An attempt to show that nothing scores below (1 − gap) times the incumbent.

    It advances in rounds of fixed work, so its outcome does not depend on which worker finishes first.
    """

    tree: Tree
    gap: float
    floor: float = np.inf
    tasks: Array = field(init=False)
    nodes: int = 0
    seconds: float = 0.0

    def __post_init__(self) -> None:
        self.tasks = self.tree.roots()

    @property
    def finished(self) -> bool:
        """Whether no node is left, or one could not be decided at all."""
        return len(self.tasks) == 0 or self.floor == 0

    def advance(self, cutoff: float, beta: Array, runtime: Runtime) -> list[Array]:
        """Run one round, and return what it found."""
        self.floor = min(self.floor, cutoff)
        workers = runtime.lanes
        if self.nodes == 0:
            # Most small problems end here, before any thread wakes up.
            order = NodeBatch(self.tasks, cutoff, beta, self.tree.quantum / 20)
            waiting = self.tasks[:0]
            outcomes = [self.tree.explore(order)]
        else:
            seconds = min(self.tree.quantum * runtime.stretch, max(self.seconds / workers, self.tree.quantum / 20))
            waiting = self.tasks[: -_MOST_TASKS_PER_WORKER * workers]
            dealt = self.tasks[-_MOST_TASKS_PER_WORKER * workers :]
            orders = [NodeBatch(dealt[k::workers], cutoff, beta, seconds) for k in range(min(workers, len(dealt)))]
            outcomes = list(runtime.map(_explore, self.tree, orders))
        self.tasks = np.concatenate([waiting, *(outcome.leftover for outcome in outcomes)])
        self.floor = min(self.floor, *(outcome.floor for outcome in outcomes))
        self.nodes += sum(outcome.nodes for outcome in outcomes)
        self.seconds += sum(outcome.seconds for outcome in outcomes)
        return [outcome.found for outcome in outcomes if outcome.found is not None]
