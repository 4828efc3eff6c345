"""Depth-first search over boxes of hyperplanes, judged by the leaves' profiles instead of by their rows.

One table serves all parts of its box. A part that the table cannot rule out gets a sharper one of its own.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.exact.box_kernel import halve
from lqs_scale.estimators.lqs.exact.leaves import PADDING, Leaves
from lqs_scale.estimators.lqs.exact.profile_table import (
    FIXED_WEIGHT,
    LANE_WIDTH,
    LANES,
    LANES_IN_USE,
    VARYING_LEAVES,
    Profiles,
    level_of,
    tabulate,
    widening_of,
)
from lqs_scale.kernels.dense import assign
from lqs_scale.kernels.jit import kernel, signed, unsigned, vectorised

_MOST_PIECES = 64
"""Room for the pieces of one part. A part that needs more gets a table of its own."""
_PARTS = 4
"""A box is halved twice for each table."""
_MOST_COST_IN_TABLES = 0.8
"""A part gets its own table once it has cost this many."""
_WIDEST_LANE = 0.4
"""As a share of the widening. Beyond it the range of intercepts is halved."""


class Workspace(NamedTuple):
    """Working memory for the parts of one box."""

    parts: Array
    pieces: Array
    scores: Array
    covered: Array
    """Per lane: the most weight that the part last weighed can cover."""
    positions: Array
    radii: Array
    gains: Array
    firsts: Array
    seconds: Array
    point: Array
    worst: Array


def workspace_for(leaves: Leaves) -> Workspace:
    """Working memory for one thread's search of these leaves."""
    m, count = leaves.anchors.shape
    positions, radii, gains = np.empty((3, count))
    firsts, seconds = np.empty((2, count), np.int64)
    return Workspace(
        parts=np.empty((_PARTS, 2 * m)),
        pieces=np.empty((_MOST_PIECES, 2 * m)),
        scores=np.empty(_PARTS),
        covered=np.empty(LANES, np.float32),
        positions=positions,
        radii=radii,
        gains=gains,
        firsts=firsts,
        seconds=seconds,
        point=np.empty(m),
        worst=np.empty(m),
    )


@kernel
def _bin(place: float, last: float) -> int:
    """The bin of this place, kept from 0 to `last`."""
    return signed((place if place < last else last) if place > 0 else 0.0)


@vectorised
def _weigh(table: Profiles, box: Array, workspace: Workspace) -> tuple[float, int]:
    """An upper bound on the weight that any hyperplane of the box covers, and the lane where it is highest.

    For each leaf the box confines u = −w·anchor to position ± radius. The bound is the sum over the leaves of the
    profile's maximum on that range, which is the larger of two runs of 2^level bins.
    """
    m = len(box) // 2
    count = signed(table.state[VARYING_LEAVES])
    lanes = signed(table.state[LANES_IN_USE])
    lane = table.state[LANE_WIDTH]
    positions = workspace.positions[:count]
    radii = workspace.radii[:count]
    maxima = table.maxima
    covered = workspace.covered
    for k in range(count):
        positions[k] = -table.origins[k]
        radii[k] = 1e-10
    for j in range(m):
        anchors = table.anchors[j]
        centre = box[j]
        half = box[m + j] + 1e-13
        others = lane * (lanes - 1) / 2 if j == 0 else 0.0
        for k in range(count):
            # A sliding leaf is looked up at the first lane.
            back = others if table.sliding[k] else 0.0
            positions[k] -= (centre - back) * anchors[k]
            radii[k] += (half - back) * abs(anchors[k])
    for i in range(LANES):
        covered[i] = 0
    firsts = workspace.firsts
    seconds = workspace.seconds
    common = table.state[FIXED_WEIGHT]
    for k in range(count):
        last = table.lengths[k] - 1.0
        low = _bin((positions[k] - radii[k]) * table.scales[k], last)
        high = _bin((positions[k] + radii[k]) * table.scales[k], last)
        level = level_of(high - low + 1)
        firsts[k] = first = table.places[k] + level * (table.lengths[k] + PADDING) + low
        seconds[k] = first + high - low + 1 - (1 << level)
    for k in range(count):
        first = unsigned(firsts[k])
        second = unsigned(seconds[k])
        if table.sliding[k]:
            for i in range(unsigned(LANES)):
                left = maxima[first + i]
                right = maxima[second + i]
                covered[i] += left if left > right else right
        else:
            common += max(maxima[first], maxima[second])
    best = 0
    for i in range(lanes):
        covered[i] += common
        best = i if covered[i] > covered[best] else best
    return covered[best], best


@vectorised
def _inspect(table: Profiles, box: Array, lane: int, workspace: Workspace) -> tuple[float, int]:
    """After `_weigh`: the bound at the box's centre alone, and the coordinate that adds most to that."""
    m = len(box) // 2
    count = signed(table.state[VARYING_LEAVES])
    maxima = table.maxima
    central = table.state[FIXED_WEIGHT]
    for k in range(count):
        shift = lane * table.sliding[k]
        at = _bin(workspace.positions[k] * table.scales[k], table.lengths[k] - 1.0)
        own = maxima[unsigned(table.places[k] + at + shift)]
        central += own
        over_the_box = max(
            maxima[unsigned(workspace.firsts[k] + shift)], maxima[unsigned(workspace.seconds[k] + shift)]
        )
        workspace.gains[k] = (over_the_box - own) / workspace.radii[k]
    along = -1
    most = 0.0
    for j in range(table.state[LANES_IN_USE] > 1, m):
        anchors = table.anchors[j]
        gain = 0.0
        for k in range(count):
            gain += workspace.gains[k] * abs(anchors[k])
        if gain * box[m + j] > most:
            along = j
            most = gain * box[m + j]
    return central, along


