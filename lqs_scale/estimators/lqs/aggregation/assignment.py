"""Sending rows to clusters: to the nearest k-means cell, then down that cell's splits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Largest
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, dense
from lqs_scale.kernels.columns import columns_of
from lqs_scale.kernels.dense import TILE, assign, dot, multiply_tile, tiles
from lqs_scale.kernels.jit import kernel, unsigned, vectorised
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.numerics.whitening import Whitening

_COMPRESS_BEYOND = 1000.0
"""Coordinates beyond this are compressed, since faiss squares them in float32."""
_STRETCH_UP_TO = 2.0
"""In objectives. Residuals beyond it are all simply outliers, so the stretch stops there."""
_CENTROIDS_AT_ONCE = 8
"""Centroids whose scores for one tile fit in the first-level cache."""


class Space(NamedTuple):
    """Where rows are clustered: whitened x and residual, and the residual again, clipped and stretched.

    The stretched coordinate keeps inliers and outliers apart. Far values are compressed
    logarithmically, so that faiss's float32 can hold them.
    """

    centre: Array
    matrix: Array
    stretch: float
    is_small: bool
    """Whether the rows are so few that NumPy does the work. One way must serve them all, as each rounds its own."""

    @staticmethod
    def of(whitening: Whitening, stretch: float, is_small: bool = False) -> "Space":
        """The space with these whitened coordinates, in which the residual is stretched by this factor."""
        p = len(whitening.base)
        matrix = np.zeros((p + 1, p + 1))
        matrix[:p, :p] = whitening.whiten
        matrix[p] = np.append(-whitening.base, 1) / whitening.scale
        return Space(np.append(whitening.centre, whitening.y_centre), matrix, stretch, is_small)

    def points(self, xt: Array, y: Array) -> Array:
        """The rows' coordinates in the space, with one array row for each."""
        if self.is_small:
            return self._plain_points(xt, y)
        points = np.empty((len(y), len(xt) + 2))
        centred = tiles(len(xt) + 2)
        placed = tiles(len(xt) + 2)
        for start in range(0, len(y), TILE):
            size = min(TILE, len(y) - start)
            _place(self, xt, y, start, size, centred, placed)
            points[start : start + size] = placed[:, :size].T
        return points

    def _plain_points(self, xt: Array, y: Array) -> Array:
        points = np.einsum("kj,ji->ki", self.matrix, np.vstack([xt, y]) - self.centre[:, None])
        lengths = np.fmin(np.abs(points), 1e300)
        compressed = _COMPRESS_BEYOND * (1 + np.log(np.maximum(lengths / _COMPRESS_BEYOND, 1)))
        points = np.copysign(np.minimum(lengths, compressed), points)
        stretched = self.stretch * np.clip(points[-1], -_STRETCH_UP_TO, _STRETCH_UP_TO)
        return dense(np.vstack([points, stretched]).T)


class Forest(NamedTuple):
    """For each cluster count and k-means cell, a tree of axis-parallel splits. A negative link ~c is cluster c."""

    centroids: Array
    roots: Array
    """Per cluster count and cell: the first split, or a link to a cluster."""
    splits: Array
    """Per split: the coordinate, and the links for points up to and above the threshold."""
    thresholds: Array
    parents: Array = np.zeros(0, np.int64)
    """Per cluster: the one of the count before that holds it, or −1 where the two counts are not nested."""


@vectorised
def _place(space: Space, xt: Array, y: Array, start: int, size: int, centred: Array, points: Array) -> None:
    """Fill `centred` with a tile's (x, y) less the centre, and `points` with its coordinates in the space."""
    p = len(space.centre) - 1
    for j in range(p + 1):
        source = xt[j][start:] if j < p else y[start:]
        target = centred[j]
        middle = space.centre[j]
        for i in range(size):
            target[i] = source[i] - middle
    multiply_tile(space.matrix, centred, size, points)
    for k in range(p + 1):
        point = points[k, :size]
        far = 0
        for i in range(size):
            far += not abs(point[i]) <= _COMPRESS_BEYOND
        for i in range(size if far else 0):
            if not abs(point[i]) <= _COMPRESS_BEYOND:
                length = abs(point[i]) if abs(point[i]) < 1e300 else 1e300
                point[i] = math.copysign(_COMPRESS_BEYOND * (1 + math.log(length / _COMPRESS_BEYOND)), point[i])
    residual = points[p]
    stretched = points[p + 1]
    for i in range(size):
        clipped = residual[i] if residual[i] < _STRETCH_UP_TO else _STRETCH_UP_TO
        stretched[i] = space.stretch * (clipped if clipped > -_STRETCH_UP_TO else -_STRETCH_UP_TO)


