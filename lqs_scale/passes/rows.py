"""The data as an estimator sees it: a sample to work on, and passes over all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Found, Job
from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Problem
from lqs_scale.kernels.draws import substream
from lqs_scale.model.record import Alias
from lqs_scale.model.terms import Design
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.clusters import ClusterKeys
from lqs_scale.passes.reader import Reader
from lqs_scale.passes.sharing import Deferred, JobQueue, Ongoing, R, Steps
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.runtime.threads import Threads


class Leader(NamedTuple):
    """The fit that an estimator is likely to return, whose q-th absolute residual lies from `low` to `high`."""

    whitening: Whitening
    beta: Array
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The complete rows of a fit, and what it has to work with. Weights are working weights."""

    design: Design
    n: float
    """The weight of the complete rows; without weights, their number."""
    count: int
    """Their number."""
    dropped: int
    undefined: dict[str, int]
    """For each function in the formula, the rows that were dropped because it has no value there."""
    q: float
    sample: Problem
    """In the user's units, with q scaled to its weight."""
    wide: Problem
    """The most rows at hand, of which `sample` may be a part, for estimates that cost only a sweep or two."""
    whitening: Whitening
    clusters: list[ClusterKeys]
    """Empty unless errors are clustered."""
    aliases: list[Alias]
    reader: Reader
    queue: JobQueue
    runtimes: Runtimes
    control: Control
    root_seed: int
    has_time_limit: bool
    """Whether the user set one for this fit, so that a proof should have something to show at any moment."""
    effort: float = 1.0
    """A factor on the budgets of a search."""
    on_leader: Callable[[Leader], None] = lambda leader: None
    """An estimator calls this before its last passes, so that the jobs for what follows can ride on them."""
    on_final: Callable[[Whitening, Array, float], None] = lambda whitening, beta, scale: None
    """The same for one that knows its fit and its scale before its last pass."""

    def later(self, job: Job[Found]) -> Deferred[Found]:
        """Have the job ride on the next pass over all rows. Asking for its result makes one if there was none."""
        return self.queue.add(job)

    def follow(self, steps: Steps[R]) -> Ongoing[R]:
        """Have work of several passes ride on the next ones. The rows must not be in memory."""
        return Ongoing(steps, self.queue)

    def run(self, job: Job[Found]) -> Found:
        """The job's accumulator of all rows, from a pass that also serves the jobs that wait."""
        return self.later(job).result()

    @property
    def held(self) -> Block | None:
        """All rows, if they fit in memory."""
        return self.queue.held

    @property
    def complete(self) -> bool:
        """Whether the sample is all the rows."""
        return self.held is not None

    @property
    def trims(self) -> bool:
        """Whether the estimator's criterion leaves some rows out."""
        return self.q < self.n

    @property
    def degrees_of_freedom(self) -> float:
        """The observations less the coefficients."""
        return self.design.weights.degrees_of_freedom(self.n, self.count, self.design.p)

    @property
    def threads(self) -> Threads:
        """Those of this process."""
        return self.runtimes.local.threads

    def user_weight(self, working: float) -> int | float:
        """A sum of working weights in the user's units."""
        weights = self.design.weights
        # Relative weights have mean 1, so their sum is the number of rows but for rounding.
        return weights.in_user_units(weights.observations(self.n, self.count) if working == self.n else working)

    def seed(self, stream: int) -> int:
        """The seed of one part of the work."""
        return substream(self.root_seed, stream)

    def with_sample_q(self, q: float) -> "Rows":
        """The same rows, with another q for the sample alone."""
        return replace(self, sample=self.sample._replace(q=q))

    def sample_at_rank(self, q: float) -> Problem:
        """The sample, given a q for all rows."""
        return self.sample._replace(q=q / self.n * self.sample.total)

    def to_user(self, whitening: Whitening, gamma: Array) -> Array:
        """The β of γ. Rounding may leave a coefficient a hair outside its own bound, and it is put exactly on it."""
        beta = whitening.to_user(gamma)
        constraints = self.sample.constraints
        for a, b in zip(constraints.a, constraints.b, strict=True):
            if np.count_nonzero(a) == 1 and a @ beta > b:
                j = int(np.flatnonzero(a)[0])
                limit = b / a[j] + 0.0
                beta[0] += whitening.centre[j] * (beta[j] - limit)
                beta[j] = limit
        return beta

    def indicators(self) -> Array:
        """The terms that are 0 or 1 on every sampled row, the intercept aside."""
        xt = self.sample.xt
        terms = range(int(self.design.intercept), self.design.p)
        return np.array([j for j in terms if xt[j, 0] in (0, 1) and np.isin(xt[j], (0, 1)).all()], int)

    def level_shifts(self, whitening: Whitening) -> list[Array]:
        """Directions that raise by 1 the fit of one level, or of one value of a 0/1 feature, and nothing else."""
        indicators = self.indicators()
        if not len(indicators):
            return []
        units = np.eye(self.design.p)
        shifts = list(units[indicators])
        if self.design.has_ones:
            for term, _ in self.design.parts:
                places = list(self.design.places(term).values())
                if places and np.isin(places, indicators).all():
                    # The reference level rises with the intercept, if all the others are lowered again.
                    shifts.append(units[0] - units[places].sum(axis=0))
        return list(np.linalg.solve(whitening.matrix, np.array(shifts).T).T)
