"""Depth-first search over boxes of hyperplanes. docs/bounds.md has the argument.

A hyperplane w covers z = (−x, y) at level t when |w·z| ≤ t·w_last; its coefficients are w / w_last.
A box of hyperplanes is its centre followed by its half-widths. The items are rows or clusters, in
float32, one per column of a table: the weight, the centre z and, for clusters, the half-extents.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Side
from lqs_scale.kernels.dense import assign
from lqs_scale.kernels.jit import kernel, signed, unsigned, vectorised
from lqs_scale.kernels.side import most_violated

_TILE = 512
"""Items handled at a time, so that they stay in the first-level cache."""
_SAMPLE = 48
"""Items looked at to steer a split, which affects only the speed."""
_COMPACT_BELOW = 0.55
"""The undecided items are copied together once at most this share is left, which bounds the memory."""
_SHALLOW = 0.05
"""A box that needs to lose less than this share of its undecided weight is pruned too soon to repay a copy."""
_OPEN_ABOVE = 0.4
"""Clusters are opened once their extent blurs this much of what the box's own width does."""


class Items(NamedTuple):
    """Levels of nested clusters, coarsest first. Level k is columns levels[k] to levels[k + 1]."""

    table: Array
    levels: Array
    children: Array
    """Column i opens into columns children[i] to children[i + 1]."""
    ends_in_rows: bool


class Arena(NamedTuple):
    """The undecided items of the nodes on the current path, and the nodes still to visit."""

    table: Array
    origin: Array
    undecided: Array
    picks: Array
    value: Array
    blur: Array
    boxes: Array
    lists: Array
    """Per waiting node: where its items start and stop, and their level."""
    sure: Array
    reach: Array
    """Per waiting node: how much each coordinate's width matters to its items, and their extents last."""
    beta: Array
    normal: Array


def arena_for(items: Items, m: int) -> Arena:
    sizes = np.diff(items.levels)
    room, depth = int(sizes.sum() / (1 - _COMPACT_BELOW)) + 64, 32 * m
    value, blur = np.empty((2, _TILE), np.float32)
    return Arena(
        table=np.empty((len(items.table), room), np.float32),
        origin=np.empty(room, np.int32),
        undecided=np.empty(sizes.max(), np.bool_),
        picks=np.empty(sizes.max() + 1, np.uint32),
        value=value,
        blur=blur,
        boxes=np.empty((depth, 2 * m)),
        lists=np.empty((depth, 3), np.int64),
        sure=np.empty(depth),
        reach=np.empty((depth, 2 * m)),
        beta=np.empty(m - 1),
        normal=np.empty(m - 1),
    )


@vectorised
def _classify(a: Arena, start: int, stop: int, box: Array, t: float, blurred: bool) -> tuple[float, float, float, int]:
    """The weight that the whole box covers, that part of it may, that its centre does; the undecided items."""
    m = len(box) // 2
    rounding = (m + 6) * 1.2e-7
    inner = np.float32(t * (box[m - 1] - box[2 * m - 1]) * (1 - rounding))
    outer = np.float32(t * (box[m - 1] + box[2 * m - 1]) * (1 + rounding))
    middle, zero = np.float32(t * box[m - 1]), np.float32(0)
    sure = possible = central = 0.0
    count = 0
    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        value, blur = a.value[:size], a.blur[:size]
        for i in range(size):
            value[i] = blur[i] = zero
        for j in range(m):
            z, farthest = a.table[1 + j, first : first + size], abs(box[j]) + box[m + j]
            centre, half = np.float32(box[j]), np.float32(box[m + j] + rounding * farthest)
            for i in range(size):
                value[i] += centre * z[i]
                blur[i] += half * abs(z[i])
            if blurred:
                extent, slope = (a.table[1 + m + j, first : first + size], np.float32(farthest * (1 + rounding)))
                for i in range(size):
                    blur[i] += slope * extent[i]
        weights, undecided = (a.table[0, first : first + size], a.undecided[first - start : first - start + size])
        for i in range(size):
            weight, distance = np.float64(weights[i]), abs(value[i])
            always, never = distance + blur[i] <= inner, distance - blur[i] > outer
            sure += weight if always else 0.0
            possible += 0.0 if never else weight
            central += weight if distance <= middle else 0.0
            undecided[i] = not (always | never)
            count += not (always | never)
    return sure, possible, central, count


@kernel
def _pick(a: Arena, size: int) -> int:
    """List the undecided items in `a.picks`, and count them."""
    count = unsigned(0)
    for i in range(size):
        a.picks[count] = i
        count += unsigned(a.undecided[i])
    return signed(count)


@kernel
def _compact(a: Arena, start: int, stop: int, columns: int, clusters: bool) -> int:
    """Copy the undecided items to the top of the arena, and return where they end."""
    picks = a.picks[: _pick(a, stop - start)]
    for j in range(columns):
        source, target = a.table[j, start:stop], a.table[j, stop:]
        for k in range(len(picks)):
            target[k] = source[picks[k]]
    if clusters:
        origin, copy = a.origin[start:stop], a.origin[stop:]
        for k in range(len(picks)):
            copy[k] = origin[picks[k]]
    return stop + len(picks)


@kernel
def _open(items: Items, a: Arena, start: int, stop: int, columns: int) -> int:
    """Put the children of the undecided clusters at the top of the arena, and return where they end."""
    picks, origin, top = a.picks[: _pick(a, stop - start)], a.origin[start:stop], unsigned(stop)
    for k in range(len(picks)):
        for child in range(items.children[origin[picks[k]]], items.children[origin[picks[k]] + 1]):
            a.origin[top] = child
            top += unsigned(1)
    children = a.origin[stop : signed(top)]
    for j in range(columns):
        source, target = items.table[j], a.table[j, stop:]
        for k in range(len(children)):
            target[k] = source[unsigned(children[k])]
    return signed(top)


