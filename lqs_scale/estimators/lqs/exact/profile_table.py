"""Per cell, the most weight that a box of hyperplanes can cover, as a function of one number.

With z = anchor + offset, w covers a row when its position u = −w·anchor lies within w·offset ± t·w_last.
Over a box that interval moves only by the box's width times the offset, which is small. The weight
of the intervals that meet each bin of u is the cell's profile. docs/bounds.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.exact.cells import PADDING, Cells
from lqs_scale.kernels.jit import kernel, signed, single, unsigned, vectorised

LANES = 64
"""Intercepts that are tried at once."""
_BINS = 192
"""A profile must cover three times the intercepts that are tried at once."""
_LEVELS = 8
"""Doublings of a range of bins whose maximum is kept: 2⁸ covers all bins."""
_SPARE = 16
"""Ends outside the bins are spread over this many more, so that no addition waits for the one before."""
_TILE = 1024
"""Rows handled at a time, so that they stay in the first-level cache."""
_BINS_PER_BLUR = 8
"""Bins this much finer than a box's blur add little to it."""
_LEAST_OFFSET = 0.03
"""Far rows are not typical, but they too must be decided in the end."""


class Profiles(NamedTuple):
    """The cells whose profile varies within one box. The first `state[0]` entries are in use."""

    maxima: Array
    """Per cell and level ℓ, from `places` on: the largest of 2^ℓ bins in a row."""
    places: Array
    lengths: Array
    origins: Array
    """Where bin 0 begins."""
    scales: Array
    """Bins per unit of u."""
    sliding: Array
    """Whether one bin is one lane. Far cells have wider bins, and count for all lanes alike."""
    anchors: Array
    state: Array
    """The number of cells, the weight that does not vary, the lanes in use and the width of one."""
    slopes: Array
    """The box's centre, its half-widths with the allowance for rounding, and the largest |w|."""
    changes: Array
    middle: Array
    blur: Array
    bins: Array


def profiles_for(cells: Cells) -> Profiles:
    m, count = cells.anchors.shape
    return Profiles(
        maxima=np.zeros((count * _LEVELS + 1) * (_BINS + PADDING), np.float32),
        places=np.empty(count, np.int64),
        lengths=np.empty(count, np.int64),
        origins=np.empty(count),
        scales=np.empty(count),
        sliding=np.empty(count, np.bool_),
        anchors=np.empty((m, count)),
        state=np.empty(4),
        changes=np.zeros(_BINS + 2 * _SPARE),
        middle=np.zeros(_TILE, np.float32),
        blur=np.zeros(_TILE, np.float32),
        bins=np.empty(_TILE, np.uint32),
        slopes=np.empty((3, m)),
    )


