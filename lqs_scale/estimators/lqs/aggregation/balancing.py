"""Balanced clusters: faiss k-means finds the cells, and heavy cells are split to meet the cap.

Forcing equal sizes would pull far rows into a cluster and inflate D, so light cells stay as they are.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lqs_scale.core.problem import Array, Problem, dense, spaced
from lqs_scale.estimators.lqs.aggregation.assignment import Forest, Space, clusters_of

WEIGHT_CAP = 1.5
"""The most that a cluster may weigh, in mean weights. A tighter cap pulls in far rows, and inflates D."""
_SAMPLED_WEIGHT_CAP = 1.2
"""On a sample the cap is tighter, so that the counts on all rows stay below the real one."""
_LEAST_CUT_GAP = 1e-13
"""Coordinates this close differ by rounding, and no cut may pass between them."""


@dataclass(frozen=True)
class Clustering:
    """The clusters of the sampled rows, at several counts."""

    forest: Forest
    labels: Array
    """Per cluster count, each sampled row's cluster. Clusters are numbered on from one count to the next."""
    starts: list[int]


def cluster(sample: Problem, space: Space, counts: Sequence[int], sampled: bool, seed: int) -> Clustering:
    """Balanced clusters at each of these counts, which rise. `sampled` says that there are more rows."""
    points = space.points(sample.xt, sample.y)
    cap = _SAMPLED_WEIGHT_CAP if sampled else WEIGHT_CAP
    cells = max(1, int(0.75 * min(counts)))
    # As many k-means cells as leave room, within every count, for the splits that the cap needs.
    while True:
        centroids = _kmeans(points, sample.w, cells, seed)
        unsplit = Forest(centroids, ~np.arange(cells)[None], np.zeros((0, 3), np.int64), np.zeros(0))
        cell = clusters_of(space, unsplit, sample.xt, sample.y)[0]
        used, cell = np.unique(cell, return_inverse=True)
        shares = np.bincount(cell, sample.w) / sample.total
        if cells == 1 or all(np.ceil(shares * count / cap).sum() <= count for count in counts):
            break
        cells = int(0.75 * cells)
    splitter = _Splitter(points, sample.w, [np.flatnonzero(cell == c) for c in range(len(used))], cap, sampled)
    roots = []
    starts = [0]
    for count, following in zip(counts, [*counts[1:], None], strict=True):
        roots.append(splitter.grow(count, starts[-1], following))
        starts.append(starts[-1] + splitter.clusters)
    splits = np.array(splitter.splits, np.int64).reshape(-1, 3)
    forest = Forest(
        dense(centroids[used]), np.array(roots), splits, dense(splitter.thresholds), np.array(splitter.parents)
    )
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
    parent: int = -1
    """The cluster of the count before that it was split from."""


