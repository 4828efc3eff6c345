"""Balanced clusters: faiss k-means finds the cells, and heavy cells are split to meet the cap.

Forcing equal sizes would pull far rows into a cluster and inflate D, so light cells stay as they are.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lqs_scale.aggregation.assignment import Forest, Space, clusters_of
from lqs_scale.core.problem import Array, Problem, dense

CAP = 1.5
_SAMPLED_CAP = 1.2
"""On a sample the cap is tighter, so that the counts on all rows stay below the real one."""


@dataclass(frozen=True)
class Clustering:
    forest: Forest
    labels: Array
    """Per cluster count, each sampled row's cluster. Clusters are numbered on from one count to the next."""
    starts: list[int]


def cluster(sample: Problem, space: Space, counts: Sequence[int], sampled: bool, seed: int) -> Clustering:
    points, cap = space.points(sample.xt, sample.y), _SAMPLED_CAP if sampled else CAP
    cells = max(1, int(0.75 * min(counts)))
    # As many k-means cells as leave room, within every count, for the splits that the cap needs.
    while True:
        centroids = _kmeans(points, sample.w, cells, seed)
        unsplit = Forest(centroids, ~np.arange(cells)[None], np.zeros((0, points.shape[1] + 1)), np.zeros((0, 2), int))
        cell = clusters_of(space, unsplit, sample.xt, sample.y)[0]
        used, cell = np.unique(cell, return_inverse=True)
        shares = np.bincount(cell, sample.w) / sample.total
        if cells == 1 or all(np.ceil(shares * count / cap).sum() <= count for count in counts):
            break
        cells = int(0.75 * cells)
    splitter = _Splitter(points, sample.w, [np.flatnonzero(cell == c) for c in range(len(used))], cap, sampled)
    roots, starts = [], [0]
    for count in counts:
        roots.append(splitter.grow(count, starts[-1]))
        starts.append(starts[-1] + splitter.clusters)
    planes = dense(splitter.planes).reshape(-1, points.shape[1] + 1)
    forest = Forest(dense(centroids[used]), np.array(roots), planes, np.array(splitter.links, np.int64).reshape(-1, 2))
    return Clustering(forest, clusters_of(space, forest, sample.xt, sample.y), starts)


def _kmeans(points: Array, weights: Array, count: int, seed: int) -> Array:
    import faiss  # Slow to import, and needed by one method only.

    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        kmeans = faiss.Kmeans(points.shape[1], count, niter=20, seed=seed % 2**31, min_points_per_centroid=1)
        kmeans.train(points.astype(np.float32), weights.astype(np.float32))
    finally:
        faiss.omp_set_num_threads(threads)
    return dense(kmeans.centroids)


@dataclass
class _Leaf:
    rows: Array
    weight: float
    quota: int
    """How many clusters it is to become."""
    holder: list[int]
    slot: int
    """holder[slot] is the link that leads here."""


@dataclass
class _Splitter:
    points: Array
    w: Array
    cells: list[Array]
    cap: float
    sampled: bool
    planes: list[Array] = field(default_factory=list)
    links: list[list[int]] = field(default_factory=list)
    clusters: int = 0

    def grow(self, count: int, first: int) -> list[int]:
        """Split the cells into `count` clusters, or more if repeated rows leave no other way to the cap."""
        total, roots = self.w.sum(), [0] * len(self.cells)
        weights = np.array([self.w[rows].sum() for rows in self.cells])
        quotas = np.ceil(weights / total * count / self.cap).astype(int)
        while quotas.sum() < count:
            quotas[np.argmax(weights / quotas)] += 1
        leaves = [_Leaf(rows, weights[c], quotas[c], roots, c) for c, rows in enumerate(self.cells)]
        queue = [(leaf.quota == 1, -leaf.weight, k) for k, leaf in enumerate(leaves)]
        heapq.heapify(queue)
        done: list[_Leaf] = []
        while queue:
            size = len(queue) + len(done)
            leaf = leaves[heapq.heappop(queue)[2]]
            wanted = leaf.quota > 1 or size < count or leaf.weight > self.cap * total / size
            halves = self._split(leaf) if wanted else []
            done += [] if halves else [leaf]
            for half in halves:
                heapq.heappush(queue, (half.quota == 1, -half.weight, len(leaves)))
                leaves.append(half)
        for number, leaf in enumerate(done):
            leaf.holder[leaf.slot] = ~(first + number)
        if self.sampled:
            self._fence_repeats(done, self.cap * total / len(done))
        self.clusters = len(done)
        return roots

    def _add_plane(self, leaf: _Leaf, normal: Array, threshold: float, links: list[int]) -> None:
        leaf.holder[leaf.slot] = len(self.planes)
        self.planes.append(np.append(normal, threshold))
        self.links.append(links)

    def _split(self, leaf: _Leaf) -> list[_Leaf]:
        """Cut across the longest axis, in the proportion of the quotas. Nothing if the rows are alike."""
        points, w = self.points[leaf.rows], self.w[leaf.rows]
        some = points[:: 1 + len(points) // 1000]
        some = some - some.mean(axis=0)
        # A slight tilt keeps rows on a lattice from tying.
        normal = np.linalg.eigh(some.T @ some)[1][:, -1]
        normal = normal * np.sign(normal @ _tilt(len(normal))) + 1e-3 * _tilt(len(normal))
        along = points @ normal
        order = np.argsort(along, kind="stable")
        along = along[order]
        gaps = np.flatnonzero(np.diff(along) > 1e-12 * (1 + np.abs(points).max()))
        if len(gaps) == 0:
            return []
        quota = max(leaf.quota, 2)
        left = np.cumsum(w[order])[gaps]
        best = int(np.argmin(np.abs(left - leaf.weight * (quota // 2) / quota)))
        cut, links = gaps[best] + 1, [0, 0]
        self._add_plane(leaf, normal, (along[cut - 1] + along[cut]) / 2, links)
        lower = int(np.clip(round(quota * left[best] / leaf.weight), 1, quota - 1))
        return [
            _Leaf(leaf.rows[order[:cut]], left[best], lower, links, 0),
            _Leaf(leaf.rows[order[cut:]], leaf.weight - left[best], quota - lower, links, 1),
        ]

    def _fence_repeats(self, leaves: list[_Leaf], limit: float) -> None:
        """A cluster over the cap may hold only copies of its one row; unsampled neighbours go next door."""
        light = [leaf for leaf in leaves if leaf.weight <= limit]
        centres = np.array([self.points[leaf.rows].mean(axis=0) for leaf in light])
        for leaf in (leaf for leaf in leaves if leaf.weight > limit and light):
            point = self.points[leaf.rows[0]]
            neighbour = light[int(np.argmin(((centres - point) ** 2).sum(axis=1)))]
            for normal in (_tilt(len(point)), -_tilt(len(point))):
                links = [leaf.holder[leaf.slot], neighbour.holder[neighbour.slot]]
                self._add_plane(leaf, normal, normal @ point + 1e-12 * (1 + np.abs(point).sum()), links)


def _tilt(size: int) -> Array:
    """A fixed direction with no simple ratios between its entries."""
    return np.sin(np.arange(1, size + 1) ** 1.5)
