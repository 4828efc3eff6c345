"""Branch and bound over hyperplanes. Fast when there are few coefficients, at any n."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Problem, Side
from lqs_scale.estimators.lqs.exact.box_kernel import Items, arena_for, explore
from lqs_scale.estimators.lqs.exact.nesting import nest
from lqs_scale.estimators.lqs.exact.row_kernel import IN, OUT
from lqs_scale.estimators.lqs.exact.rows import RowTree
from lqs_scale.estimators.lqs.exact.tree import Explored, Order

_SMALLEST = 2.0**-14
"""Boxes are not split below this half-width, where float32 rounding starts to rival it."""
_STUCK_PER_CALL = 64
"""Boxes too small to split that are gathered before the search over rows takes them."""
_CELLS_AT_ONCE = 2**15
"""Stuck boxes times rows, so that the temporary arrays stay in the cache."""
_INTERCEPT_REACH, _SLOPE_REACH = 16, 4
"""Any sides would do. These put most hyperplanes that are hard to rule out on the top face, which is the cheapest."""


@dataclass(frozen=True)
class BoxTree:
    """Works in a basis where the incumbent is near 0 and its objective near 1."""

    items: Items
    q: float
    side: Side
    rows: Problem | None = None
    """If given, boxes that are too small to split are decided by the search over rows."""

    @staticmethod
    def of(problem: Problem, clusters: bool = True) -> "BoxTree":
        items = nest(problem.w, np.vstack([-problem.xt, problem.y]), None, clusters)
        return BoxTree(items, problem.q, problem.side, problem)

    @property
    def m(self) -> int:
        return self.side.a.shape[1] + 1

    @property
    def quantum(self) -> float:
        return float(np.clip(1e-7 * np.diff(self.items.levels)[-1], 0.02, 0.15))

    def roots(self) -> Array:
        """The faces of the upper half of a box round 0; w and −w are the same hyperplane."""
        m = self.m
        faces = np.tile(np.concatenate([np.zeros(m - 1), [0.5], np.ones(m - 1), [0.5]]), (2 * m - 1, 1))
        for k, face in enumerate(faces):
            face[k // 2], face[m + k // 2] = (-1) ** k, 0
        return faces * np.tile([_INTERCEPT_REACH, *[_SLOPE_REACH] * (m - 2), 1], 2)

    def explore(self, order: Order) -> Explored:
        m = self.m
        arena, best, stuck = arena_for(self.items, m), np.empty(m - 1), np.empty((_STUCK_PER_CALL, 2 * m))
        per_step, tasks = 1.2e-10 * (m + 2), np.array(order.tasks)
        waiting, top, count, found, nodes, work = explore(
            self.items, self.q, self.side, order.cutoff, tasks, arena, order.seconds / per_step, _SMALLEST, best, stuck
        )
        leftover = np.concatenate([tasks[:waiting], arena.boxes[:top]])
        outcome = Explored(leftover, best if found else None, order.cutoff, nodes, work * per_step)
        return self._decide(stuck[:count], order, outcome) if count else outcome

    def _decide(self, stuck: Array, order: Order, outcome: Explored) -> Explored:
        """Hand the stuck boxes to the search over rows, with the rows that they decide already in or out."""
        m = self.m
        # At w_last = 0 the features alone put q rows in a subspace, and no box there is ever pruned.
        if self.rows is None or (stuck[:, m - 1] <= stuck[:, -1]).any():
            # A box that cannot be pruned may well hold a better fit.
            centre = stuck[0, : m - 1] / stuck[0, m - 1]
            return outcome._replace(floor=0.0, found=centre if outcome.found is None else outcome.found)
        z = np.vstack([-self.rows.xt, self.rows.y])
        tasks: dict[bytes, Array] = {}
        for first in range(0, len(stuck), step := 1 + _CELLS_AT_ONCE // self.rows.n):
            boxes = stuck[first : first + step]
            distance, level = np.abs(boxes[:, :m] @ z), order.cutoff * boxes[:, m - 1, None]
            blur = (boxes[:, m:] + 1e-12) @ np.abs(z) + order.cutoff * boxes[:, -1:]
            some = np.zeros((len(boxes), self.rows.n + 1), np.int8)
            some[:, :-1] = (distance + blur < level) * np.int8(IN) + (distance - blur > level) * np.int8(OUT)
            tasks |= {task.tobytes(): task for task in some}
        tree = RowTree.of(self.rows, order.beta, pigeonhole=False)
        rows = tree.explore(order._replace(tasks=np.array(list(tasks.values())), seconds=1.0))
        # Rows that are surely covered at this cutoff need not be at a lower one, so a find means another look.
        return Explored(
            outcome.leftover if rows.found is None else np.concatenate([outcome.leftover, stuck]),
            outcome.found if rows.found is None else rows.found,
            0.0 if len(rows.leftover) else rows.floor,
            outcome.nodes + rows.nodes,
            outcome.seconds + rows.seconds + 3e-4 + (1e-6 + 1e-8 * self.rows.n) * len(stuck),
        )
