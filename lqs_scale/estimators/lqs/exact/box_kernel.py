"""Depth-first search over boxes of hyperplanes. docs/bounds.md has the argument.

A hyperplane w covers z = (−x, y) at the cutoff t when |w·z| ≤ t·w_last; its coefficients are w / w_last.
A box of hyperplanes is its m centres followed by its m half-widths. The items are rows or clusters, in
float32, one per column of a table: the weight, the centre z and, for clusters, the half-extents.

Interval arithmetic bounds w·z over a box and an item by a midpoint and a radius.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array, Constraints
from lqs_scale.kernels.constraints import most_violated
from lqs_scale.kernels.dense import assign
from lqs_scale.kernels.jit import inlined, kernel, signed, unsigned, vectorised

_TILE = 512
"""Items handled at a time, so that they stay in the first-level cache."""
_SURVEYED_ITEMS = 48
"""So many are looked at to steer a split, which affects only the speed."""
_COMPACT_BELOW_SHARE = 0.55
"""The undecided items are copied together once at most this share is left, which bounds the memory."""
_LEAST_EXCESS_TO_COMPACT = 0.05
"""A box that needs to lose less than this share of its undecided weight is pruned too soon to repay a copy."""
_OPEN_ABOVE_RATIO = 0.4
"""Clusters are opened once their extent adds this much to a radius, relative to what the box's width adds."""
_STUCK_BELOW_RATIO = 0.02
"""Halving a box gains nothing once its width adds less than this to a radius, relative to unopenable clusters."""
_FLOAT32_ROUNDING = 1.2e-7
_WORK_PER_NODE = 300
"""Work is counted in items classified."""
_START = 0
_STOP = 1
_LEVEL = 2
"""The columns of `Workspace.lists`."""


class Items(NamedTuple):
    """Levels of nested clusters, coarsest first. Level k is columns levels[k] to levels[k + 1]."""

    table: Array
    levels: Array
    children: Array
    """Column i opens into columns children[i] to children[i + 1]."""
    ends_in_rows: bool


class Workspace(NamedTuple):
    """The undecided items of the nodes on the current path, and the nodes still to visit."""

    table: Array
    origin: Array
    """For each of its columns, the item's own column in `Items.table`."""
    undecided: Array
    picks: Array
    value: Array
    radius: Array
    boxes: Array
    lists: Array
    """Per waiting node: where its items start and stop, and their level."""
    sure: Array
    """Per waiting node: the weight that its whole box covers, of items that are no longer in its list."""
    sensitivity: Array
    """Per waiting node: how much each coordinate's width matters to its items, and their extents last."""
    beta: Array
    normal: Array


def workspace_for(items: Items, m: int) -> Workspace:
    """Working memory for one thread's search of these items, with m coordinates."""
    sizes = np.diff(items.levels)
    room = int(sizes.sum() / (1 - _COMPACT_BELOW_SHARE)) + 64
    depth = 32 * m
    value, radius = np.empty((2, _TILE), np.float32)
    return Workspace(
        table=np.empty((len(items.table), room), np.float32),
        origin=np.empty(room, np.int32),
        undecided=np.empty(sizes.max(), np.bool_),
        picks=np.empty(sizes.max() + 1, np.uint32),
        value=value,
        radius=radius,
        boxes=np.empty((depth, 2 * m)),
        lists=np.empty((depth, 3), np.int64),
        sure=np.empty(depth),
        sensitivity=np.empty((depth, 2 * m)),
        beta=np.empty(m - 1),
        normal=np.empty(m - 1),
    )


@vectorised
def _classify(
    workspace: Workspace, start: int, stop: int, box: Array, t: float, has_extents: bool
) -> tuple[float, float, float, int]:
    """The weight that the whole box covers, that part of it may, and that its centre does; and the undecided items.

    With centre c and half-widths h, |w·z| is |c·z| ± radius over the box, where radius = h·|z| + (|c| + h)·extents.
    An item is always covered if |c·z| + radius ≤ t·(c − h)_last, and never if |c·z| − radius > t·(c + h)_last.
    Both tests allow for the rounding of float32. Rows have no extents, and clusters do.
    """
    m = len(box) // 2
    rounding = (m + 6) * _FLOAT32_ROUNDING
    least_cutoff = np.float32(t * (box[m - 1] - box[2 * m - 1]) * (1 - rounding))
    greatest_cutoff = np.float32(t * (box[m - 1] + box[2 * m - 1]) * (1 + rounding))
    central_cutoff = np.float32(t * box[m - 1])
    sure = possible = central = 0.0
    count = 0
    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        value = workspace.value[:size]
        radius = workspace.radius[:size]
        for i in range(size):
            value[i] = radius[i] = np.float32(0)
        for j in range(m):
            z = workspace.table[1 + j, first : first + size]
            farthest = abs(box[j]) + box[m + j]
            centre = np.float32(box[j])
            half_width = np.float32(box[m + j] + rounding * farthest)
            for i in range(size):
                value[i] += centre * z[i]
                radius[i] += half_width * abs(z[i])
            if has_extents:
                extent = workspace.table[1 + m + j, first : first + size]
                slope = np.float32(farthest * (1 + rounding))
                for i in range(size):
                    radius[i] += slope * extent[i]
        weights = workspace.table[0, first : first + size]
        undecided = workspace.undecided[first - start : first - start + size]
        for i in range(size):
            weight = np.float64(weights[i])
            distance = abs(value[i])
            always = distance + radius[i] <= least_cutoff
            never = distance - radius[i] > greatest_cutoff
            sure += weight if always else 0.0
            possible += 0.0 if never else weight
            central += weight if distance <= central_cutoff else 0.0
            undecided[i] = not (always | never)
            count += not (always | never)
    return sure, possible, central, count


