"""Branch and bound over hyperplanes on the profiles of clusters. The fastest search when rows are many."""

import math
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Constraints, Problem
from lqs_scale.estimators.lqs.exact.boxes import BoxTree
from lqs_scale.estimators.lqs.exact.leaves import Leaves, leaves_of
from lqs_scale.estimators.lqs.exact.nesting import nest
from lqs_scale.estimators.lqs.exact.profile_kernel import explore, workspace_for
from lqs_scale.estimators.lqs.exact.profile_table import profiles_for
from lqs_scale.estimators.lqs.exact.tree import Explored, NodeBatch, first_split

_SECONDS_PER_ROW = 1e-9
"""The estimated cost of one row in one table, which budgets count instead of the clock."""
_ROWS_WORTH_A_TABLE = 200
"""Boxes narrower than this over n leave so few rows undecided that a list of them beats a table."""
_SMALL_PER_CALL = 16
"""Small boxes that are gathered before the search on rows takes them."""
_MOST_HALVINGS = 100
"""Halvings per coordinate that the stack has room for, more than float64 allows."""


def _leaf_count(n: int) -> int:
    """About √n/4. More leaves mean fewer tables, but each leaf costs as much as some 500 rows."""
    return 1 + int(0.25 * math.sqrt(n))


@dataclass(frozen=True)
class ProfileTree:
    """A search over boxes that judges each by the profiles of the leaves."""

    leaves: Leaves
    boxes: BoxTree
    """Takes over the boxes that are too small for tables."""

    @staticmethod
    def of(problem: Problem, count: int | None = None) -> "ProfileTree":
        """The search over these rows, in so many leaves.

        Side constraints are not used, which is valid but proves little where they bind.
        """
        leaves = leaves_of(problem.w, np.vstack([-problem.xt, problem.y]), None, count or _leaf_count(problem.n))
        return ProfileTree(leaves, BoxTree.of(problem, clusters=False))

    @staticmethod
    def of_clusters(w: Array, z: Array, extents: Array, q: float) -> "ProfileTree":
        """The search over clusters with these weights, centres and half-extents."""
        boxes = BoxTree(nest(w, z, extents, clusters=False), q, Constraints.none(len(z) - 1))
        return ProfileTree(leaves_of(w, z, extents, _leaf_count(len(w))), boxes)

    @property
    def quantum(self) -> float:
        """Estimated seconds per worker and round."""
        return self.boxes.quantum

    def roots(self) -> Array:
        """The boxes that between them hold every hyperplane."""
        return self.boxes.roots()

    def depths(self, tasks: Array) -> Array:
        """As in the search over boxes."""
        return self.boxes.depths(tasks)

    def importance(self, tasks: Array, beta: Array) -> Array:
        """As in the search over boxes."""
        return self.boxes.importance(tasks, beta)

    def branch(self, task: Array, cutoff: float, beta: Array) -> Explored:
        """The parts of one box, and the work of splitting it."""
        return first_split(self, task, cutoff, beta)

    def explore(self, order: NodeBatch) -> Explored:
        """Search the order's boxes for as long as it allows."""
        leaves = self.leaves
        m = self.boxes.m
        top = len(order.tasks)
        stack = np.empty((top + _MOST_HALVINGS * m, 2 * m))
        small = np.empty((_SMALL_PER_CALL, 2 * m))
        stack[:top] = order.tasks
        smallest = max(_ROWS_WORTH_A_TABLE / len(leaves.w), 1e-4)
        best = np.zeros(m)
        budget = order.seconds / _SECONDS_PER_ROW
        memory = stack, top, profiles_for(leaves), workspace_for(leaves)
        top, count, nodes, work = explore(leaves, self.boxes.q, order.cutoff, *memory, budget, smallest, small, best)
        rest = Explored(small[:0], None, order.cutoff, 0, 0.0)
        if count:
            seconds = max(order.seconds - work * _SECONDS_PER_ROW, order.seconds / 2)
            rest = self.boxes.explore(order._replace(tasks=small[:count][::-1], seconds=seconds))
        found = self._checked(best, order.cutoff) if rest.found is None else rest.found
        seconds = work * _SECONDS_PER_ROW + rest.seconds + 1e-4
        return Explored(np.concatenate([stack[:top], rest.leftover]), found, rest.floor, nodes + rest.nodes, seconds)

    def _checked(self, w: Array, t: float) -> Array | None:
        """The coefficients of the hyperplane w, if it covers q."""
        if w[-1] <= 0:
            return None
        table = self.boxes.items.table[:, self.boxes.items.levels[-2] :]
        covered = np.abs(w.astype(np.float32) @ table[1 : len(w) + 1]) <= np.float32(t * w[-1])
        return w[:-1] / w[-1] if (table[0] * covered).sum(dtype=float) >= self.boxes.q else None