@vectorised
def _nearest(centroids: Array, points: Array, size: int, scores: Array, cells: Array) -> None:
    """Each point's nearest centroid c, which is the one with the greatest cᵀz − ‖c‖²/2."""
    best = scores[-1, :size]
    best[:] = -np.inf
    for c in range(len(centroids)):
        if c % _CENTROIDS_AT_ONCE == 0:
            multiply_tile(centroids[c : c + _CENTROIDS_AT_ONCE], points, size, scores)
        score = scores[c % _CENTROIDS_AT_ONCE]
        offset = dot(centroids[c], centroids[c]) / 2
        for i in range(size):
            new = score[i] - offset
            old = best[i]
            cell = cells[i]
            best[i] = new if new > old else old
            cells[i] = cell + (c - cell) * (new > old)


@vectorised
def _descend(forest: Forest, resolution: int, points: Array, cells: Array, labels: Array, moving: Array) -> None:
    """Send each row from its cell down the splits to its cluster.

    All rows take one step at a time, so that no branch depends on a split just computed.
    """
    count = unsigned(0)
    roots = forest.roots[resolution]
    splits = forest.splits
    thresholds = forest.thresholds
    for i in range(len(labels)):
        labels[i] = link = roots[unsigned(cells[i])]
        moving[count] = i
        count += unsigned(link >= 0)
    while count:
        total = count
        count = unsigned(0)
        for k in range(total):
            i = moving[k]
            node = unsigned(labels[i])
            above = points[unsigned(splits[node, 0]), i] > thresholds[node]
            labels[i] = link = splits[node, unsigned(1) + unsigned(above)]
            moving[count] = i
            count += unsigned(link >= 0)
    for i in range(len(labels)):
        labels[i] = ~labels[i]


class _Workspace(NamedTuple):
    """Working memory for one tile of rows."""

    centred: Array
    points: Array
    scores: Array
    cells: Array
    moving: Array
    labels: Array


@kernel
def _workspace_for(space: Space, forest: Forest) -> _Workspace:
    coordinates = len(space.centre) + 1
    return _Workspace(
        centred=tiles(coordinates),
        points=tiles(coordinates),
        scores=tiles(_CENTROIDS_AT_ONCE + 1),
        cells=np.zeros(TILE, np.int64),
        moving=np.empty(TILE + 1, np.uint64),
        labels=np.empty((len(forest.roots), TILE), np.int64),
    )


@kernel
def _label(space: Space, forest: Forest, xt: Array, y: Array, start: int, size: int, workspace: _Workspace) -> None:
    """Fill `workspace.labels` for one tile. Where the counts are nested, a coarser label follows from the finer one."""
    _place(space, xt, y, start, size, workspace.centred, workspace.points)
    _nearest(forest.centroids, workspace.points, size, workspace.scores, workspace.cells)
    last = len(forest.roots) - 1
    for resolution in range(last, -1, -1):
        own = workspace.labels[resolution, :size]
        finer = workspace.labels[min(resolution + 1, last)]
        if resolution < last and len(forest.parents) and forest.parents[finer[0]] >= 0:
            for i in range(size):
                own[i] = forest.parents[unsigned(finer[i])]
        else:
            _descend(forest, resolution, workspace.points, workspace.cells, own, workspace.moving)


def clusters_of(space: Space, forest: Forest, xt: Array, y: Array) -> Array:
    """Each row's cluster at each count."""
    if not space.is_small:
        return _label_all(space, forest, xt, y)
    points = space.points(xt, y)
    scores = np.einsum("ij,cj->ic", points, forest.centroids) - (forest.centroids**2).sum(axis=1) / 2
    links = forest.roots[:, scores.argmax(axis=1)]
    while (links >= 0).any():
        resolutions, rows = np.nonzero(links >= 0)
        nodes = links[resolutions, rows]
        is_above = points[rows, forest.splits[nodes, 0]] > forest.thresholds[nodes]
        links[resolutions, rows] = forest.splits[nodes, 1 + is_above]
    labels = ~links
    for resolution in reversed(range(len(labels) - 1 if len(forest.parents) else 0)):
        parents = forest.parents[labels[resolution + 1]]
        labels[resolution] = np.where(parents >= 0, parents, labels[resolution])
    return labels


