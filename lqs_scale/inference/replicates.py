"""The bootstrap's replicates: the fit again, with each observation or cluster multiplied by a random weight.

The weights are independent, with mean and variance 1. As a rule they are Poisson counts, which is resampling without a
fixed total (Hanley and MacGibbon, 2006). An estimator may ask for exponential weights instead (Rubin, 1981). Each
weight also gets a trace, so that a rare level which is not drawn stays in the model.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.inference.deciding_rows import observations_in
from lqs_scale.inference.equations import Equations
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.rows import RegressionRows
from lqs_scale.passes.sampling import merge_duplicates
from lqs_scale.runtime.base import Runtime

_MOST_DRAWS_IN_A_TASK = 100
_MULTIPLICATIONS_IN_A_TASK = 2e7
"""Rows times squared coefficients times draws. The tasks go by the data alone, so the draws do too."""
_FEWEST_DRAWS_IF_STOPPED = 10
_TRACE = 1e-4
_TIED_WITHIN = 1e-6
"""In median residuals."""
_BAR_WIDTH = 20


class Refitter(Protocol):
    """Fits some rows again. It travels to where the draws are made."""

    def changes(self, weights: Array) -> Array:
        """For each array row of weights, how far γ moves if the rows have those in place of their own."""


RefitterOf = Callable[[Block, Equations], Refitter]


class BootstrapPlan(NamedTuple):
    """How an estimate is bootstrapped."""

    refitter_of: RefitterOf
    has_exponential_weights: bool = False
    term_dfs: Array | None = None
    """Each term's degrees of freedom, if the estimator knows them. Its replicates then need no factor for few rows."""
    default_draws: int = 0
    """If the estimator needs a bootstrap of these rows though none was asked for, its number of draws."""


class Units(NamedTuple):
    """The rows, and what is drawn for them. Neither depends on the order in which they were read."""

    block: Block
    places: Array
    """Each row's unit, which is its cluster or itself."""
    observations: Array
    """How many independent draws each unit stands for."""

    @staticmethod
    def of(rows: RegressionRows, block: Block, equations: Equations) -> "Units":
        """The units of all the rows, which are given as one block."""
        if block.cluster is not None:
            keys, places = np.unique(block.cluster[0], return_inverse=True)
            return Units(block, places, np.ones(len(keys)))
        weights = rows.design.weights
        if block.observations is None and not weights.are_relative:
            block = merge_duplicates(block)
        block = block.take(_order_of_values(block, equations, rows.design.terms))
        return Units(block, np.arange(len(block.y)), observations_in(block, weights))


def _order_of_values(block: Block, equations: Equations, names: list[str]) -> Array:
    """By the residual of least squares, and among ties by the features.

    That order is the same in any units, and for every quantile. So several quantiles get the same draws.
    """
    xt, y = equations.whitening.rows(block.xt, block.y)
    weighted = xt * block.w
    residuals = y - InverseRoot.of(weighted @ xt.T).solve(weighted @ y) @ xt
    rising = np.argsort(residuals)
    tolerance = _TIED_WITHIN * np.median(np.abs(residuals))
    ranks = np.empty(len(y), np.int64)
    ranks[rising] = np.cumsum(np.diff(residuals[rising], prepend=-np.inf) > tolerance)
    return np.lexsort([block.w, *block.xt[np.argsort(names)], ranks])


class _Work(NamedTuple):
    refitter: Refitter
    w: Array
    places: Array
    observations: Array
    has_exponential_weights: bool
    seed: int


def replicates(
    units: Units, equations: Equations, plan: BootstrapPlan, draws: int, seed: int, runtime: Runtime, control: Control
) -> Array:
    """The change of γ in each draw. Told to stop, it returns those that it has."""
    p, n = units.block.xt.shape
    size = int(np.clip(_MULTIPLICATIONS_IN_A_TASK / (n * p**2), 1, _MOST_DRAWS_IN_A_TASK))
    refitter = plan.refitter_of(units.block, equations)
    work = _Work(refitter, units.block.w, units.places, units.observations, plan.has_exponential_weights, seed)
    found = []
    done = 0
    control.on_stage(_progress(done, draws))
    tasks = [range(first, min(first + size, draws)) for first in range(0, draws, size)]
    for changes in runtime.map(_changes, work, tasks):
        found.append(changes)
        done += len(changes)
        control.on_stage(_progress(done, draws))
        if _FEWEST_DRAWS_IF_STOPPED <= done < draws and control.should_stop():
            control.warn(f"the bootstrap was stopped after {done} of {draws} draws, so the errors are rough")
            break
    return np.concatenate(found)


def _changes(work: _Work, draws: range) -> Array:
    """A unit of k observations gets the sum of k weights, so a frequency acts as a repeat. The traces break ties."""
    random = np.random.default_rng([work.seed, draws.start])
    shape = (len(draws), len(work.observations))
    summed = random.standard_gamma if work.has_exponential_weights else random.poisson
    multipliers = summed(work.observations, shape) / work.observations + _TRACE * random.uniform(1, 2, shape)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return work.refitter.changes(multipliers.take(work.places, axis=1) * work.w)


def _progress(done: int, draws: int) -> str:
    filled = _BAR_WIDTH * done // draws
    return f"Bootstrap [{'#' * filled:-<{_BAR_WIDTH}}] {done} of {draws} draws"
