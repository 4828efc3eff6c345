"""Branch and bound over bases of p rows. Fast when q is near p, where nothing is pruned before p rows are in.

Put the rows in a circle. If a fit covers the share q/n of them, then from some row on it covers that share of every
run of rows (the cycle lemma of Dvoretzky and Motzkin, 1947). Each such first row is a case, in which the first p
covered rows come early, and so have few ways to be chosen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.lqs.exact.basis_kernel import Rotation, enumerate_bases, workspace_for
from lqs_scale.estimators.lqs.exact.row_kernel import IN, Groups
from lqs_scale.estimators.lqs.exact.rows import RowTree, interleaved
from lqs_scale.estimators.lqs.exact.tree import Explored, NodeBatch

MOST_ROWS = 1000
"""With more, the cases are too many for this search to beat the others."""
_FIRST_ROW = -2
_HAS_SURVIVED = -1
"""The places of these two numbers in a task."""
_SURVIVORS_AT_ONCE = 256
_SECONDS_PER_TASK = 1e-4
_SECONDS_PER_SURVIVOR = 2e-5
"""For handing it to the simplex method, which starts cold. Dependent rows make survivors of most bases."""
_LEVELS_IN_ONE_BRANCH = 2
"""`branch` searches so many last levels to the end, where one at a time would cost more than all of them."""


@dataclass(frozen=True)
class BasisTree:
    """The search over bases.

    An open node is each row's status, counted from the case's first row; that row; and whether the node has survived
    the tableau's tests, so that it goes on by the simplex method.
    """

    problem: Problem
    quantum: float = 0.02
    shares: Callable[[Array], Array] | None = None
    """For a search that proves nothing: the share of the spare weight that a run may lose, given its share of all."""

    @staticmethod
    def of(problem: Problem, beta: Array) -> "BasisTree":
        """The search over these rows, in an order that spreads those near the fit β evenly."""
        rows = np.argsort(np.abs(problem.residuals(beta)), kind="stable")
        problem = problem._replace(stop=np.zeros(1, np.uint8))
        return BasisTree(problem.take(interleaved(rows, int(math.log2(problem.n))), problem.q))

    def roots(self) -> Array:
        """One task for each first row, with every row open."""
        return self.cases(self.problem.n)

    def cases(self, count: int) -> Array:
        """The first so many of the roots."""
        tasks = np.zeros((count, self.problem.n + 2), np.int16)
        tasks[:, _FIRST_ROW] = np.arange(len(tasks))
        return tasks

    def depths(self, tasks: Array) -> Array:
        """The number of rows that each node includes. A survivor comes after all others."""
        return (tasks[:, :_FIRST_ROW] == IN).sum(axis=1) + self.problem.p * tasks[:, _HAS_SURVIVED]

    def explore(self, order: NodeBatch) -> Explored:
        """Search below the order's tasks for as long as it allows."""
        total = Explored(order.tasks, None, order.cutoff, 0, 0.0)
        while len(total.leftover) and total.seconds <= order.seconds and total.found is None:
            tasks = total.leftover
            case = self._case(tasks[-1, _FIRST_ROW])
            rest = order._replace(seconds=order.seconds - total.seconds)
            if tasks[-1, _HAS_SURVIVED]:
                count = _alike_at_the_end(tasks)
                step = case.by_simplex(rest._replace(tasks=tasks[-count:]))
            else:
                count = 1
                step = case.by_tableaus(tasks[-1], rest)
            total = Explored(
                leftover=np.concatenate([tasks[:-count], step.leftover]),
                found=step.found,
                floor=min(total.floor, step.floor),
                nodes=total.nodes + step.nodes,
                seconds=total.seconds + step.seconds + _SECONDS_PER_TASK,
            )
        return total

    def importance(self, tasks: Array, beta: Array) -> Array:
        """The same for all nodes."""
        return np.ones(len(tasks))

    def branch(self, task: Array, cutoff: float, beta: Array) -> Explored:
        """The nodes just below this one, and the work of reaching them."""
        case = self._case(task[_FIRST_ROW])
        if task[_HAS_SURVIVED]:
            step = case.row_tree().branch(_as_row_tasks(task[None])[0], cutoff, beta)
            return step._replace(leftover=case.as_survivors(step.leftover))
        order = NodeBatch(task[None], cutoff, beta, math.inf)
        if self.depths(order.tasks)[0] >= self.problem.p - _LEVELS_IN_ONE_BRANCH:
            return case.by_tableaus(task, order)
        return case.by_tableaus(task, order, levels=1)

    def _case(self, first_row: int) -> "_Case":
        problem = self.problem
        turned = problem.take((np.arange(problem.n) + first_row) % problem.n, problem.q)
        unit = problem.weight_unit
        spare_in_all = problem.total - math.ceil(problem.q / unit) * unit
        shares = np.append(0, np.cumsum(turned.w)) / problem.total
        if self.shares:
            shares = self.shares(shares)
        # Rounding must not take a unit away from a run that may lose a whole number of them.
        spare = np.floor(shares * spare_in_all / unit * (1 + 1e-14)) * unit
        return _Case(first_row, turned, spare)