@kernel
def _label_all(space: Space, forest: Forest, xt: Array, y: Array) -> Array:
    labels = np.empty((len(forest.roots), len(y)), np.int64)
    workspace = _workspace_for(space, forest)
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        _label(space, forest, xt, y, start, size, workspace)
        for resolution in range(len(labels)):
            assign(labels[resolution, start:], workspace.labels[resolution, :size])
    return labels


@kernel
def _squared_distances(centred: Array, labels: Array, centres: Array, out: Array) -> None:
    """out[i] = ‖row i of the tile − the centre of its cluster‖², four coordinates in each loop.

    `centres` holds one centre after another.
    """
    m = len(centred) - 1
    out[:] = 0.0
    for j in range(0, m - 3, 4):
        a = centred[j]
        b = centred[j + 1]
        c = centred[j + 2]
        d = centred[j + 3]
        own = centres[j:]
        for i in range(len(out)):
            at = unsigned(labels[i] * m)
            first = a[i] - own[at]
            second = b[i] - own[at + unsigned(1)]
            third = c[i] - own[at + unsigned(2)]
            fourth = d[i] - own[at + unsigned(3)]
            out[i] += (first * first + second * second) + (third * third + fourth * fourth)
    for j in range(m - m % 4, m):
        for i in range(len(out)):
            out[i] += (centred[j, i] - centres[unsigned(labels[i] * m + j)]) ** 2


@kernel
def _count(workspace: _Workspace, w: Array, centres: Array, near: Array, weights: Array, farthest: Array) -> None:
    """Add a labelled tile's weights to its clusters. Distances are needed only while some row is not `near`."""
    distances = workspace.scores[0, : len(w)]
    far = True
    for resolution in range(len(workspace.labels) - 1, -1, -1):
        labels = workspace.labels[resolution]
        for i in range(len(w)):
            weights[unsigned(labels[i])] += w[i]
        if far:
            _squared_distances(workspace.centred, labels, centres, distances)
            far = False
            for i in range(len(w)):
                if not distances[i] < near[unsigned(labels[i])]:
                    farthest[labels[i]] = max(farthest[labels[i]], distances[i])
                    far = True


@kernel
def _count_all(space: Space, forest: Forest, xt: Array, y: Array, w: Array, clusters: tuple[Array, ...]) -> None:
    centres, near, weights, farthest = clusters
    workspace = _workspace_for(space, forest)
    for start in range(0, len(y), TILE):
        _label(space, forest, xt, y, start, min(TILE, len(y) - start), workspace)
        _count(workspace, w[start : start + TILE], centres, near, weights, farthest)


@dataclass
class ClusterSizes(Accumulator):
    """Each cluster's weight, and its largest squared distance from its representative in the user's units."""

    weights: Array
    farthest: Largest


@dataclass(frozen=True)
class ClusterJob:
    """Sends every row to its cluster at each count."""

    space: Space
    forest: Forest
    representatives: Array
    """x and then y, one row per cluster."""
    near: Array
    """Per cluster: a squared distance below which a row cannot be the farthest, at that count or a smaller one."""

    def empty(self) -> ClusterSizes:
        """Clusters with no rows."""
        return ClusterSizes(np.zeros(len(self.near)), Largest(np.zeros(len(self.near))))

    def add(self, block: Block, accumulator: ClusterSizes) -> None:
        """Count these rows in their clusters."""
        if self.space.is_small:
            z = np.vstack([block.xt, block.y])
            for labels in clusters_of(self.space, self.forest, block.xt, block.y):
                np.add.at(accumulator.weights, labels, block.w)
                np.fmax.at(accumulator.farthest.values, labels, squared_lengths(z - self.representatives[labels].T))
            return
        centres = (self.representatives - self.space.centre).ravel()
        clusters = (centres, self.near, accumulator.weights, accumulator.farthest.values)
        _count_all(self.space, self.forest, columns_of(block), block.y, block.w, clusters)
