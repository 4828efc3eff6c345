"""Estimating the work below the open nodes of a search, without doing it.

Going down one depth at a time, a sample of the nodes is branched, and each child stands for as many nodes as its parent
did. The estimate is unbiased (Knuth, Estimating the efficiency of backtrack programs, 1975; Chen, Heuristic sampling,
1992).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.exact.tree import Tree

_EVEN_SHARE = 0.25
"""Added to each node's importance, over the mean, so that a wrong guess cannot give a node a huge weight."""


class TreeSize(NamedTuple):
    """Nodes, and their estimated CPU seconds where `Tree.branch` costs what the search itself does."""

    nodes: float
    seconds: float


def tree_size(
    tree: Tree, tasks: Array, cutoff: float, beta: Array, samples: int, should_stop: Callable[[], bool] = bool
) -> TreeSize:
    """The work that these tasks hold at this cutoff, from about so many nodes of each depth."""
    generator = np.random.default_rng([len(tasks), samples])
    weights = np.ones(len(tasks))
    depths = tree.depths(tasks)
    nodes = seconds = 0.0
    while len(tasks) and not should_stop():
        depth = depths.min()
        here = depths == depth
        all_tasks = [tasks[~here]]
        all_weights = [weights[~here]]
        drawn, new_weights = _resampled(weights[here], tree.importance(tasks[here], beta), samples, generator)
        for task, weight in zip(tasks[here][drawn], new_weights, strict=True):
            step = tree.branch(task, cutoff, beta)
            nodes += weight * step.nodes
            seconds += weight * step.seconds
            all_tasks.append(step.leftover)
            all_weights.append(np.full(len(step.leftover), weight))
        tasks = np.concatenate(all_tasks)
        depths = tree.depths(tasks)
        # A node that cannot be split is given up by the search too.
        deeper = depths > depth
        tasks = tasks[deeper]
        depths = depths[deeper]
        weights = np.concatenate(all_weights)[deeper]
    return TreeSize(float(nodes), float(seconds))


def _resampled(weights: Array, importance: Array, samples: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """The places of at most so many nodes, and their new weights. They are drawn by weight times importance."""
    if len(weights) <= samples:
        return np.arange(len(weights)), weights
    favour = importance / np.average(importance, weights=weights) + _EVEN_SHARE
    ends = np.cumsum(weights * favour)
    step = ends[-1] / samples
    points = (np.arange(samples) + generator.random()) * step
    drawn, times = np.unique(np.searchsorted(ends[:-1], points), return_counts=True)
    return drawn, times * step / favour[drawn]
