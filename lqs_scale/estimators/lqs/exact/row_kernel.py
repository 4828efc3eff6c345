"""Depth-first search over rows for a fit that covers weight q with residuals below a cutoff.

A node includes some rows and excludes others. Its Chebyshev fit of the included rows leaves
certain open rows uncovered; one of those must be included, or too much weight is lost. The k-th
child includes the k-th of them and excludes the ones before. docs/exact.md has the argument.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.kernels import chebyshev
from lqs_scale.kernels.constraints import most_violated
from lqs_scale.kernels.dense import Scratch, assign, measure
from lqs_scale.kernels.jit import inlined, kernel, signed, unsigned, vectorised

OPEN = 0
IN = 1
OUT = 2


class Groups(NamedTuple):
    """Nested ranges of rows, widest first: rows start[k] to stop[k] may lose at most spare[k] weight."""

    start: Array
    stop: Array
    spare: Array


class Stack(NamedTuple):
    """The nodes on the current path. `states` holds each one's Chebyshev fit."""

    states: Array
    choices: Array
    """Per depth: the rows to branch on, in order."""
    counts: Array
    tried: Array
    spare: Array
    """Per depth: what each group may still lose."""
    included: Array
    excluded: Array
    undo: Array
    """The rows excluded at depth k are excluded[undo[k] : undo[k + 1]]."""
    scores: Array
    g: Array
    rates: Array
    caps: Array


def stack_for(n: int, p: int, groups: int) -> Stack:
    """Working memory for one thread's search."""
    depth = min(n + 2, 40 + 6 * p)
    counts, tried, undo = np.zeros((3, depth + 1), np.int64)
    included, excluded = np.zeros((2, n + 1), np.int64)
    g, rates, caps = np.zeros((3, p + 1))
    return Stack(
        states=np.empty((depth, p + 3, p + 1)),
        choices=np.empty((depth, n), np.int32),
        counts=counts,
        tried=tried,
        spare=np.empty((depth, groups)),
        included=included,
        excluded=excluded,
        undo=undo,
        scores=np.empty(n),
        g=g,
        rates=rates,
        caps=caps,
    )


@vectorised
def _most_shrinkage(state: Array, xt: Array, i: int, sign: float, cutoff: float, rates: Array, caps: Array) -> float:
    """How far row i's residual can shrink while the rows of the LP's basis stay within the cutoff.

    The slacks s of the basis satisfy λᵀs = cutoff − t and 0 ≤ s ≤ caps, and the residual plus t
    gains ratesᵀs. That is a fractional knapsack, so each trial price μ of its one row is a bound.
    """
    p = len(xt)
    row = unsigned(i)
    for k in range(p + 1):
        rate = 0.0
        for j in range(p):
            rate += xt[j, row] * state[k, j]
        rates[k] = sign * rate + state[k, p]
    room = cutoff - state[p + 1, p]
    least = np.inf
    for k in range(p + 1):
        if state[k, p] > 1e-6:
            price = rates[k] / state[k, p]
            bound = price * room
            for m in range(p + 1):
                bound += caps[m] * max(rates[m] - price * state[m, p], 0.0)
            least = min(least, bound)
    return least + 1e-9 * abs(least) - room


@kernel
def _exclude(i: int, depth: int, weight: float, status: Array, groups: Groups, stack: Stack) -> bool:
    """False if that is more than some group can spare."""
    status[i] = OUT
    stack.excluded[stack.undo[depth + 1]] = i
    stack.undo[depth + 1] += 1
    affordable = True
    for k in range(len(groups.start)):
        if groups.start[k] <= i < groups.stop[k]:
            stack.spare[depth, k] -= weight
            affordable &= stack.spare[depth, k] >= 0
    return affordable


@inlined
def _expand(
    problem: Problem, groups: Groups, status: Array, stack: Stack, depth: int, cutoff: float, discard: bool
) -> tuple[bool, int]:
    """List the node's children. Returns whether its fit already covers enough, and the rows looked at."""
    xt = problem.xt
    y = problem.y
    w = problem.w
    p = len(xt)
    state = stack.states[depth]
    choices = stack.choices[depth]
    scores = stack.scores
    stack.counts[depth] = stack.tried[depth] = 0
    # Find the innermost group in which the fit leaves more uncovered than the group can spare.
    count = 0
    uncovered = 0.0
    group = len(groups.start) - 1
    low = high = groups.start[group]
    while True:
        for first, last in ((groups.start[group], low), (high, groups.stop[group])):
            for i in range(unsigned(first), unsigned(last)):
                r = y[i]
                for j in range(p):
                    r -= xt[j, i] * state[p + 1, j]
                missed = (status[i] == OPEN) & (abs(r) >= cutoff)
                choices[count] = i
                scores[count] = r
                uncovered += w[i] * missed
                count += missed
        low = groups.start[group]
        high = groups.stop[group]
        if uncovered > stack.spare[depth, group]:
            break
        if group == 0:
            return True, high - low
        group -= 1
    for k in range(p + 1):
        discard &= state[p + 2, k] != chebyshev.FREE
        stack.caps[k] = 2 * cutoff if state[p + 2, k] == chebyshev.ROW else 1e100
    kept = 0
    work = high - low
    for k in range(count):
        i = signed(choices[k])
        r = scores[k]
        score = abs(r) - cutoff
        if discard:
            work += 2 * p
            shrinkage = _most_shrinkage(state, xt, i, 1.0 if r > 0 else -1.0, cutoff, stack.rates, stack.caps)
            if score > shrinkage + 1e-9 * cutoff:
                if not _exclude(i, depth, w[i], status, groups, stack):
                    return False, work
                continue
            score /= max(shrinkage, 1e-300)
        choices[kept] = i
        scores[kept] = score
        kept += 1
    # Hardest rows first, and only as many as the group can afford to exclude.
    spare = stack.spare[depth, group]
    for k in range(kept):
        best = k
        for m in range(k + 1, kept):
            best = m if scores[m] > scores[best] else best
        choices[k], choices[best] = choices[best], choices[k]
        scores[best] = scores[k]
        stack.counts[depth] += 1
        spare -= w[choices[k]]
        if spare < 0:
            break
    return False, work