@kernel
def _rule_out(table: Profiles, part: Array, q: float, allowed: float, workspace: Workspace) -> tuple[float, int]:
    """Halve `part` until the table rules all of it out, which returns −1, or else return how bad it looked.

    Also returns the boxes weighed. A failure leaves the hyperplane that caused it in `workspace.point`.
    """
    m = len(part) // 2
    top = 1
    nodes = 0
    assign(workspace.pieces[0], part)
    while top:
        box = workspace.pieces[top - 1]
        bound, lane = _weigh(table, box, workspace)
        nodes += 1
        if bound < q:
            top -= 1
            continue
        central, along = _inspect(table, box, lane, workspace)
        if central >= q or along < 0 or nodes > allowed or top == _MOST_PIECES:
            assign(workspace.point, box[:m])
            workspace.point[0] += (lane + 0.5) * table.state[LANE_WIDTH] - box[m]
            return max(central, 0.0), nodes
        halve(box, along, workspace.pieces[top])
        if abs(box[along]) < abs(workspace.pieces[top, along]):
            # The half nearer the incumbent is the likelier to fail, so it goes first.
            box[along], workspace.pieces[top, along] = workspace.pieces[top, along], box[along]
        top += 1
    return -1.0, nodes


@kernel
def _narrow(table: Profiles, part: Array, q: float, workspace: Workspace) -> None:
    """After `_weigh`: keep only the intercepts of the lanes that reach q."""
    m = len(part) // 2
    first = 0
    last = signed(table.state[LANES_IN_USE]) - 1
    while workspace.covered[first] < q:
        first += 1
    while workspace.covered[last] < q:
        last -= 1
    if last - first + 1 < table.state[LANES_IN_USE]:
        part[0] += (first + last + 1) / 2 * table.state[LANE_WIDTH] - part[m]
        part[m] = (last - first + 1) / 2 * table.state[LANE_WIDTH] + 1e-15


@kernel
def _try_parts(
    leaves: Leaves, table: Profiles, q: float, t: float, allowed: float, workspace: Workspace, stack: Array
) -> tuple[int, int]:
    """Quarter the box `stack[0]`, and put there the parts that its table cannot rule out, the worst last.

    Returns their number and the boxes weighed.
    """
    assign(workspace.parts[0], stack[0])
    for count in (1, 2):
        along = widening_of(leaves, workspace.parts[0], t)[1]
        for k in range(count):
            halve(workspace.parts[k], along, workspace.parts[count + k])
    top = nodes = 0
    for k in range(_PARTS):
        part = workspace.parts[k]
        score, tried = _rule_out(table, part, q, allowed, workspace)
        nodes += tried
        if score < 0:
            continue
        _weigh(table, part, workspace)
        _narrow(table, part, q, workspace)
        at = top
        while at and workspace.scores[at - 1] > score:
            assign(stack[at], stack[at - 1])
            workspace.scores[at] = workspace.scores[at - 1]
            at -= 1
        assign(stack[at], part)
        workspace.scores[at] = score
        if at == top:
            assign(workspace.worst, workspace.point)
        top += 1
    return top, nodes


@kernel
def explore(
    leaves: Leaves,
    q: float,
    t: float,
    stack: Array,
    top: int,
    table: Profiles,
    workspace: Workspace,
    budget: float,
    smallest: float,
    small: Array,
    best: Array,
) -> tuple[int, int, int, float]:
    """Search the boxes in `stack[:top]`, last first, until done or out of budget.

    Boxes narrower than `smallest` go to `small`, and the likeliest better fit goes to `best`.
    Returns the boxes left on the stack, the small ones, nodes and work.
    """
    m = len(best)
    small_count = 0
    nodes = 0
    work = 0.0
    sharpest = np.inf
    # The profiles are summed in float32.
    q *= 1 - (len(leaves.starts) + 4) * 6e-8
    while top and work < budget and small_count < len(small) and top + _PARTS <= len(stack):
        top -= 1
        box = stack[top]
        widest = box[m] / LANES
        widening = widening_of(leaves, box, t)[0]
        for j in range(leaves.slides, m):
            widest = max(widest, box[m + j])
        if widest < smallest:
            assign(small[small_count], box)
            small_count += 1
        elif leaves.slides and 2 * box[m] / LANES > _WIDEST_LANE * widening:
            halve(box, signed(0), stack[top + 1])
            top += 2
        else:
            cost = tabulate(leaves, box, t, table)
            per_node = 10 * table.state[VARYING_LEAVES] + 100
            failed, tried = _try_parts(
                leaves, table, q, t, _MOST_COST_IN_TABLES * cost / per_node, workspace, stack[top:]
            )
            top = top + failed
            nodes = nodes + tried
            work = work + cost + tried * per_node
            if failed and workspace.scores[failed - 1] >= q and widening < sharpest:
                sharpest = widening
                assign(best, workspace.worst)
    return top, small_count, nodes, work
