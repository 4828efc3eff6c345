"""Sending rows to clusters: to the nearest k-means cell, then down that cell's splits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.core.rows import Block, Tally
from lqs_scale.kernels.dense import TILE, dot, multiply_tile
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
    splits: Array
    """Per split: the coordinate, and the links for points up to and above the threshold."""
    thresholds: Array


@vectorised
def _place(space: Space, xt: Array, y: Array, start: int, size: int, centred: Array, points: Array) -> None:
    p = len(xt)
    for j in range(p + 1):
        source, target = xt[j, start:] if j < p else y[start:], centred[j]
        for i in range(size):
            target[i] = source[i] - space.centre[j]
    multiply_tile(space.matrix, centred, size, points)
    for k in range(p + 1):
        point, far = points[k, :size], 0
        for i in range(size):
            far += not abs(point[i]) <= _FAR
        for i in range(size if far else 0):
            if not abs(point[i]) <= _FAR:
                length = abs(point[i]) if abs(point[i]) < 1e300 else 1e300
                point[i] = math.copysign(_FAR * (1 + math.log(length / _FAR)), point[i])
    for i in range(size):
        points[p + 1, i] = space.stretch * min(max(points[p, i], -_EDGE), _EDGE)


@vectorised
def _nearest(centroids: Array, points: Array, size: int, scores: Array, cells: Array) -> None:
    best = scores[-1, :size]
    best[:] = -np.inf
    for c in range(len(centroids)):
        multiply_tile(centroids[c : c + 1], points, size, scores)
        score, offset = scores[0], dot(centroids[c], centroids[c]) / 2
        for i in range(size):
            new, old, cell = score[i] - offset, best[i], cells[i]
            best[i] = new if new > old else old
            cells[i] = cell + (c - cell) * (new > old)


@vectorised
def _descend(forest: Forest, points: Array, cells: Array, labels: Array, moving: Array) -> None:
    """One step at a time for all rows still on their way, so that no branch depends on a split just computed."""
    count = unsigned(0)
    for i in range(len(labels)):
        labels[i] = cells[i]
        moving[count] = i
        count += unsigned(cells[i] >= 0)
    while count:
        total, count = count, unsigned(0)
        for k in range(total):
            i = moving[k]
            node = unsigned(labels[i])
            above = points[unsigned(forest.splits[node, 0]), i] > forest.thresholds[node]
            labels[i] = forest.splits[node, unsigned(1 + above)]
            moving[count] = i
            count += unsigned(labels[i] >= 0)
    for i in range(len(labels)):
        labels[i] = ~labels[i]


@kernel
def clusters_of(space: Space, forest: Forest, xt: Array, y: Array) -> Array:
    """Each row's cluster at each count."""
    labels, moving = np.empty((len(forest.roots), len(y)), np.int64), np.empty(TILE + 1, np.uint64)
    # Rows of a power-of-two length would all compete for the same cache sets.
    centred, points, scores = np.empty((len(xt) + 2, TILE + 8)), np.empty((len(xt) + 2, TILE + 8)), np.empty((2, TILE))
    cells, roots = np.zeros(TILE, np.int64), np.empty(TILE, np.int64)
    for start in range(0, len(y), TILE):
        size = min(TILE, len(y) - start)
        _place(space, xt, y, start, size, centred, points)
        _nearest(forest.centroids, points, size, scores, cells)
        for level in range(len(labels)):
            for i in range(size):
                roots[i] = forest.roots[level, unsigned(cells[i])]
            _descend(forest, points, roots, labels[level, start : start + size], moving)
    return labels


@vectorised
def _count(block: Block, labels: Array, representatives: Array, weights: Array, farthest: Array, row: Array) -> None:
    p = len(block.xt)
    for i in range(len(block.y)):
        for j in range(p):
            row[j] = block.xt[j, i]
        for level in range(len(labels)):
            cluster = unsigned(labels[level, i])
            distance = (block.y[i] - representatives[cluster, p]) ** 2
            for j in range(p):
                distance += (row[j] - representatives[cluster, j]) ** 2
            weights[cluster] += block.w[i]
            farthest[cluster] = max(farthest[cluster], distance)


@dataclass(frozen=True)
class ClusterJob:
    """Each cluster's weight, and its largest squared distance from its representative in the user's units."""

    space: Space
    forest: Forest
    representatives: Array
    """x and then y, one row per cluster."""

    def visit(self, block: Block, tally: Tally) -> None:
        weights = tally.sums.setdefault("weights", np.zeros(len(self.representatives)))
        farthest = tally.maxima.setdefault("farthest", np.zeros(len(weights)))
        labels = clusters_of(self.space, self.forest, block.xt, block.y)
        _count(block, labels, self.representatives, weights, farthest, np.empty(len(block.xt)))