@vectorised
def _shear(cells: Cells, p: Profiles, first: int, size: int, scale: float) -> None:
    """The features' part of w·offset at the box's centre, and how far the box can move it. Both in bins."""
    last, middle, blur, slopes = len(cells.offsets) - 2, p.middle, p.blur, p.slopes
    for j in range(cells.slides, max(last, cells.slides) + 1, 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, d = (
            cells.offsets[j, first:],
            cells.offsets[j1, first:],
            cells.offsets[j2, first:],
            cells.offsets[j3, first:],
        )
        s0, s1, s2, s3 = scale * (j <= last), scale * (j + 1 <= last), scale * (j + 2 <= last), scale * (j + 3 <= last)
        ca, cb, cc, cd = (
            single(slopes[0, j] * s0),
            single(slopes[0, j1] * s1),
            single(slopes[0, j2] * s2),
            single(slopes[0, j3] * s3),
        )
        ha, hb, hc, hd = (
            single(slopes[1, j] * s0),
            single(slopes[1, j1] * s1),
            single(slopes[1, j2] * s2),
            single(slopes[1, j3] * s3),
        )
        kept = single(j > cells.slides)
        for i in range(size):
            middle[i] = kept * middle[i] + ca * a[i] + cb * b[i] + cc * c[i] + cd * d[i]
            blur[i] = kept * blur[i] + ha * abs(a[i]) + hb * abs(b[i]) + hc * abs(c[i]) + hd * abs(d[i])
    for j in range(len(cells.extents)):
        extent, slope = cells.extents[j, first:], single(slopes[2, j] * scale)
        for i in range(size):
            blur[i] += slope * extent[i]


@vectorised
def _mark(
    cells: Cells,
    p: Profiles,
    first: int,
    size: int,
    c: float,
    h: float,
    level: float,
    shift: float,
    length: int,
    sign: float,
) -> None:
    """Add sign·weight in the bin of each row's end: the lower one for sign 1, and the upper one for −1."""
    offset, middle, blur, bins = cells.offsets[len(cells.offsets) - 1, first:], p.middle, p.blur, p.bins
    lowest, highest, side = single(_SPARE), single(_SPARE + length), single(sign)
    slope, width, edge, base = single(c), single(h), single(level * sign), single(shift)
    # The rows are nearly in the order of their bins, so most of those outside form two runs.
    early, late = np.int32(size), np.int32(-1)
    for i in range(_padded(size)):
        k = np.int32(i)
        at = middle[i] + slope * offset[i] + base - side * (blur[i] + width * abs(offset[i] - edge))
        spare = single(np.int32(k & np.int32(_SPARE - 1)))
        bins[i] = np.int32(spare if at < lowest else (at if at < highest else highest + spare))
        early = min(early, np.int32(size) if at < lowest else k)
        late = max(late, k if at < highest and k < np.int32(size) else np.int32(-1))
    changes, w = p.changes, cells.w[first:]
    changes[0] += sign * (cells.cumulative[first + early] - cells.cumulative[first])
    for i in range(unsigned(early), unsigned(late + 1)):
        changes[bins[i]] += sign * w[i]


@kernel
def _padded(size: int) -> int:
    """Whole vector loops run faster than shorter ones with a remainder."""
    return (size + PADDING - 1) // PADDING * PADDING


@kernel
def _add_ends(
    cells: Cells, p: Profiles, start: int, stop: int, t: float, origin: float, scale: float, length: int, which: int
) -> None:
    """Add the weight where these rows' intervals begin (`which` & 1), and take it off after they end (& 2)."""
    m = len(cells.offsets)
    c, h = p.slopes[0, m - 1], p.slopes[1, m - 1]
    margin = (m + 8) * 1.2e-7 * (abs(origin) + t + (length + _SPARE) / scale)
    margin += 2e-9 * abs(cells.anchors[0, 0]) * p.slopes[2, 0] * cells.slides
    begins, ends = (-t * c - margin - origin) * scale + _SPARE, (t * c + margin - origin) * scale + _SPARE + 1
    for first in range(start, stop, _TILE):
        size = min(_TILE, stop - first)
        _shear(cells, p, first, _padded(size), scale)
        if which & 1:
            _mark(cells, p, first, size, c * scale, h * scale, t, begins, length, 1.0)
        if which & 2:
            _mark(cells, p, first, size, c * scale, h * scale, t, ends, length, -1.0)


@kernel
def _first_above(values: Array, start: int, stop: int, limit: float) -> int:
    size = stop - start
    while size > 0:
        half = size >> 1
        below = values[unsigned(start + half)] <= limit
        start += (size - half) * below
        size = half
    return start


@kernel
def _profile(cells: Cells, p: Profiles, cell: int, t: float, origin: float, scale: float, out: Array) -> int:
    """Fill `out` with one cell's profile, and return the number of rows that it had to open."""
    m, length, start, stop = len(cells.offsets), len(out), cells.starts[cell], cells.starts[cell + 1]
    run, opened = 0.0, stop - start
    if p.slopes[0, m - 1] == 1 and p.slopes[1, m - 1] < 1e-5 and not len(cells.extents):
        # Here an interval stays near offset ± t, so only two runs of the sorted rows can have an end in the bins.
        spread = 1e-5 * (t + abs(origin) + length / scale)
        for j in range(m - 1):
            spread += p.slopes[2, j] * cells.reach[j, cell]
        low, high, y = (
            origin - 1 / scale - spread * 1.0001,
            origin + length / scale + spread * 1.0001,
            cells.offsets[m - 1],
        )
        begun, ended = _first_above(y, start, stop, low + t), _first_above(y, start, stop, low - t)
        late, lasting = _first_above(y, begun, stop, high + t), _first_above(y, ended, stop, high - t)
        run = cells.cumulative[begun] - cells.cumulative[ended]
        if lasting - begun > (late - ended) // 4:
            run, opened = 0.0, late - ended
            _add_ends(cells, p, ended, late, t, origin, scale, length, signed(3))
        else:
            opened = late - begun + lasting - ended
            _add_ends(cells, p, begun, late, t, origin, scale, length, signed(1))
            _add_ends(cells, p, ended, lasting, t, origin, scale, length, signed(2))
    else:
        _add_ends(cells, p, start, stop, t, origin, scale, length, signed(3))
    changes = p.changes
    for k in range(_SPARE):
        run += changes[k]
    inner = changes[_SPARE:]
    for k in range(length):
        run += inner[k]
        out[k] = run
    for k in range(_BINS + 2 * _SPARE):
        changes[k] = 0.0
    return opened


@vectorised
def _stack_maxima(maxima: Array, length: int, levels: int) -> None:
    stride = length + PADDING
    for level in range(levels):
        below, above = maxima[level * stride :], maxima[(level + 1) * stride :]
        shifted = below[1 << level :]
        for k in range(_padded(length - (2 << level) + 1)):
            left, right = below[k], shifted[k]
            above[k] = left if left > right else right


@kernel
def level_of(bins: int) -> int:
    """⌊log₂ bins⌋, read from the exponent of a float."""
    return (signed(np.float64(bins).view(np.int64)) >> 52) - 1023


@kernel
def blur_of(cells: Cells, box: Array, t: float) -> tuple[float, int]:
    """How much the box widens a typical row's interval, and the coordinate that does so most."""
    m, total, most, along = len(box) // 2, 1e-7, 0.0, 0
    for j in range(cells.slides, m):
        blur = box[m + j] * (cells.typical[j] + _LEAST_OFFSET + (t if j == m - 1 else 0.0))
        total += blur
        if blur > most:
            most, along = blur, j
    return total, along


@kernel
def tabulate(cells: Cells, box: Array, t: float, p: Profiles) -> float:
    """Fill `p` for this box, and return the work done, in rows."""
    m, blur = len(box) // 2, blur_of(cells, box, t)[0]
    for j in range(m):
        farthest = abs(box[j]) + box[m + j]
        p.slopes[0, j], p.slopes[1, j] = box[j], box[m + j] + (m + 8) * 1.2e-7 * farthest
        p.slopes[2, j] = farthest * (1 + 1e-5)
    span = 2 * box[m] * -cells.anchors[0, 0] if cells.slides else 0.0
    lanes = min(LANES, max(1, math.ceil(span * _BINS_PER_BLUR / blur)))
    step = span / lanes if lanes > 1 else blur / _BINS_PER_BLUR
    count, fixed, place, work = 0, cells.aside, 0, 0.0
    for cell in range(len(cells.starts) - 1):
        position, radius, support = 0.0, 1e-9, t * p.slopes[2, m - 1]
        for j in range(m):
            position -= box[j] * cells.anchors[j, cell]
            radius += (box[m + j] + 1e-12) * abs(cells.anchors[j, cell])
            support += p.slopes[2, j] * cells.reach[j, cell]
        low, high = position - radius, position + radius
        if low > support or high < -support:
            continue
        sliding = lanes > 1 and high - low < (_BINS - 4) * step
        if not sliding:
            low, high = max(low, -support), min(high, support)
        scale = 1 / (step if sliding else max(step, (high - low) / (_BINS - 4)))
        length = int((high - low) * scale) + 3
        out = p.maxima[place : place + length]
        work += _profile(cells, p, cell, t, low, scale, out) + 3 * length + 300
        if not _varies(out):
            fixed += out[0]
            continue
        levels = level_of(length - (lanes - 1) * sliding)
        _stack_maxima(p.maxima[place:], length, levels)
        p.places[count], p.lengths[count], p.origins[count], p.scales[count] = place, length, low, scale
        p.sliding[count] = sliding
        for j in range(m):
            p.anchors[j, count] = cells.anchors[j, cell]
        count, place = count + 1, place + (levels + 1) * (length + PADDING)
    p.state[0], p.state[1], p.state[2], p.state[3] = count, fixed, lanes, 2 * box[m] / lanes
    return work


@kernel
def _varies(values: Array) -> bool:
    k = len(values) - 1
    while k and values[k] == values[0]:
        k -= 1
    return k > 0
