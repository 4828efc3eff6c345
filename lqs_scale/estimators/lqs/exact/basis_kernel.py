"""The first p levels of the search over rows, by Gauss–Jordan pivots and with no linear program.

Call p independent rows a *basis*. Write another row as xⱼ = Σₖ cⱼₖ·xₖ over the basis, and let rⱼ be its residual from
the plane through the basis. A fit that covers the basis at level t covers row j only if

    |rⱼ| ≤ t·(1 + ‖cⱼ‖₁),

and covers rows j and m together only if, for every λ,

    |rₘ − λ·rⱼ| ≤ t·(1 + |λ| + ‖cₘ − λ·cⱼ‖₁).

A tableau holds c and r for the later rows, and takes one pivot for each row that is included. A basis survives if the
rows that fail these tests can be spared.

Rounding cannot make a row fail. The pivots multiply the data by a matrix, and `sizes[k]` bounds the 1-norm of its
column k by the same steps on absolute values. So entry k of row j is off by at most γ·‖xⱼ‖∞·sizes[k], where γ is 3p
units of rounding (Higham, Accuracy and Stability of Numerical Algorithms, 2002, chapter 3). The tests are widened by
that much, and rows that are too nearly dependent for this survive untested.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.lqs.exact.row_kernel import IN, OPEN, OUT
from lqs_scale.kernels.jit import inlined, signed, unsigned, vectorised

_ROUNDING_PER_PIVOT = 1e-15
"""Nine units of rounding: three for the pivot, and the rest for the tests' own arithmetic."""
_LARGEST_ERROR = 1e-3
"""Included rows whose own coefficients may be off by more count as dependent."""
_LANES = 8
"""Loops over candidates run to a multiple of this, so that they have no scalar remainder."""


class Rotation(NamedTuple):
    """The rows in one order, in which each run from the first row may lose only so much."""

    w: Array
    q: float
    weight_before: Array
    spare: Array
    """For k from 0 to n: the weight of the first k rows, and how much of it may be excluded."""
    x_norms: Array
    y_errors: Array
    """Per row: ‖x‖∞ and γ·|y|."""

    @staticmethod
    def of(problem: Problem, spare: Array) -> "Rotation":
        """The problem's rows in their present order."""
        weight_before = np.append(0, np.cumsum(problem.w))
        y_errors = _ROUNDING_PER_PIVOT * problem.p * np.abs(problem.y)
        return Rotation(problem.w, problem.q, weight_before, spare, np.abs(problem.xt).max(axis=0), y_errors)


class Tableaus(NamedTuple):
    """The state after each number of included rows, from 0 to p."""

    entries: Array
    """Per depth: p columns of coefficients and one of residuals, each over all rows."""
    sizes: Array
    chosen: Array
    """Per depth: the row that is included there."""
    following: Array
    """Per depth: the row to include next. Those before it are decided."""
    lost: Array
    """Per depth: the weight of the excluded rows."""
    failed: Array
    """Per row: whether no fit that covers the present basis can cover it."""


class Candidates(NamedTuple):
    """The later rows that pass the test of single rows, side by side."""

    rows: Array
    entries: Array
    levels: Array
    """The cutoff, widened by each row's rounding."""
    multipliers: Array
    norms: Array
    excess: Array


def workspace_for(problem: Problem) -> tuple[Tableaus, Candidates]:
    """Working memory for one thread, with the problem's rows at depth 0."""
    p, n = problem.xt.shape
    entries = np.zeros((p + 1, p + 1, n))
    entries[0, :p] = problem.xt
    entries[0, p] = problem.y
    sizes = np.zeros((p + 1, p + 1))
    sizes[0, :p] = 1.0
    chosen, following = np.zeros((2, p + 1), np.int64)
    tableaus = Tableaus(entries, sizes, chosen, following, np.zeros(p + 1), np.zeros(n, bool))
    padded = n + _LANES
    return tableaus, Candidates(np.zeros(n, np.int64), np.zeros((p + 1, padded)), *np.zeros((4, padded)))


@inlined
def _pivot_column(entries: Array, depth: int, i: int) -> int:
    """The free column in which row i is largest."""
    column = depth
    for k in range(depth + 1, len(entries) - 1):
        if abs(entries[depth, k, i]) > abs(entries[depth, column, i]):
            column = k
    return column


@inlined
def _grow_sizes(entries: Array, sizes: Array, depth: int, i: int, column: int) -> float:
    """Set the sizes after the pivot, and return their sum over the columns of coefficients."""
    p = len(entries) - 1
    own = sizes[depth, column] / abs(entries[depth, column, i])
    total = 0.0
    for k in range(p + 1):
        source = depth if k == column else k
        size = own if k == depth else sizes[depth, source] + abs(entries[depth, source, i]) * own
        sizes[depth + 1, k] = size
        total += size if k < p else 0.0
    return total


