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

_FEWEST_SAMPLES = 24
_MOST_SAMPLES = 400


class TreeSize(NamedTuple):
    """Nodes, and their estimated CPU seconds where `Tree.branch` costs what the search itself does."""

    nodes: float
    seconds: float


def samples_after(seconds: float) -> int:
    """The nodes of each depth that an estimate can afford, once a proof has run so long."""
    return int(min(_MOST_SAMPLES, max(_FEWEST_SAMPLES, 8 * seconds)))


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
        for task, weight in zip(*_resampled(tasks[here], weights[here], samples, generator), strict=True):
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
    return TreeSize(nodes, seconds)


def _resampled(tasks: Array, weights: Array, samples: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """At most so many of the tasks, drawn systematically in proportion to weight, and weights of the same sum."""
    if len(tasks) <= samples:
        return tasks, weights
    step = weights.sum() / samples
    points = (np.arange(samples) + generator.random()) * step
    drawn, times = np.unique(np.searchsorted(np.cumsum(weights)[:-1], points), return_counts=True)
    return tasks[drawn], times * step
