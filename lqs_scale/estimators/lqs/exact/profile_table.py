"""Per leaf, the most weight that a box of hyperplanes can cover, as a function of one number.

With z = anchor + offset, w covers a row when its position u = −w·anchor lies within w·offset ± t·w_last.
Over a box that interval moves only by the box's width times the offset, which is small. The weight
of the intervals that meet each bin of u is the leaf's profile. docs/bounds.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.exact.leaves import PADDING, Leaves
from lqs_scale.kernels.jit import kernel, signed, single, unsigned, vectorised

LANES = 64
"""Ranges of intercepts that are bounded at once, one in each lane of a vector loop."""
_BINS = 192
"""A profile must cover three times the intercepts that are tried at once."""
_LEVELS = 8
"""Doublings of a range of bins whose maximum is kept: 2⁸ covers all bins."""
_SPARE_BINS = 16
"""Ends outside the bins are spread over this many more, so that no addition waits for the one before."""
_TILE = 1024
"""Rows handled at a time, so that they stay in the first-level cache."""
_BINS_PER_WIDENING = 8
"""Bins this much finer than a box's widening add little to it."""
_LEAST_OFFSET = 0.03
"""Far rows are not typical, but they too must be decided in the end."""


VARYING_LEAVES = 0
FIXED_WEIGHT = 1
LANES_IN_USE = 2
LANE_WIDTH = 3
"""The entries of `Profiles.state`. The fixed weight is that of the leaves whose profile does not vary."""
_CENTRE = 0
_HALF_WIDTH = 1
_FARTHEST = 2
"""The rows of `Profiles.slopes`."""
_BEGINNINGS = 1
_ENDINGS = 2
"""Bits that say which ends of the rows' intervals are wanted."""


class Profiles(NamedTuple):
    """The leaves whose profile varies within one box. Only the first entries, one for each of them, are in use."""

    maxima: Array
    """Per leaf and level ℓ, from `places` on: the largest of 2^ℓ bins in a row."""
    places: Array
    lengths: Array
    origins: Array
    """Where bin 0 begins."""
    scales: Array
    """Bins per unit of u."""
    sliding: Array
    """Whether one bin is one lane. Far leaves have wider bins, and count for all lanes alike."""
    anchors: Array
    state: Array
    slopes: Array
    """The box's centre, its half-widths with the allowance for rounding, and the largest |w|."""
    changes: Array
    middle: Array
    widening: Array
    bins: Array


def profiles_for(leaves: Leaves) -> Profiles:
    """Room for the profiles of these leaves."""
    m, count = leaves.anchors.shape
    return Profiles(
        maxima=np.zeros((count * _LEVELS + 1) * (_BINS + PADDING), np.float32),
        places=np.empty(count, np.int64),
        lengths=np.empty(count, np.int64),
        origins=np.empty(count),
        scales=np.empty(count),
        sliding=np.empty(count, np.bool_),
        anchors=np.empty((m, count)),
        state=np.empty(4),
        changes=np.zeros(_BINS + 2 * _SPARE_BINS),
        middle=np.zeros(_TILE, np.float32),
        widening=np.zeros(_TILE, np.float32),
        bins=np.empty(_TILE, np.uint32),
        slopes=np.empty((3, m)),
    )