def _alike_at_the_end(tasks: Array) -> int:
    """How many of the last tasks are of one case and kind."""
    differs = (tasks[::-1, _FIRST_ROW:] != tasks[-1, _FIRST_ROW:]).any(axis=1)
    return int(np.append(differs, True).argmax())


def _as_row_tasks(tasks: Array) -> Array:
    row_tasks = tasks[:, :_HAS_SURVIVED].astype(np.int8)
    row_tasks[:, -1] = 0
    return row_tasks


@dataclass(frozen=True)
class _Case:
    """The rows from one first row round the circle. `spare[k]` is the weight that the first k of them may lose."""

    first_row: int
    problem: Problem
    spare: Array

    def by_tableaus(self, task: Array, order: NodeBatch, levels: int | None = None) -> Explored:
        """Visit the bases below one task, or go only so many levels down. Survivors come last among the leftovers."""
        problem = self.problem
        survivors = np.zeros((_SURVIVORS_AT_ONCE, len(task)), task.dtype)
        leftover = np.zeros((problem.p + problem.n, len(task)), task.dtype)
        rows = Rotation.of(problem, self.spare)
        nodes, nanoseconds, survived, left = enumerate_bases(
            rows,
            task,
            *workspace_for(problem),
            order.cutoff,
            1e9 * order.seconds,
            levels or problem.p,
            survivors,
            leftover,
        )
        leftover[:, _FIRST_ROW] = self.first_row
        remaining = np.concatenate([leftover[:left], self.as_survivors(survivors[:survived])])
        return Explored(remaining, None, order.cutoff, nodes, 1e-9 * nanoseconds + survived * _SECONDS_PER_SURVIVOR)

    def by_simplex(self, order: NodeBatch) -> Explored:
        """Search below survivors by the search over rows."""
        step = self.row_tree().explore(order._replace(tasks=_as_row_tasks(order.tasks)))
        return step._replace(leftover=self.as_survivors(step.leftover))

    def row_tree(self) -> RowTree:
        """The search over rows, with a group for each run whose limit follows from no other's."""
        spare = self.spare
        lengths = np.arange(1, self.problem.n)
        binds = (spare[lengths] < spare[lengths + 1]) & (spare[lengths] < spare[lengths - 1] + self.problem.w[:-1])
        stops = np.append(self.problem.n, lengths[binds][::-1])
        return RowTree(self.problem, [Groups(np.zeros_like(stops), stops, spare[stops])], discard=True)

    def as_survivors(self, statuses: Array) -> Array:
        """Tasks of this case that go on by the simplex method."""
        n = self.problem.n
        tasks = np.ones((len(statuses), n + 2), np.int16)
        tasks[:, :n] = statuses[:, :n]
        tasks[:, _FIRST_ROW] = self.first_row
        return tasks