@kernel
def _survey(a: Arena, start: int, stop: int, box: Array, blurred: bool, reach: Array) -> None:
    """Average |z| and extents over some of the items, so that no far item outweighs the others."""
    m = len(box) // 2
    reach[:] = 1e-30
    for i in range(start, stop, 1 + (stop - start) // _SAMPLE):
        blur = 1e-30
        for j in range(m):
            blur += box[m + j] * abs(a.table[1 + j, i])
            blur += (abs(box[j]) + box[m + j]) * a.table[1 + m + j, i] if blurred else 0.0
        if blur < np.inf:
            for j in range(2 * m if blurred else m):
                reach[j] += abs(a.table[1 + j, i]) * a.table[0, i] / blur


@kernel
def _infeasible(side: Side, box: Array, a: Arena) -> tuple[bool, bool]:
    """Whether the box's centre breaks a side constraint, and whether all of the box does."""
    m = len(box) // 2
    for j in range(m - 1):
        a.beta[j] = box[j] / box[m - 1]
    excess = most_violated(side, a.beta, a.normal)
    limit, blur = -excess, 0.0
    for j in range(m - 1):
        limit += a.normal[j] * a.beta[j]
        blur += abs(a.normal[j]) * box[m + j]
    return excess > 0, excess > 0 and excess * box[m - 1] > blur + abs(limit) * box[2 * m - 1] + 1e-9


@kernel
def explore(
    items: Items,
    q: float,
    side: Side,
    t: float,
    tasks: Array,
    a: Arena,
    budget: float,
    smallest: float,
    best: Array,
    stuck: Array,
) -> tuple[int, int, int, bool, int, float]:
    """Search the boxes in `tasks`, last first, until done, out of budget or sure of a better fit.

    A box that splitting can no longer decide goes to `stuck`; a centre that covers q goes to `best`.
    Returns the tasks not begun, the nodes waiting in the arena, the stuck boxes, whether `best` was
    set, nodes and work.
    """
    m, last, roots = len(best) + 1, len(items.levels) - 2, items.levels[1]
    for j in range(len(items.table)):
        assign(a.table[j], items.table[j, :roots])
    for i in range(roots):
        a.origin[i] = i
    waiting, top, stuck_count, most, nodes, work = len(tasks), 0, 0, 0.0, 0, 1.0 * roots
    while (top or waiting) and work < budget and stuck_count < len(stuck):
        if top == 0:
            waiting, top = waiting - 1, 1
            assign(a.boxes[0], tasks[waiting])
            a.lists[0, 0], a.lists[0, 1], a.lists[0, 2], a.sure[0] = 0, roots, 0, 0.0
            _survey(a, signed(0), roots, a.boxes[0], last > 0 or not items.ends_in_rows, a.reach[0])
        node = top - 1
        box, reach, start, stop, level = (
            a.boxes[node],
            a.reach[node],
            a.lists[node, 0],
            a.lists[node, 1],
            a.lists[node, 2],
        )
        blurred = level < last or not items.ends_in_rows
        sure, possible, central, count = _classify(a, start, stop, box, t, blurred)
        nodes += 1
        work += (stop - start) * (1.6 if blurred else 1.0) + 300
        outside = hopeless = False
        if a.sure[node] + possible >= q and len(side.b) + len(side.shift) > 0:
            outside, hopeless = _infeasible(side, box, a)
        if a.sure[node] + possible < q or hopeless:
            top -= 1
            continue
        if a.sure[node] + central >= max(q, most) and not outside and (level == last or a.sure[node] + sure >= q):
            most = a.sure[node] + central
            for j in range(m - 1):
                best[j] = box[j] / box[m - 1]
            budget = min(budget, work + 30 * (stop - start + 300))
        width = extent = 0.0
        along = widest = 0
        for j in range(m):
            width += box[m + j] * reach[j]
            extent += (abs(box[j]) + box[m + j]) * reach[m + j]
            along = j if box[m + j] * reach[j] > box[m + along] * reach[along] else along
            widest = j if box[m + j] > box[m + widest] else widest
        if level < last and count and (extent > _OPEN_ABOVE * width or box[m + widest] < smallest):
            blurred = level + 1 < last or not items.ends_in_rows
            end = _open(items, a, start, stop, 1 + m + m * blurred)
            a.lists[node, 0], a.lists[node, 1], a.lists[node, 2] = stop, end, level + 1
            a.sure[node] += sure
            _survey(a, stop, end, box, blurred, reach)
            work += stop - start + 5 * (end - stop)
            continue
        if box[m + widest] < smallest or (blurred and count and width < 0.02 * extent):
            assign(stuck[stuck_count], box)
            stuck_count += 1
            top -= 1
            continue
        if count < _COMPACT_BELOW * (stop - start) and a.sure[node] + possible - q > _SHALLOW * (possible - sure):
            end = _compact(a, start, stop, 1 + m + m * blurred, level < last)
            a.lists[node, 0], a.lists[node, 1] = stop, end
            a.sure[node] += sure
            _survey(a, stop, end, box, blurred, reach)
            work += stop - start + 5 * (end - stop) + 2000
        if count == 0 or box[m + along] < max(smallest / 4, 1e-4 * box[m + widest]):
            along = widest
        box[m + along] /= 2
        assign(a.boxes[top], box)
        assign(a.reach[top], reach)
        for k in range(3):
            a.lists[top, k] = a.lists[node, k]
        a.sure[top] = a.sure[node]
        box[along] -= box[m + along]
        a.boxes[top, along] += box[m + along]
        top += 1
    return waiting, top, stuck_count, most > 0, nodes, work