@vectorised
def _shear(leaves: Leaves, table: Profiles, first: int, size: int, scale: float) -> None:
    """The features' part of w·offset at the box's centre, and how far the box can move it, both in bins.

    middle = Σⱼ centreⱼ·offsetⱼ, and widening = Σⱼ halfⱼ·|offsetⱼ| + Σⱼ farthestⱼ·extentⱼ. Each loop takes four
    coordinates; past the last one the index stays put and the factor is 0.
    """
    last = len(leaves.offsets) - 2
    middle = table.middle
    widening = table.widening
    slopes = table.slopes
    for j in range(leaves.slides, max(last, signed(leaves.slides)) + 1, 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, d = (
            leaves.offsets[j, first:],
            leaves.offsets[j1, first:],
            leaves.offsets[j2, first:],
            leaves.offsets[j3, first:],
        )
        s0 = scale * (j <= last)
        s1 = scale * (j + 1 <= last)
        s2 = scale * (j + 2 <= last)
        s3 = scale * (j + 3 <= last)
        ca, cb, cc, cd = (
            single(slopes[_CENTRE, j] * s0),
            single(slopes[_CENTRE, j1] * s1),
            single(slopes[_CENTRE, j2] * s2),
            single(slopes[_CENTRE, j3] * s3),
        )
        ha, hb, hc, hd = (
            single(slopes[_HALF_WIDTH, j] * s0),
            single(slopes[_HALF_WIDTH, j1] * s1),
            single(slopes[_HALF_WIDTH, j2] * s2),
            single(slopes[_HALF_WIDTH, j3] * s3),
        )
        kept = single(j > leaves.slides)
        for i in range(size):
            middle[i] = kept * middle[i] + ca * a[i] + cb * b[i] + cc * c[i] + cd * d[i]
            widening[i] = kept * widening[i] + ha * abs(a[i]) + hb * abs(b[i]) + hc * abs(c[i]) + hd * abs(d[i])
    for j in range(len(leaves.extents)):
        extent = leaves.extents[j, first:]
        slope = single(slopes[_FARTHEST, j] * scale)
        for i in range(size):
            widening[i] += slope * extent[i]


@vectorised
def _mark(
    leaves: Leaves,
    table: Profiles,
    first: int,
    size: int,
    c: float,
    h: float,
    t: float,
    shift: float,
    length: int,
    sign: float,
) -> None:
    """Add sign·weight in the bin of each row's end: the lower one for sign 1, and the upper one for −1.

    That end is middle + c·offset + shift − sign·(widening + h·|offset − sign·t|), where the offset is the
    residual's, and c and h are the centre and half-width of w_last.
    """
    offset = leaves.offsets[len(leaves.offsets) - 1, first:]
    middle = table.middle
    widening = table.widening
    bins = table.bins
    lowest = single(_SPARE_BINS)
    highest = single(_SPARE_BINS + length)
    side = single(sign)
    slope = single(c)
    width = single(h)
    boundary = single(t * sign)
    base = single(shift)
    # The rows are nearly in the order of their bins, so most of those outside form two runs.
    early = np.int32(size)
    late = np.int32(-1)
    for i in range(_padded(size)):
        k = np.int32(i)
        at = middle[i] + slope * offset[i] + base - side * (widening[i] + width * abs(offset[i] - boundary))
        spare = single(np.int32(k & np.int32(_SPARE_BINS - 1)))
        bins[i] = np.int32(spare if at < lowest else (at if at < highest else highest + spare))
        early = min(early, np.int32(size) if at < lowest else k)
        late = max(late, k if at < highest and k < np.int32(size) else np.int32(-1))
    changes = table.changes
    w = leaves.w[first:]
    changes[0] += sign * (leaves.cumulative[first + early] - leaves.cumulative[first])
    for i in range(unsigned(early), unsigned(late + 1)):
        changes[bins[i]] += sign * w[i]


@kernel
def _padded(size: int) -> int:
    """Whole vector loops run faster than shorter ones with a remainder."""
    return (size + PADDING - 1) // PADDING * PADDING


@kernel
def _add_ends(
    leaves: Leaves,
    table: Profiles,
    start: int,
    stop: int,
    t: float,
    origin: float,
    scale: float,
    length: int,
    which: int,
) -> None:
    """Add the weight where these rows' intervals begin, and take it off after they end, as `which` asks."""
    m = len(leaves.offsets)
    c = table.slopes[_CENTRE, m - 1]
    h = table.slopes[_HALF_WIDTH, m - 1]
    margin = (m + 8) * 1.2e-7 * (abs(origin) + t + (length + _SPARE_BINS) / scale)
    margin += 2e-9 * abs(leaves.anchors[0, 0]) * table.slopes[_FARTHEST, 0] * leaves.slides
    begins = (-t * c - margin - origin) * scale + _SPARE_BINS
    ends = (t * c + margin - origin) * scale + _SPARE_BINS + 1
    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        _shear(leaves, table, first, _padded(size), scale)
        if which & _BEGINNINGS:
            _mark(leaves, table, first, size, c * scale, h * scale, t, begins, length, 1.0)
        if which & _ENDINGS:
            _mark(leaves, table, first, size, c * scale, h * scale, t, ends, length, -1.0)


@kernel
def _first_above(values: Array, start: int, stop: int, limit: float) -> int:
    """By bisection, the first place from `start` to `stop` whose value is above the limit."""
    size = stop - start
    while size > 0:
        half = size >> 1
        below = values[unsigned(start + half)] <= limit
        start += (size - half) * below
        size = half
    return start


@kernel
def _profile(leaves: Leaves, table: Profiles, leaf: int, t: float, origin: float, scale: float, out: Array) -> int:
    """Fill `out` with one leaf's profile, and return the number of rows that it had to open."""
    m = len(leaves.offsets)
    length = len(out)
    start = leaves.starts[leaf]
    stop = leaves.starts[leaf + 1]
    run = 0.0
    opened = stop - start
    if table.slopes[_CENTRE, m - 1] == 1 and table.slopes[_HALF_WIDTH, m - 1] < 1e-5 and not len(leaves.extents):
        # Here an interval stays near offset ± t, so only two runs of the sorted rows can have an end in the bins.
        spread = 1e-5 * (t + abs(origin) + length / scale)
        for j in range(m - 1):
            spread += table.slopes[_FARTHEST, j] * leaves.half_widths[j, leaf]
        low = origin - 1 / scale - spread * 1.0001
        high = origin + length / scale + spread * 1.0001
        y = leaves.offsets[m - 1]
        begun = _first_above(y, start, stop, low + t)
        ended = _first_above(y, start, stop, low - t)
        late = _first_above(y, begun, stop, high + t)
        lasting = _first_above(y, ended, stop, high - t)
        run = leaves.cumulative[begun] - leaves.cumulative[ended]
        if lasting - begun > (late - ended) // 4:
            run = 0.0
            opened = late - ended
            _add_ends(leaves, table, ended, late, t, origin, scale, length, signed(_BEGINNINGS | _ENDINGS))
        else:
            opened = late - begun + lasting - ended
            _add_ends(leaves, table, begun, late, t, origin, scale, length, signed(_BEGINNINGS))
            _add_ends(leaves, table, ended, lasting, t, origin, scale, length, signed(_ENDINGS))
    else:
        _add_ends(leaves, table, start, stop, t, origin, scale, length, signed(_BEGINNINGS | _ENDINGS))
    changes = table.changes
    for k in range(_SPARE_BINS):
        run += changes[k]
    inner = changes[_SPARE_BINS:]
    for k in range(length):
        run += inner[k]
        out[k] = run
    for k in range(_BINS + 2 * _SPARE_BINS):
        changes[k] = 0.0
    return opened


@vectorised
def _stack_maxima(maxima: Array, length: int, levels: int) -> None:
    """Level ℓ + 1 holds the larger of two neighbouring runs of level ℓ, so any range is covered by two runs."""
    stride = length + PADDING
    for level in range(levels):
        below = maxima[level * stride :]
        above = maxima[(level + 1) * stride :]
        shifted = below[1 << level :]
        for k in range(_padded(length - (2 << level) + 1)):
            left = below[k]
            right = shifted[k]
            above[k] = left if left > right else right


@kernel
def level_of(bins: int) -> int:
    """⌊log₂ bins⌋, read from the exponent of a float."""
    return (signed(np.float64(bins).view(np.int64)) >> 52) - 1023


@kernel
def widening_of(leaves: Leaves, box: Array, t: float) -> tuple[float, int]:
    """How much the box widens a typical row's interval, and the coordinate that does so most."""
    m = len(box) // 2
    total = 1e-7
    most = 0.0
    along = 0
    for j in range(leaves.slides, m):
        widening = box[m + j] * (leaves.typical[j] + _LEAST_OFFSET + (t if j == m - 1 else 0.0))
        total += widening
        if widening > most:
            most = widening
            along = j
    return total, along


@kernel
def tabulate(leaves: Leaves, box: Array, t: float, table: Profiles) -> float:
    """Fill `table` for this box, and return the work done, in rows."""
    m = len(box) // 2
    widening = widening_of(leaves, box, t)[0]
    for j in range(m):
        farthest = abs(box[j]) + box[m + j]
        table.slopes[_CENTRE, j] = box[j]
        table.slopes[_HALF_WIDTH, j] = box[m + j] + (m + 8) * 1.2e-7 * farthest
        table.slopes[_FARTHEST, j] = farthest * (1 + 1e-5)
    span = 2 * box[m] * -leaves.anchors[0, 0] if leaves.slides else 0.0
    lanes = min(LANES, max(1, math.ceil(span * _BINS_PER_WIDENING / widening)))
    step = span / lanes if lanes > 1 else widening / _BINS_PER_WIDENING
    count = 0
    fixed = leaves.aside
    place = 0
    work = 0.0
    for leaf in range(len(leaves.starts) - 1):
        position = 0.0
        radius = 1e-9
        support = t * table.slopes[_FARTHEST, m - 1]
        for j in range(m):
            position -= box[j] * leaves.anchors[j, leaf]
            radius += (box[m + j] + 1e-12) * abs(leaves.anchors[j, leaf])
            support += table.slopes[_FARTHEST, j] * leaves.half_widths[j, leaf]
        low = position - radius
        high = position + radius
        if low > support or high < -support:
            continue
        sliding = lanes > 1 and high - low < (_BINS - 4) * step
        if not sliding:
            low = max(low, -support)
            high = min(high, support)
        scale = 1 / (step if sliding else max(step, (high - low) / (_BINS - 4)))
        length = int((high - low) * scale) + 3
        out = table.maxima[place : place + length]
        work += _profile(leaves, table, leaf, t, low, scale, out) + 3 * length + 300
        if not _varies(out):
            fixed += out[0]
            continue
        levels = level_of(length - (lanes - 1) * sliding)
        _stack_maxima(table.maxima[place:], length, levels)
        table.places[count] = place
        table.lengths[count] = length
        table.origins[count] = low
        table.scales[count] = scale
        table.sliding[count] = sliding
        for j in range(m):
            table.anchors[j, count] = leaves.anchors[j, leaf]
        count = count + 1
        place = place + (levels + 1) * (length + PADDING)
    table.state[VARYING_LEAVES] = count
    table.state[FIXED_WEIGHT] = fixed
    table.state[LANES_IN_USE] = lanes
    table.state[LANE_WIDTH] = 2 * box[m] / lanes
    return work


@kernel
def _varies(values: Array) -> bool:
    k = len(values) - 1
    while k and values[k] == values[0]:
        k -= 1
    return k > 0