@kernel
def _pick(workspace: Workspace, size: int) -> int:
    """List the undecided items in `workspace.picks`, and count them."""
    count = unsigned(0)
    for i in range(size):
        workspace.picks[count] = i
        count += unsigned(workspace.undecided[i])
    return signed(count)


@kernel
def _compact(workspace: Workspace, start: int, stop: int, fields: int, clusters: bool) -> int:
    """Copy the first so many fields of the undecided items to the top of the workspace, and return where they end."""
    picks = workspace.picks[: _pick(workspace, stop - start)]
    for j in range(fields):
        source = workspace.table[j, start:stop]
        target = workspace.table[j, stop:]
        for k in range(len(picks)):
            target[k] = source[picks[k]]
    if clusters:
        origin = workspace.origin[start:stop]
        copy = workspace.origin[stop:]
        for k in range(len(picks)):
            copy[k] = origin[picks[k]]
    return stop + len(picks)


@kernel
def _open(items: Items, workspace: Workspace, start: int, stop: int, fields: int) -> int:
    """Put the children of the undecided clusters at the top of the workspace, and return where they end."""
    picks = workspace.picks[: _pick(workspace, stop - start)]
    origin = workspace.origin[start:stop]
    top = unsigned(stop)
    for k in range(len(picks)):
        parent = origin[picks[k]]
        for child in range(items.children[parent], items.children[parent + 1]):
            workspace.origin[top] = child
            top += unsigned(1)
    children = workspace.origin[stop : signed(top)]
    for j in range(fields):
        source = items.table[j]
        target = workspace.table[j, stop:]
        for k in range(len(children)):
            target[k] = source[unsigned(children[k])]
    return signed(top)


