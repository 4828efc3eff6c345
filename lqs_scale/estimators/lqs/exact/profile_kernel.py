"""Depth-first search over boxes of hyperplanes, judged by the cells' profiles instead of by their rows.

One table serves all parts of its box. A part that the table cannot rule out gets a sharper one of its own.
"""

from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.exact.cells import PADDING, Cells
from lqs_scale.estimators.lqs.exact.profile_table import LANES, Profiles, blur_of, level_of, tabulate
from lqs_scale.kernels.dense import assign
from lqs_scale.kernels.jit import kernel, signed, unsigned, vectorised

_DEPTH = 64
"""Room for the pieces of one part. A part that needs more gets a table of its own."""
_PARTS = 4
"""A box is halved twice for each table."""
_PATIENCE = 0.8
"""A part gets its own table once it has cost this many."""
_WIDEST_LANE = 0.4
"""As a share of the blur. Beyond it the range of intercepts is halved."""


class Bench(NamedTuple):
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


def bench_for(cells: Cells) -> Bench:
    m, count = cells.anchors.shape
    positions, radii, gains = np.empty((3, count))
    firsts, seconds = np.empty((2, count), np.int64)
    covered = np.empty(LANES, np.float32)
    return Bench(
        np.empty((_PARTS, 2 * m)),
        np.empty((_DEPTH, 2 * m)),
        np.empty(_PARTS),
        covered,
        positions,
        radii,
        gains,
        firsts,
        seconds,
        np.empty(m),
        np.empty(m),
    )


@kernel
def _bin(place: float, last: float) -> int:
    return signed((place if place < last else last) if place > 0 else 0.0)


@vectorised
def _weigh(p: Profiles, box: Array, b: Bench) -> tuple[float, int]:
    """An upper bound on the weight that any hyperplane of the box covers, and the lane where it is highest."""
    m, count, lanes, lane = len(box) // 2, signed(p.state[0]), signed(p.state[2]), p.state[3]
    positions, radii, maxima, covered = b.positions[:count], b.radii[:count], p.maxima, b.covered
    for k in range(count):
        positions[k], radii[k] = -p.origins[k], 1e-10
    for j in range(m):
        anchors, centre, half = p.anchors[j], box[j], box[m + j] + 1e-13
        others = lane * (lanes - 1) / 2 if j == 0 else 0.0
        for k in range(count):
            # A sliding cell is looked up at the first lane.
            back = others if p.sliding[k] else 0.0
            positions[k] -= (centre - back) * anchors[k]
            radii[k] += (half - back) * abs(anchors[k])
    for i in range(LANES):
        covered[i] = 0
    firsts, seconds, common = b.firsts, b.seconds, p.state[1]
    for k in range(count):
        last = p.lengths[k] - 1.0
        low, high = (
            _bin((positions[k] - radii[k]) * p.scales[k], last),
            _bin((positions[k] + radii[k]) * p.scales[k], last),
        )
        level = level_of(high - low + 1)
        firsts[k] = first = p.places[k] + level * (p.lengths[k] + PADDING) + low
        seconds[k] = first + high - low + 1 - (1 << level)
    for k in range(count):
        first, second = unsigned(firsts[k]), unsigned(seconds[k])
        if p.sliding[k]:
            for i in range(unsigned(LANES)):
                left, right = maxima[first + i], maxima[second + i]
                covered[i] += left if left > right else right
        else:
            common += max(maxima[first], maxima[second])
    best = 0
    for i in range(lanes):
        covered[i] += common
        best = i if covered[i] > covered[best] else best
    return covered[best], best


@vectorised
def _inspect(p: Profiles, box: Array, lane: int, b: Bench) -> tuple[float, int]:
    """After `_weigh`: the bound at the box's centre alone, and the coordinate that adds most to that."""
    m, count, maxima, central = len(box) // 2, signed(p.state[0]), p.maxima, p.state[1]
    for k in range(count):
        shift = lane * p.sliding[k]
        at = _bin(b.positions[k] * p.scales[k], p.lengths[k] - 1.0)
        own = maxima[unsigned(p.places[k] + at + shift)]
        central += own
        b.gains[k] = (
            max(maxima[unsigned(b.firsts[k] + shift)], maxima[unsigned(b.seconds[k] + shift)]) - own
        ) / b.radii[k]
    along, most = -1, 0.0
    for j in range(p.state[2] > 1, m):
        anchors, gain = p.anchors[j], 0.0
        for k in range(count):
            gain += b.gains[k] * abs(anchors[k])
        if gain * box[m + j] > most:
            along, most = j, gain * box[m + j]
    return central, along


