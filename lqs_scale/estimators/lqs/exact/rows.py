"""Branch and bound over rows. Fast when there are few rows or few may be left out, at any p."""

import math
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.lqs.exact.row_kernel import IN, OUT, Groups, explore, stack_for
from lqs_scale.estimators.lqs.exact.tree import Explored, NodeBatch
from lqs_scale.kernels.dense import scratch_for

TOLERANCE = 1e-8
"""A fit must beat the incumbent by this share of it to count as better."""
_MAX_HALVINGS = 7
"""A task stores its case in one signed byte, which holds 2⁷ of them."""


@dataclass(frozen=True)
class RowTree:
    """The search over rows. An open node is each row's status, followed by the number of its pigeonhole case."""

    problem: Problem
    cases: list[Groups]
    discard: bool
    quantum: float = 0.02

    @staticmethod
    def of(problem: Problem, beta: Array, pigeonhole: bool = True, discard: bool = True) -> "RowTree":
        """The search over these rows, near the fit β. With both additions off it is the plain search."""
        # A proof stops between its rounds, and never within an LP.
        problem = problem._replace(stop=np.zeros(1, np.uint8))
        unit = problem.weight_unit
        q = math.ceil(problem.q / unit) * unit
        if not pigeonhole:
            return RowTree(problem, [_groups([(0, problem.n, problem.total - q)])], discard)
        # Halving pays until the innermost group need hold only about 0.6 p of the covered rows.
        covered = q * problem.n / problem.total
        depth = min(_MAX_HALVINGS, max(0, math.floor(math.log2(covered / max(2, 0.6 * problem.p)))))
        rows = np.argsort(np.abs(problem.residuals(beta)), kind="stable")
        problem = problem.take(interleaved(rows, depth), problem.q)
        weights = np.append(0, np.cumsum(problem.w))
        return RowTree(problem, [_groups(c) for c in _cases(weights, 0, problem.n, q, unit, depth)], discard)

    def roots(self) -> Array:
        """One task for each pigeonhole case, with every row open."""
        tasks = np.zeros((len(self.cases), self.problem.n + 1), np.int8)
        tasks[:, -1] = np.arange(len(tasks))
        return tasks

    def explore(self, order: NodeBatch) -> Explored:
        """Search below the order's tasks for as long as it allows."""
        problem = self.problem
        n = problem.n
        p = problem.p
        stack = stack_for(n, p, max(len(case.start) for case in self.cases))
        scratch = scratch_for(problem.xt)
        leftover = np.empty((len(stack.states), n + 1), np.int8)
        per_step = _seconds_per_step(p)
        cutoff = order.cutoff
        best = np.array(order.beta)
        tasks = np.array(order.tasks)
        floor = np.inf
        nodes = 0
        seconds = 0.0
        waiting = len(tasks)
        count = 0
        while waiting and not count and seconds <= order.seconds:
            waiting -= 1
            task = tasks[waiting]
            budget = (order.seconds - seconds) / per_step
            groups = self.cases[task[-1]]
            cutoff, least, visited, work, count = explore(
                problem, groups, task, stack, scratch, cutoff, 1 - TOLERANCE, self.discard, budget, best, leftover
            )
            floor = min(floor, least)
            nodes += visited
            seconds = seconds + work * per_step + 5e-6
        remaining = np.concatenate([tasks[:waiting], leftover[:count][::-1]])
        return Explored(remaining, best if cutoff < order.cutoff else None, min(floor, cutoff), nodes, seconds)

    def depths(self, tasks: Array) -> Array:
        """The number of rows that each node includes."""
        return (tasks[:, :-1] == IN).sum(axis=1)

    def importance(self, tasks: Array, beta: Array) -> Array:
        """The same for all nodes."""
        return np.ones(len(tasks))

    def branch(self, task: Array, cutoff: float, beta: Array) -> Explored:
        """The nodes just below this one, and the work of reaching them."""
        problem = self.problem
        groups = self.cases[task[-1]]
        stack = stack_for(problem.n, problem.p, len(groups.start))
        leftover = np.empty((2, len(task)), np.int8)
        memory = np.array(task), stack, scratch_for(problem.xt)
        *_, nodes, work, count = explore(
            problem, groups, *memory, cutoff, 1 - TOLERANCE, self.discard, 0.0, np.array(beta), leftover
        )
        # With no budget the kernel stops at the first child. The k-th includes the k-th choice in place of the first.
        choices = stack.choices[0, : stack.counts[0] if count else 0]
        children = np.tile(leftover[0], (len(choices), 1))
        for k, row in enumerate(choices):
            children[k, row] = IN
            children[k + 1 :, row] = OUT
        return Explored(children, None, cutoff, nodes, work * _seconds_per_step(problem.p))


def _seconds_per_step(p: int) -> float:
    return 1e-9 * (2 + 0.5 * p)


def interleaved(rows: Array, depth: int) -> Array:
    """Deal the rows into halves, quarters and so on, so that each part looks like the whole."""
    if depth == 0:
        return rows
    return np.concatenate([interleaved(rows[1::2], depth - 1), interleaved(rows[::2], depth - 1)])


def _cases(
    weights: Array, start: int, stop: int, need: float, unit: float, depth: int
) -> list[list[tuple[int, int, float]]]:
    """If these rows hold `need` of the covered weight, one of their halves holds its share of that."""
    total = weights[stop] - weights[start]
    if need > total:
        return []
    here = (start, stop, total - need)
    if depth == 0 or stop - start < 2:
        return [[here]]
    middle = (start + stop) // 2
    left = round((need + unit) * (weights[middle] - weights[start]) / total / unit) * unit
    halves = (start, middle, left), (middle, stop, need - left + unit)
    return [[here, *rest] for half in halves for rest in _cases(weights, *half, unit, depth - 1)]


def _groups(chain: list[tuple[int, int, float]]) -> Groups:
    start, stop, spare = zip(*chain, strict=True)
    return Groups(np.array(start), np.array(stop), np.array(spare, np.float64))