@kernel
def _take_items(workspace: Workspace, node: int, start: int, stop: int, has_extents: bool) -> None:
    """Give the node these items. Its sensitivity is a mean of their |z| and extents that no far item dominates."""
    box = workspace.boxes[node]
    sensitivity = workspace.sensitivity[node]
    m = len(box) // 2
    workspace.lists[node, _START] = start
    workspace.lists[node, _STOP] = stop
    sensitivity[:] = 1e-30
    for i in range(start, stop, 1 + (stop - start) // _SURVEYED_ITEMS):
        radius = 1e-30
        for j in range(m):
            radius += box[m + j] * abs(workspace.table[1 + j, i])
            if has_extents:
                radius += (abs(box[j]) + box[m + j]) * workspace.table[1 + m + j, i]
        if radius < np.inf:
            for j in range(2 * m if has_extents else m):
                sensitivity[j] += abs(workspace.table[1 + j, i]) * workspace.table[0, i] / radius


@kernel
def _infeasible(constraints: Constraints, box: Array, workspace: Workspace) -> tuple[bool, bool]:
    """Whether the box's centre breaks a side constraint, and whether all of the box does."""
    m = len(box) // 2
    for j in range(m - 1):
        workspace.beta[j] = box[j] / box[m - 1]
    excess = most_violated(constraints, workspace.beta, workspace.normal)
    if not excess > 0:
        return False, False
    # The constraint is normalᵀw ≤ limit·w_last, and the box can move its two sides by only so much.
    limit = -excess
    movement = 0.0
    for j in range(m - 1):
        limit += workspace.normal[j] * workspace.beta[j]
        movement += abs(workspace.normal[j]) * box[m + j]
    return True, excess * box[m - 1] > movement + abs(limit) * box[2 * m - 1] + 1e-9


@inlined
def _radius_parts(box: Array, sensitivity: Array) -> tuple[float, float, int, int]:
    """The parts of a typical item's radius that come from the box's width and from the item's extent.

    Also returns the coordinate that adds most to the first, and the one in which the box is widest.
    """
    m = len(box) // 2
    from_width = from_extent = 0.0
    most_sensitive = widest = 0
    for j in range(m):
        from_width += box[m + j] * sensitivity[j]
        from_extent += (abs(box[j]) + box[m + j]) * sensitivity[m + j]
        if box[m + j] * sensitivity[j] > box[m + most_sensitive] * sensitivity[most_sensitive]:
            most_sensitive = j
        if box[m + j] > box[m + widest]:
            widest = j
    return from_width, from_extent, most_sensitive, widest


@kernel
def halve(box: Array, along: int, upper: Array) -> None:
    """Keep the box's lower half along this coordinate, and write the other half to `upper`."""
    m = len(box) // 2
    box[m + along] /= 2
    assign(upper, box)
    box[along] -= box[m + along]
    upper[along] += box[m + along]


@inlined
def _branch(workspace: Workspace, node: int, along: int) -> None:
    """Make two nodes of the topmost one. Both have its items."""
    halve(workspace.boxes[node], along, workspace.boxes[node + 1])
    assign(workspace.sensitivity[node + 1], workspace.sensitivity[node])
    for column in (_START, _STOP, _LEVEL):
        workspace.lists[node + 1, column] = workspace.lists[node, column]
    workspace.sure[node + 1] = workspace.sure[node]


@kernel
def explore(
    items: Items,
    q: float,
    constraints: Constraints,
    t: float,
    tasks: Array,
    workspace: Workspace,
    budget: float,
    smallest: float,
    best: Array,
    stuck: Array,
) -> tuple[int, int, int, bool, int, float]:
    """Search the boxes in `tasks`, last first, until done, out of budget or sure of a better fit.

    A box that splitting can no longer decide goes to `stuck`; a centre that covers q goes to `best`.
    Returns the tasks not begun, the nodes waiting in the workspace, the stuck boxes, whether `best` was
    set, nodes and work.
    """
    m = len(best) + 1
    finest = len(items.levels) - 2
    roots = items.levels[1]
    is_constrained = len(constraints.b) + len(constraints.shift) > 0
    for j in range(len(items.table)):
        assign(workspace.table[j], items.table[j, :roots])
    for i in range(roots):
        workspace.origin[i] = i
    tasks_left = len(tasks)
    waiting = stuck_count = nodes = 0
    most_covered = 0.0
    work = float(roots)
    while (waiting or tasks_left) and work < budget and stuck_count < len(stuck):
        if waiting == 0:
            tasks_left -= 1
            waiting = 1
            assign(workspace.boxes[0], tasks[tasks_left])
            workspace.lists[0, _LEVEL] = 0
            workspace.sure[0] = 0.0
            _take_items(workspace, signed(0), signed(0), roots, finest > 0 or not items.ends_in_rows)
        node = waiting - 1
        box = workspace.boxes[node]
        start = workspace.lists[node, _START]
        stop = workspace.lists[node, _STOP]
        level = workspace.lists[node, _LEVEL]
        settled = workspace.sure[node]
        has_extents = level < finest or not items.ends_in_rows
        sure, possible, central, undecided = _classify(workspace, start, stop, box, t, has_extents)
        nodes += 1
        work += (stop - start) * (1.6 if has_extents else 1.0) + _WORK_PER_NODE

        # Prune a box that cannot cover q, or that breaks a constraint throughout.
        can_cover = settled + possible >= q
        centre_is_infeasible = all_is_infeasible = False
        if can_cover and is_constrained:
            centre_is_infeasible, all_is_infeasible = _infeasible(constraints, box, workspace)
        if not can_cover or all_is_infeasible:
            waiting -= 1
            continue

        # A centre that covers q is a better fit. The search goes on only briefly, for a still better one.
        count_is_reliable = level == finest or settled + sure >= q
        if settled + central >= max(q, most_covered) and count_is_reliable and not centre_is_infeasible:
            most_covered = settled + central
            for j in range(m - 1):
                best[j] = box[j] / box[m - 1]
            budget = min(budget, work + 30 * (stop - start + _WORK_PER_NODE))

        # Open the undecided clusters if it is they, and not the box, that leave the answer open.
        from_width, from_extent, along, widest = _radius_parts(box, workspace.sensitivity[node])
        too_small = box[m + widest] < smallest
        if level < finest and undecided and (from_extent > _OPEN_ABOVE_RATIO * from_width or too_small):
            has_extents = level + 1 < finest or not items.ends_in_rows
            end = _open(items, workspace, start, stop, 1 + 2 * m if has_extents else 1 + m)
            workspace.lists[node, _LEVEL] = level + 1
            workspace.sure[node] += sure
            _take_items(workspace, node, stop, end, has_extents)
            work += stop - start + 5 * (end - stop)
            continue

        if too_small or (has_extents and undecided and from_width < _STUCK_BELOW_RATIO * from_extent):
            assign(stuck[stuck_count], box)
            stuck_count += 1
            waiting -= 1
            continue

        # Halve the box, after dropping the decided items if that is worth a copy.
        is_far_from_pruned = settled + possible - q > _LEAST_EXCESS_TO_COMPACT * (possible - sure)
        if undecided < _COMPACT_BELOW_SHARE * (stop - start) and is_far_from_pruned:
            end = _compact(workspace, start, stop, 1 + 2 * m if has_extents else 1 + m, level < finest)
            workspace.sure[node] += sure
            _take_items(workspace, node, stop, end, has_extents)
            work += stop - start + 5 * (end - stop) + 2000
        if undecided == 0 or box[m + along] < max(smallest / 4, 1e-4 * box[m + widest]):
            along = widest
        _branch(workspace, node, along)
        waiting += 1
    return tasks_left, waiting, stuck_count, most_covered > 0, nodes, work