@kernel
def _halve(box: Array, along: int, other: Array) -> None:
    m = len(box) // 2
    box[m + along] /= 2
    assign(other, box)
    box[along] -= box[m + along]
    other[along] += box[m + along]


@kernel
def _rule_out(p: Profiles, part: Array, q: float, allowed: float, b: Bench) -> tuple[float, int]:
    """Halve `part` until the table rules all of it out, which returns −1, or else return how bad it looked.

    Also returns the boxes weighed. A failure leaves the hyperplane that caused it in `b.point`.
    """
    m, top, nodes = len(part) // 2, 1, 0
    assign(b.pieces[0], part)
    while top:
        box = b.pieces[top - 1]
        bound, lane = _weigh(p, box, b)
        nodes += 1
        if bound < q:
            top -= 1
            continue
        central, along = _inspect(p, box, lane, b)
        if central >= q or along < 0 or nodes > allowed or top == _DEPTH:
            assign(b.point, box[:m])
            b.point[0] += (lane + 0.5) * p.state[3] - box[m]
            return max(central, 0.0), nodes
        _halve(box, along, b.pieces[top])
        if abs(box[along]) < abs(b.pieces[top, along]):
            # The half nearer the incumbent is the likelier to fail, so it goes first.
            box[along], b.pieces[top, along] = b.pieces[top, along], box[along]
        top += 1
    return -1.0, nodes


@kernel
def _narrow(p: Profiles, part: Array, q: float, b: Bench) -> None:
    """After `_weigh`: keep only the intercepts of the lanes that reach q."""
    m, first, last = len(part) // 2, 0, signed(p.state[2]) - 1
    while b.covered[first] < q:
        first += 1
    while b.covered[last] < q:
        last -= 1
    if last - first + 1 < p.state[2]:
        part[0] += (first + last + 1) / 2 * p.state[3] - part[m]
        part[m] = (last - first + 1) / 2 * p.state[3] + 1e-15


@kernel
def _try_parts(
    cells: Cells, p: Profiles, q: float, t: float, allowed: float, b: Bench, stack: Array
) -> tuple[int, int]:
    """Quarter the box `stack[0]`, and put there the parts that its table cannot rule out, the worst last.

    Returns their number and the boxes weighed.
    """
    assign(b.parts[0], stack[0])
    for count in (1, 2):
        along = blur_of(cells, b.parts[0], t)[1]
        for k in range(count):
            _halve(b.parts[k], along, b.parts[count + k])
    top = nodes = 0
    for k in range(_PARTS):
        part = b.parts[k]
        score, tried = _rule_out(p, part, q, allowed, b)
        nodes += tried
        if score < 0:
            continue
        _weigh(p, part, b)
        _narrow(p, part, q, b)
        at = top
        while at and b.scores[at - 1] > score:
            assign(stack[at], stack[at - 1])
            b.scores[at] = b.scores[at - 1]
            at -= 1
        assign(stack[at], part)
        b.scores[at] = score
        if at == top:
            assign(b.worst, b.point)
        top += 1
    return top, nodes


@kernel
def explore(
    cells: Cells,
    q: float,
    t: float,
    stack: Array,
    top: int,
    p: Profiles,
    b: Bench,
    budget: float,
    smallest: float,
    small: Array,
    best: Array,
) -> tuple[int, int, int, float]:
    """Search the boxes in `stack[:top]`, last first, until done or out of budget.

    Boxes narrower than `smallest` go to `small`, and the likeliest better fit goes to `best`.
    Returns the boxes left on the stack, the small ones, nodes and work.
    """
    m, small_count, nodes, work, sharpest = len(best), 0, 0, 0.0, np.inf
    # The profiles are summed in float32.
    q *= 1 - (len(cells.starts) + 4) * 6e-8
    while top and work < budget and small_count < len(small) and top + _PARTS <= len(stack):
        top -= 1
        box = stack[top]
        widest, blur = box[m] / LANES, blur_of(cells, box, t)[0]
        for j in range(cells.slides, m):
            widest = max(widest, box[m + j])
        if widest < smallest:
            assign(small[small_count], box)
            small_count += 1
        elif cells.slides and 2 * box[m] / LANES > _WIDEST_LANE * blur:
            _halve(box, signed(0), stack[top + 1])
            top += 2
        else:
            cost = tabulate(cells, box, t, p)
            per_node = 10 * p.state[0] + 100
            failed, tried = _try_parts(cells, p, q, t, _PATIENCE * cost / per_node, b, stack[top:])
            top, nodes, work = top + failed, nodes + tried, work + cost + tried * per_node
            if failed and b.scores[failed - 1] >= q and blur < sharpest:
                sharpest = blur
                assign(best, b.worst)
    return top, small_count, nodes, work
