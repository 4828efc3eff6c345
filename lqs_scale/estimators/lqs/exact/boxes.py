"""Branch and bound over hyperplanes. Fast when there are few coefficients, at any n."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Constraints, Problem
from lqs_scale.estimators.lqs.exact.box_kernel import Items, explore, workspace_for
from lqs_scale.estimators.lqs.exact.nesting import nest
from lqs_scale.estimators.lqs.exact.row_kernel import IN, OUT
from lqs_scale.estimators.lqs.exact.rows import RowTree
from lqs_scale.estimators.lqs.exact.tree import Explored, NodeBatch, first_split

_LEAST_HALF_WIDTH = 2.0**-14
"""Boxes are not split below this half-width, where float32 rounding becomes as large."""
_STUCK_PER_CALL = 64
"""Boxes too small to split that are gathered before the search over rows takes them."""
_VALUES_AT_ONCE = 2**15
"""Stuck boxes times rows, so that the temporary arrays stay in the cache."""
_NEAR_THE_INCUMBENT = 0.03
"""Within this squared distance, the objective is about as good as at the incumbent."""
_INTERCEPT_HALF_WIDTH = 16
_SLOPE_HALF_WIDTH = 4
"""Any sides would do. These put most hyperplanes that are hard to rule out on the top face, which is the cheapest."""


@dataclass(frozen=True)
class BoxTree:
    """The search over boxes of hyperplanes, in whitened coordinates with the incumbent near 0 and its objective 1."""

    items: Items
    q: float
    constraints: Constraints
    rows: Problem | None = None
    """If given, boxes that are too small to split are decided by the search over rows."""

    @staticmethod
    def of(problem: Problem, clusters: bool = True) -> "BoxTree":
        """The search over these rows, which are nested in clusters unless `clusters` is off."""
        items = nest(problem.w, np.vstack([-problem.xt, problem.y]), None, clusters)
        return BoxTree(items, problem.q, problem.constraints, problem)

    @property
    def m(self) -> int:
        """The coordinates of a hyperplane: one more than the coefficients."""
        return self.constraints.a.shape[1] + 1

    @property
    def quantum(self) -> float:
        """Estimated seconds per worker and round, which grow with the items."""
        return float(np.clip(1e-7 * np.diff(self.items.levels)[-1], 0.02, 0.15))

    def roots(self) -> Array:
        """The faces of the upper half of a box round 0; w and −w are the same hyperplane."""
        m = self.m
        faces = np.tile(np.concatenate([np.zeros(m - 1), [0.5], np.ones(m - 1), [0.5]]), (2 * m - 1, 1))
        for k, face in enumerate(faces):
            face[k // 2] = (-1) ** k
            face[m + k // 2] = 0
        return faces * np.tile([_INTERCEPT_HALF_WIDTH, *[_SLOPE_HALF_WIDTH] * (m - 2), 1], 2)

    def depths(self, tasks: Array) -> Array:
        """Minus the binary logarithm of each box's volume, which goes up by one with every halving."""
        half_widths = tasks[:, self.m :]
        return -np.frexp(half_widths)[1].sum(axis=1)

    def importance(self, tasks: Array, beta: Array) -> Array:
        """(δ + d²)^(−p/2), for a box at the distance d from β. Boxes near β must be split much further than others."""
        p = self.m - 1
        centres, half_widths = np.hsplit(tasks, [self.m])
        last = centres[:, p:]
        distances = np.maximum(np.abs(centres[:, :p] - last * beta) - half_widths[:, :p], 0) / last
        return (_NEAR_THE_INCUMBENT + (distances**2).sum(axis=1)) ** (-p / 2)

    def branch(self, task: Array, cutoff: float, beta: Array) -> Explored:
        """The parts of one box, and the work of splitting it."""
        return first_split(self, task, cutoff, beta)

    def explore(self, order: NodeBatch) -> Explored:
        """Search the order's boxes for as long as it allows."""
        m = self.m
        workspace = workspace_for(self.items, m)
        best = np.empty(m - 1)
        stuck = np.empty((_STUCK_PER_CALL, 2 * m))
        per_step = 1.2e-10 * (m + 2)
        tasks = np.array(order.tasks)
        waiting, top, count, found, nodes, work = explore(
            self.items,
            self.q,
            self.constraints,
            order.cutoff,
            tasks,
            workspace,
            order.seconds / per_step,
            _LEAST_HALF_WIDTH,
            best,
            stuck,
        )
        leftover = np.concatenate([tasks[:waiting], workspace.boxes[:top]])
        outcome = Explored(leftover, best if found else None, order.cutoff, nodes, work * per_step)
        return self._decide(stuck[:count], order, outcome) if count else outcome

    def _decide(self, stuck: Array, order: NodeBatch, outcome: Explored) -> Explored:
        """Hand the stuck boxes to the search over rows, with the rows that they decide already in or out."""
        m = self.m
        # At w_last = 0 the features alone put q rows in a subspace, and no box there is ever pruned.
        if self.rows is None or (stuck[:, m - 1] <= stuck[:, -1]).any():
            # A box that cannot be pruned may well hold a better fit.
            centre = stuck[0, : m - 1] / stuck[0, m - 1]
            return outcome._replace(floor=0.0, found=centre if outcome.found is None else outcome.found)
        tree = RowTree.of(self.rows, order.beta, pigeonhole=False)
        by_rows = tree.explore(order._replace(tasks=_row_tasks(self.rows, stuck, order.cutoff), seconds=1.0))
        seconds_for_tasks = 3e-4 + (1e-6 + 1e-8 * self.rows.n) * len(stuck)
        # Rows that are surely covered at this cutoff need not be at a lower one, so a find means another look.
        return Explored(
            leftover=outcome.leftover if by_rows.found is None else np.concatenate([outcome.leftover, stuck]),
            found=outcome.found if by_rows.found is None else by_rows.found,
            floor=0.0 if len(by_rows.leftover) else by_rows.floor,
            nodes=outcome.nodes + by_rows.nodes,
            seconds=outcome.seconds + by_rows.seconds + seconds_for_tasks,
        )


def _row_tasks(problem: Problem, boxes: Array, cutoff: float) -> Array:
    """The distinct tasks for the search over rows: a row is in if all of a box covers it, and out if none does."""
    m = problem.p + 1
    z = np.vstack([-problem.xt, problem.y])
    tasks: dict[bytes, Array] = {}
    at_once = 1 + _VALUES_AT_ONCE // problem.n
    for first in range(0, len(boxes), at_once):
        centres, half_widths = np.hsplit(boxes[first : first + at_once], [m])
        distance = np.abs(centres @ z)
        threshold = cutoff * centres[:, -1:]
        radius = (half_widths + 1e-12) @ np.abs(z) + cutoff * half_widths[:, -1:]
        statuses = np.zeros((len(centres), problem.n + 1), np.int8)
        statuses[:, :-1] = (distance + radius < threshold) * np.int8(IN) + (distance - radius > threshold) * np.int8(
            OUT
        )
        tasks |= {task.tobytes(): task for task in statuses}
    return np.array(list(tasks.values()))
