"""A search for where q is near p. There the best q rows fit by chance, and no descent leads to them.

Any p of those rows give the others away by the tests of the exact search over bases. There are (q choose p) such
bases, so bases drawn at random meet one long before a proof has been through them all.
"""

import math
from functools import partial

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.lqs.exact.bases import MOST_ROWS, BasisTree
from lqs_scale.estimators.lqs.exact.tree import NodeBatch
from lqs_scale.estimators.lqs.search.polish import polish
from lqs_scale.kernels.draws import substream
from lqs_scale.runtime.threads import Threads
from lqs_scale.search.trials import best_of, made_feasible

_MOST_SECONDS = 4.0
_SECONDS_PER_ODDS = 5e-6
"""Where one basis in k lies among the best rows, k times this is enough to meet several."""
_MOST_ROWS_PER_TERM = 2.25
"""Where q is more than this times p, descents find the optimum sooner."""
_EXTRA_ROWS = 5
"""A draw takes every basis among p rows and so many more. Those share most of their pivots."""
_LATER_SLACK = 8
"""The other rows are tested until so many more have failed than their share allows."""
_SECONDS_PER_STEP = 1e-3
_STEPS_PER_DRAW = 4
"""Each step begins with the bases that survived the one before."""
_SECONDS_PER_ROUND = 0.1
_CHAINS = 2
"""Their number is fixed, so that the result does not depend on the threads."""


def q_is_near_p(problem: Problem) -> bool:
    """Whether so few rows are covered, and so many left out, that this search pays."""
    covered = problem.n * problem.q / problem.total
    return problem.p < covered <= _MOST_ROWS_PER_TERM * problem.p and 2 * covered < problem.n <= MOST_ROWS


def usual_seconds(problem: Problem) -> float:
    """A budget that follows the odds against a good basis, (n choose p) / (q choose p)."""
    covered = math.ceil(problem.n * problem.q / problem.total)
    odds = math.prod((problem.n - k) / (covered - k) for k in range(problem.p))
    return min(_MOST_SECONDS, _SECONDS_PER_ODDS * odds)


def search_bases(
    problem: Problem, gamma: Array, seconds: float, seed: int, threads: Threads, control: Control
) -> Array:
    """The best fit after so many estimated CPU seconds of drawing bases. It is never worse than γ."""
    for number in range(math.ceil(seconds / _SECONDS_PER_ROUND / _CHAINS)):
        if control.should_stop():
            break
        seeds = [substream(seed, number, chain) for chain in range(_CHAINS)]
        gamma = best_of(problem, threads.map(partial(_draw_bases, problem, gamma), seeds))
    return gamma


def _draw_bases(problem: Problem, gamma: Array, seed: int) -> Array:
    """One chain's round. Each draw shuffles the rows, and searches the bases among the first few."""
    generator = np.random.default_rng(seed)
    shares = partial(_shares_lost, problem.n, problem.p, problem.n * (1 - problem.q / problem.total))
    objective = problem.objective(gamma)
    seconds = 0.0
    while seconds < _SECONDS_PER_ROUND:
        tree = BasisTree(problem.take(generator.permutation(problem.n), problem.q), shares=shares)
        tasks = tree.cases(1)
        for _ in range(_STEPS_PER_DRAW):
            step = tree.explore(NodeBatch(tasks, objective * (1 - 1e-6), gamma, _SECONDS_PER_STEP))
            tasks = step.leftover
            seconds += step.seconds
            if step.found is not None:
                gamma = best_of(problem, [gamma, polish(problem, made_feasible(problem, step.found))])
                objective = problem.objective(gamma)
    return gamma


def _shares_lost(n: int, p: int, spare_rows: float, shares: Array) -> Array:
    """The share of the spare rows that the first rows may lose, given their share of all rows."""
    front = p + _EXTRA_ROWS
    rows = np.array([0, front, front + 1, max(n, front + 2)])
    lost = np.array([_EXTRA_ROWS, _EXTRA_ROWS, _EXTRA_ROWS + _LATER_SLACK, spare_rows])
    return np.interp(shares, rows / n, np.minimum(lost / spare_rows, 1))