@dataclass
class _Splitter:
    points: Array
    w: Array
    cells: list[Array]
    cap: float
    sampled: bool
    thresholds: list[float] = field(default_factory=list)
    splits: list[list[int]] = field(default_factory=list)
    clusters: int = 0
    parents: list[int] = field(default_factory=list)
    _unfinished: tuple[list[int], list[_Leaf]] | None = None

    def _quotas(self, weights: Array, count: int) -> Array:
        return np.ceil(weights / self.w.sum() * count / self.cap).astype(int)

    def _limit(self, count: int, size: int) -> float:
        """The most that one of `size` clusters may weigh, when `count` were asked for.

        Halving the heaviest leaves it at about 1.44 times the mean, so only the real cap may follow the size.
        """
        return float(self.w.sum() * min(self.cap / count, WEIGHT_CAP / size))

    def grow(self, count: int, first: int, following: int | None) -> list[int]:
        """Split into `count` clusters, or more if repeated rows leave no other way to the cap.

        Where the cap allows, the following count carries on from these clusters, so that a row goes
        down one tree for both. Otherwise it starts from the cells again.
        """
        if self._unfinished:
            roots, leaves = self._unfinished
        else:
            roots = [0] * len(self.cells)
            leaves = [_Leaf(rows, self.w[rows].sum(), 1, roots, c) for c, rows in enumerate(self.cells)]
        weights = np.array([leaf.weight for leaf in leaves])
        quotas = self._quotas(weights, count)
        while quotas.sum() < count:
            quotas[np.argmax(weights / quotas)] += 1
        leaves = [replace(leaf, quota=quota) for leaf, quota in zip(leaves, quotas, strict=True)]
        queue = [(leaf.quota == 1, -leaf.weight, k) for k, leaf in enumerate(leaves)]
        heapq.heapify(queue)
        done: list[_Leaf] = []
        while queue:
            size = len(queue) + len(done)
            leaf = leaves[heapq.heappop(queue)[2]]
            wanted = leaf.quota > 1 or size < count or leaf.weight > self._limit(count, size)
            halves = self._split(leaf) if wanted else []
            if not halves:
                done.append(leaf)
            for half in halves:
                heapq.heappush(queue, (half.quota == 1, -half.weight, len(leaves)))
                leaves.append(half)
        for number, leaf in enumerate(done):
            leaf.holder[leaf.slot] = ~(first + number)
        self.parents += [leaf.parent for leaf in done]
        self._unfinished = None
        if following and self._quotas(np.array([leaf.weight for leaf in done]), following).sum() <= following:
            self._unfinished = roots, [replace(leaf, parent=first + number) for number, leaf in enumerate(done)]
        elif self.sampled:
            self._fence_repeats(done, self._limit(count, len(done)))
        self.clusters = len(done)
        return roots

    def _add_split(self, leaf: _Leaf, split: list[int], threshold: float) -> None:
        leaf.holder[leaf.slot] = len(self.splits)
        self.splits.append(split)
        self.thresholds.append(threshold)

    def _split(self, leaf: _Leaf) -> list[_Leaf]:
        """Cut the widest coordinate that divides the weight as the quotas do. Nothing if the rows are alike."""
        quota = max(leaf.quota, 2)
        cuts = []
        some = self.points[leaf.rows[spaced(len(leaf.rows), 500)]]
        for axis in np.argsort(-np.abs(some - some.mean(axis=0)).mean(axis=0), kind="stable"):
            rows = leaf.rows[np.argsort(self.points[leaf.rows, axis], kind="stable")]
            along = self.points[rows, axis]
            gaps = np.flatnonzero(np.diff(along) > _LEAST_CUT_GAP * (1 + np.abs(along[1:])))
            if len(gaps):
                misses = np.abs(np.cumsum(self.w[rows])[gaps] / leaf.weight - (quota // 2) / quota)
                cuts.append((misses.min(), axis, rows, gaps[misses.argmin()] + 1))
                if misses.min() <= max(0.02, 1 / len(rows)):
                    break
        if not cuts:
            return []
        _, axis, rows, cut = min(cuts, key=lambda found: found[0])
        split = [int(axis), 0, 0]
        left = self.w[rows[:cut]].sum()
        self._add_split(leaf, split, self.points[rows[cut - 1 : cut + 1], axis].mean())
        lower = int(np.clip(round(quota * left / leaf.weight), 1, quota - 1))
        return [
            _Leaf(rows[:cut], left, lower, split, 1, leaf.parent),
            _Leaf(rows[cut:], leaf.weight - left, quota - lower, split, 2, leaf.parent),
        ]

    def _fence_repeats(self, leaves: list[_Leaf], limit: float) -> None:
        """A cluster over the cap may hold only copies of its one row; unsampled neighbours go next door."""
        light = [leaf for leaf in leaves if leaf.weight <= limit]
        centres = np.array([self.points[leaf.rows].mean(axis=0) for leaf in light])
        for leaf in (leaf for leaf in leaves if leaf.weight > limit and light):
            point = self.points[leaf.rows[0]]
            neighbour = light[int(np.argmin(((centres - point) ** 2).sum(axis=1)))]
            for axis, value in enumerate(point):
                for side in (1, -1):
                    links = [leaf.holder[leaf.slot], neighbour.holder[neighbour.slot]][::side]
                    self._add_split(leaf, [axis, *links], value + side * _LEAST_CUT_GAP * (1 + abs(value)))