@kernel
def explore(
    problem: Problem,
    groups: Groups,
    status: Array,
    stack: Stack,
    s: Scratch,
    cutoff: float,
    share: float,
    discard: bool,
    budget: float,
    best: Array,
    leftover: Array,
) -> tuple[float, float, int, float, int]:
    """Search below the node `status` until done or out of budget, and put what remains in `leftover`.

    A fit that beats the cutoff is written to `best`, and the cutoff becomes `share` of its objective.
    Returns the cutoff, the least t of any node that rounding left unresolved, nodes, work and leftovers.
    """
    xt = problem.xt
    y = problem.y
    w = problem.w
    p, n = xt.shape
    depth = signed(0)
    base = 0
    floor = np.inf
    nodes = 0
    work = 2.0 * n + 30 * p
    assign(stack.spare[0], groups.spare)
    stack.undo[0] = stack.undo[1] = 0
    for i in range(n):
        if status[i] == IN:
            stack.included[base] = i
            base += 1
        elif status[i] == OUT and not _exclude(i, depth, w[i], status, groups, stack):
            return cutoff, floor, nodes, work, 0
    chebyshev.reset(stack.states[0], best)
    while True:
        nodes += 1
        state = stack.states[depth]
        rows = stack.included[: base + depth]
        work += 8 * p + 2 * len(rows)
        stack.counts[depth] = stack.tried[depth] = 0
        outcome = chebyshev.solve(state, xt, y, rows, problem.constraints, cutoff, stack.g, stack.rates, problem.stop)
        if outcome != chebyshev.CUT_OFF:
            while state[p + 1, p] < cutoff:
                covers, looked_at = _expand(problem, groups, status, stack, depth, cutoff, discard)
                work += looked_at
                if not covers:
                    break
                value = measure(xt, y, w, problem.q, state[p + 1, :p], s)
                if value * share < cutoff and most_violated(problem.constraints, state[p + 1], s.step) == 0:
                    cutoff = value * share
                    assign(best, state[p + 1, :p])
                else:
                    floor = min(floor, state[p + 1, p])
                    break
        # Back up to the deepest node that has a child left.
        while stack.tried[depth] == stack.counts[depth] or stack.states[depth, p + 1, p] >= cutoff:
            if depth == 0:
                return cutoff, floor, nodes, work, 0
            for k in range(stack.undo[depth], stack.undo[depth + 1]):
                status[stack.excluded[k]] = OPEN
            depth -= 1
            i = stack.included[base + depth]
            if not _exclude(i, depth, w[i], status, groups, stack):
                stack.tried[depth] = stack.counts[depth]
        i = signed(stack.choices[depth, stack.tried[depth]])
        stack.tried[depth] += 1
        status[i] = IN
        stack.included[base + depth] = i
        depth += 1
        stack.undo[depth + 1] = stack.undo[depth]
        if work > budget or depth == len(stack.states) - 1:
            return cutoff, floor, nodes, work, _unwind(status, stack, base, depth, leftover)
        for k in range(p + 3):
            for j in range(p + 1):
                stack.states[depth, k, j] = stack.states[depth - 1, k, j]
        assign(stack.spare[depth], stack.spare[depth - 1])


@inlined
def _unwind(status: Array, stack: Stack, base: int, depth: int, leftover: Array) -> int:
    """Write the unvisited node at `depth`, then the remaining siblings of each ancestor, as tasks."""
    assign(leftover[0], status)
    count = 1
    while depth > 0:
        for k in range(stack.undo[depth], stack.undo[depth + 1]):
            status[stack.excluded[k]] = OPEN
        depth -= 1
        i = stack.included[base + depth]
        status[i] = OUT
        stack.excluded[stack.undo[depth + 1]] = i
        stack.undo[depth + 1] += 1
        if stack.tried[depth] < stack.counts[depth]:
            assign(leftover[count], status)
            count += 1
    return count