@inlined
def _pivot(entries: Array, depth: int, i: int, column: int) -> None:
    """Fill the next depth's tableau for the rows after i. The pivot's column changes places with column `depth`."""
    old = unsigned(depth)
    new = unsigned(depth + 1)
    first = unsigned(i + 1)
    n = unsigned(entries.shape[2])
    inverse = 1.0 / entries[depth, column, i]
    for j in range(first, n):
        entries[new, old, j] = entries[old, unsigned(column), j] * inverse
    for k in range(len(entries)):
        if k != depth:
            source = unsigned(depth if k == column else k)
            factor = entries[old, source, i]
            for j in range(first, n):
                entries[new, unsigned(k), j] = entries[old, source, j] - factor * entries[new, old, j]


@inlined
def _write_node(task: Array, chosen: Array, depth: int, decided: int, n: int) -> None:
    """The node that includes `chosen[:depth]`, and excludes the others among the first `decided` rows."""
    for j in range(n):
        task[j] = OUT if j < decided else OPEN
    for k in range(depth):
        task[chosen[k]] = IN


@inlined
def _pair_excess(c: Candidates, one: int, count: int, basis_level: float) -> None:
    """Set by how much each candidate fails the test of pairs with this one, at the best λ that zeroes a coefficient."""
    entries = c.entries
    levels = c.levels
    multipliers = c.multipliers
    norms = c.norms
    excess = c.excess
    p = unsigned(len(entries) - 1)
    padded = unsigned((count + _LANES - 1) // _LANES * _LANES)
    mean_size = 0.0
    for k in range(p):
        mean_size += abs(entries[k, one]) / p
    for m in range(padded):
        excess[m] = 0.0
    for zeroed in range(p):
        # The best λ is a median that is weighted by these sizes, so it seldom zeroes a small coefficient.
        if not abs(entries[zeroed, one]) > mean_size:
            continue
        inverse = 1.0 / entries[zeroed, one]
        for m in range(padded):
            multipliers[m] = entries[zeroed, m] * inverse
            norms[m] = 0.0
        for k in range(p):
            own = entries[k, one]
            for m in range(padded):
                norms[m] += abs(entries[k, m] - multipliers[m] * own)
        residual = entries[p, one]
        level = levels[one]
        for m in range(padded):
            reach = levels[m] + abs(multipliers[m]) * level + norms[m] * basis_level
            beyond = abs(entries[p, m] - multipliers[m] * residual) - reach
            excess[m] = beyond if beyond > excess[m] else excess[m]


@vectorised
def _test_pairs(
    rows: Rotation, failed: Array, c: Candidates, count: int, first: int, lost: float, basis_level: float
) -> tuple[bool, int]:
    """Fail each candidate that clashes with more rows than can be spared.

    `lost` is the weight excluded before the row `first`. Returns whether the basis survives, and the candidates tried.
    """
    for one in range(count):
        _pair_excess(c, one, count, basis_level)
        lost_with_it = lost_without_it = lost
        can_include = can_exclude = True
        m = 0
        for j in range(unsigned(first), unsigned(len(rows.w))):
            is_candidate = c.rows[unsigned(m)] == signed(j) and m < count
            clashes = is_candidate & (c.excess[unsigned(m)] > 0)
            lost_with_it += rows.w[j] * (failed[j] | clashes)
            lost_without_it += rows.w[j] * (failed[j] | (is_candidate & (m == one)))
            can_include &= lost_with_it <= rows.spare[j + unsigned(1)]
            can_exclude &= lost_without_it <= rows.spare[j + unsigned(1)]
            m += is_candidate
        if not (can_include or can_exclude):
            return False, one + 1
        failed[c.rows[one]] = not can_include
    return True, count


@inlined
def _include(t: Tableaus, depth: int, i: int, column: int, lost: float) -> None:
    """Go one level down, with row i included and this much weight lost before it."""
    _pivot(t.entries, depth, i, column)
    t.following[depth + 1] = i + 1
    t.lost[depth + 1] = lost


@inlined
def _pick_up(t: Tableaus, w: Array, status: Array) -> int:
    """Repeat the pivots of a node's included rows. Returns their number."""
    depth = signed(0)
    t.lost[0] = 0.0
    t.following[0] = 0
    for i in range(len(w)):
        if status[i] == OUT:
            t.lost[depth] += w[i]
            t.following[depth] = i + 1
        elif status[i] == IN:
            t.chosen[depth] = i
            column = _pivot_column(t.entries, depth, i)
            _grow_sizes(t.entries, t.sizes, depth, i, column)
            _include(t, depth, i, column, t.lost[depth])
            depth += 1
    return depth


@inlined
def _test_rows(
    rows: Rotation, t: Tableaus, c: Candidates, lost: float, cutoff: float, basis_level: float, error: float
) -> tuple[int, int]:
    """Test each row after the basis, and list those that pass. The last pivot is made row by row, and not kept.

    `error` is what rounding may add to a row's test, per unit of its ‖x‖∞. Returns the number of candidates, or −1 once
    the failed rows cannot be spared, and the number of rows tested.
    """
    entries = t.entries
    p = unsigned(len(entries) - 1)
    last = p - unsigned(1)
    i = unsigned(t.chosen[last])
    inverse = 1.0 / entries[last, last, i]
    count = 0
    for j in range(i + unsigned(1), unsigned(len(rows.w))):
        factor = entries[last, last, j] * inverse
        norm = abs(factor)
        for k in range(last):
            norm += abs(entries[last, k, j] - factor * entries[last, k, i])
        residual = entries[last, p, j] - factor * entries[last, p, i]
        level = cutoff + error * rows.x_norms[j] + rows.y_errors[j]
        failed = abs(residual) > level + norm * basis_level
        t.failed[j] = failed
        c.rows[unsigned(count)] = j
        c.levels[unsigned(count)] = level
        count += not failed
        lost += failed * rows.w[j]
        if lost > rows.spare[j + unsigned(1)]:
            return -1, signed(j - i)
    return count, len(rows.w) - signed(i)


@inlined
def _gather(t: Tableaus, c: Candidates, count: int) -> None:
    """Make the last pivot for the candidates."""
    entries = t.entries
    last = unsigned(len(entries) - 2)
    i = unsigned(t.chosen[last])
    inverse = 1.0 / entries[last, last, i]
    for m in range(unsigned(count)):
        j = unsigned(c.rows[m])
        factor = entries[last, last, j] * inverse
        for k in range(unsigned(len(entries))):
            c.entries[k, m] = entries[last, k, j] - factor * entries[last, k, i]
        c.entries[last, m] = factor


@vectorised
def enumerate_bases(
    rows: Rotation,
    status: Array,
    t: Tableaus,
    c: Candidates,
    cutoff: float,
    budget: float,
    levels: int,
    survivors: Array,
    leftover: Array,
) -> tuple[int, float, int, int]:
    """Visit the bases at most `levels` below the node `status`, until done, out of budget or `survivors` is full.

    The node decides the first rows and no others, and includes fewer than p. So do the nodes that remain, which go to
    `leftover`. Returns the nodes visited, the estimated nanoseconds, and the numbers of survivors and of leftovers.
    """
    n = len(rows.w)
    p = len(t.entries) - 1
    gamma = _ROUNDING_PER_PIVOT * p
    largest_x = rows.x_norms.max()
    largest_y_error = rows.y_errors.max()
    base = depth = _pick_up(t, rows.w, status)
    nodes = count = left = 0
    work = 0.0
    while depth >= base:
        i = t.following[depth]
        lost = t.lost[depth]
        if i == n or lost > rows.spare[i]:
            depth -= 1
            continue
        if work > budget or count == len(survivors):
            break
        nodes += 1
        work += 20 + 2 * p
        t.chosen[depth] = i
        t.following[depth] = i + 1
        t.lost[depth] += rows.w[i]
        column = _pivot_column(t.entries, depth, i)
        size = _grow_sizes(t.entries, t.sizes, depth, i, column)
        basis_error = gamma * largest_x * size
        # Heavy rows may cover enough before there are p of them.
        covers_enough = rows.weight_before[i + 1] - lost >= rows.q
        if covers_enough or not basis_error < _LARGEST_ERROR:
            _write_node(survivors[count], t.chosen, depth + 1, i + 1, n)
            count += 1
        elif depth + 1 == base + levels < p:
            _write_node(leftover[left], t.chosen, depth + 1, i + 1, n)
            left += 1
        elif depth + 1 < p:
            _include(t, depth, i, column, lost)
            depth += 1
            work += 0.3 * p * (n - i)
        else:
            basis_level = (cutoff + largest_y_error + gamma * largest_x * t.sizes[p, p]) / (1 - basis_error)
            error = gamma * (t.sizes[p, p] + size * basis_level)
            passed, tested = _test_rows(rows, t, c, lost, cutoff, basis_level, error)
            work += (2 + 0.4 * p) * tested
            if passed < 0:
                continue
            _gather(t, c, passed)
            survives, probes = _test_pairs(rows, t.failed, c, passed, i + 1, lost, basis_level)
            work += probes * (100 + 4 * n + 0.15 * p * p * (passed + _LANES))
            if survives:
                _write_node(survivors[count], t.chosen, p, i + 1, n)
                for j in range(i + 1, n):
                    survivors[count, j] = OUT if t.failed[j] else OPEN
                count += 1
    for level in range(base, depth + 1):
        _write_node(leftover[left], t.chosen, level, t.following[level], n)
        left += 1
    return nodes, work, count, left
