"""Sending rows to clusters: to the nearest k-means cell, then down that cell's splits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.core.rows import Block, Tally
from lqs_scale.kernels.dense import TILE, subtract_multiple
from lqs_scale.kernels.jit import kernel, unsigned, vectorised
from lqs_scale.search.frame import Frame

_FAR = 1000.0
_EDGE = 2.0


class Space(NamedTuple):
    """Where rows are clustered: whitened x and residual, and the residual again, clipped and stretched.

    The stretched coordinate keeps inliers and outliers apart. Far values are compressed
    logarithmically, so that faiss's float32 can hold them.
    """

    centre: Array
    matrix: Array
    stretch: float

    @staticmethod
    def of(frame: Frame, stretch: float) -> "Space":
        p = len(frame.base)
        matrix = np.zeros((p + 1, p + 1))
        matrix[:p, :p], matrix[p] = frame.whiten, np.append(-frame.base, 1) / frame.scale
        return Space(np.append(frame.centre, frame.y_centre), matrix, stretch)

    def points(self, xt: Array, y: Array) -> Array:
        """One row per point."""
        points, tile = np.empty((len(y), len(xt) + 2)), np.empty((2, len(xt) + 2, TILE))
        for start in range(0, len(y), TILE):
            size = min(TILE, len(y) - start)
            _place(self, xt, y, start, size, tile[0], tile[1])
            points[start : start + size] = tile[1, :, :size].T
        return points


class Forest(NamedTuple):
    """Splits for several cluster counts below the same cells. A link ~c, being negative, is cluster c."""

    centroids: Array
    roots: Array
    """Per cluster count and cell: the first split, or a link to a cluster."""
    planes: Array
    """Per split: a normal, followed by the threshold."""
    links: Array


@vectorised
def _place(space: Space, xt: Array, y: Array, start: int, size: int, centred: Array, points: Array) -> None:
    p = len(xt)
    for j in range(p + 1):
        source, target = xt[j, start:] if j < p else y[start:], centred[j]
        for i in range(size):
            target[i] = source[i] - space.centre[j]
    for k in range(p + 1):
        point, far = points[k, :size], 0
        point[:] = 0.0
        for j in range(p + 1):
            if space.matrix[k, j] != 0:
                subtract_multiple(point, -space.matrix[k, j], centred[j, :size])
        for i in range(size):
            far += not abs(point[i]) <= _FAR
        for i in range(size if far else 0):
            if not abs(point[i]) <= _FAR:
                length = abs(point[i]) if abs(point[i]) < 1e300 else 1e300
                point[i] = math.copysign(_FAR * (1 + math.log(length / _FAR)), point[i])
    for i in range(size):
        points[p + 1, i] = space.stretch * min(max(points[p, i], -_EDGE), _EDGE)


@vectorised
def _nearest(centroids: Array, points: Array, size: int, score: Array, best: Array, cells: Array) -> None:
    best[:] = np.inf
    for c in range(len(centroids)):
        offset = 0.0
        for j in range(centroids.shape[1]):
            offset += centroids[c, j] ** 2 / 2
        score[:] = offset
        for j in range(0, centroids.shape[1] - 1, 2):
            a, b, for_a, for_b = points[j], points[j + 1], centroids[c, j], centroids[c, j + 1]
            for i in range(size):
                score[i] -= for_a * a[i] + for_b * b[i]
        if centroids.shape[1] % 2:
            subtract_multiple(score[:size], centroids[c, -1], points[-1, :size])
        for i in range(size):
            cells[i] = c if score[i] < best[i] else cells[i]
            best[i] = score[i] if score[i] < best[i] else best[i]


@vectorised
def _descend(forest: Forest, level: int, points: Array, cells: Array, labels: Array) -> None:
    m = len(points)
    for i in range(len(labels)):
        labels[i] = forest.roots[level, cells[i]]
    # Level by level rather than row by row, so that no branch depends on the split just computed.
    moving = True
    while moving:
        moving = False
        for i in range(len(labels)):
            if labels[i] >= 0:
                node, along = unsigned(labels[i]), 0.0
                for j in range(m):
                    along += forest.planes[node, j] * points[j, i]
                labels[i] = forest.links[node, unsigned(along > forest.planes[node, m])]
                moving = True
    for i in range(len(labels)):
        labels[i] = ~labels[i]


@kernel
def clusters_of(space: Space, forest: Forest, xt: Array, y: Array) -> Array:
    """Each row's cluster at each count."""
    labels = np.empty((len(forest.roots), len(y)), np.int64)
    centred, points = np.empty((len(xt) + 2, TILE)), np.empty((len(xt) + 2, TILE))
    score, best, cells = np.empty(TILE), np.empty(TILE), np.zeros(TILE, np.int64)
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        _place(space, xt, y, start, size, centred, points)
        _nearest(forest.centroids, points, size, score, best, cells)
        for level in range(len(labels)):
            _descend(forest, level, points, cells, labels[level, start : start + size])
    return labels


@vectorised
def _count(block: Block, labels: Array, representatives: Array, weights: Array, farthest: Array, sums: Array) -> None:
    p = len(block.xt)
    for start in range(0, len(block.y), TILE):
        size = min(TILE, len(block.y) - start)
        w = block.w[start : start + size]
        for level in range(len(labels)):
            mine = labels[level, start : start + size]
            sums[:] = 0.0
            for j in range(p + 1):
                values, centres = block.xt[j, start:] if j < p else block.y[start:], representatives[j]
                for i in range(size):
                    sums[i] += (values[i] - centres[unsigned(mine[i])]) ** 2
            for i in range(size):
                cluster = unsigned(mine[i])
                weights[cluster] += w[i]
                farthest[cluster] = max(farthest[cluster], sums[i])


@dataclass(frozen=True)
class ClusterJob:
    """Each cluster's weight, and its largest squared distance from its representative in the user's units."""

    space: Space
    forest: Forest
    representatives: Array
    """x above y, one column per cluster."""

    def visit(self, block: Block, tally: Tally) -> None:
        weights = tally.sums.setdefault("weights", np.zeros(self.representatives.shape[1]))
        farthest = tally.maxima.setdefault("farthest", np.zeros(len(weights)))
        labels = clusters_of(self.space, self.forest, block.xt, block.y)
        _count(block, labels, self.representatives, weights, farthest, np.empty(TILE))
