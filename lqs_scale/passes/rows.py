"""The data as an estimator sees it: a sample to work on, and passes over all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Found, Job
from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Constraints, Problem, Sample
from lqs_scale.kernels.draws import substream
from lqs_scale.model.record import Alias
from lqs_scale.model.terms import Design
from lqs_scale.numerics.spread import two_values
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
class RegressionRows:
    """The rows of a regression, as the inference and the record need them. Weights are working weights.

    `Rows` are such rows, and so are a fitted panel's once its effects are taken off.
    """

    design: Design
    n: float
    """The weight of the complete rows; without weights, their number."""
    count: int
    """Their number."""
    dropped: int
    undefined: dict[str, int]
    """For each function in the formula, the rows that were dropped because it has no value there."""
    sample: Sample
    """Some or all of the rows, in the user's units."""
    clusters: list[ClusterKeys]
    """The clusters of each cluster dimension. It is empty unless errors are clustered."""
    aliases: list[Alias]
    whitening: Whitening
    reader: Reader
    queue: JobQueue
    control: Control
    root_seed: int

    def later(self, job: Job[Found]) -> Deferred[Found]:
        """Add the job to the next pass over all rows. Asking for its result makes a pass if there was none."""
        return self.queue.add(job)

    def run(self, job: Job[Found]) -> Found:
        """The job's result on all rows, from a pass that also serves the jobs that wait."""
        return self.later(job).result()

    @property
    def held(self) -> Block | None:
        """All rows, if they are in memory as one block."""
        return self.queue.held

    @property
    def complete(self) -> bool:
        """Whether the sample is all the rows."""
        return self.held is not None

    @property
    def observations(self) -> float:
        """How many observations the rows are: the sum of any frequencies, and else their number."""
        return self.design.weights.observations(self.n, self.count)

    @property
    def degrees_of_freedom(self) -> float:
        """The observations less the coefficients."""
        return self.design.weights.degrees_of_freedom(self.n, self.count, self.design.p)

    def user_weight(self, working: float) -> int | float:
        """A sum of working weights in the user's units."""
        # Relative weights have mean 1, so their sum is the number of rows but for rounding.
        return self.design.weights.in_user_units(self.observations if working == self.n else working)

    def indicators(self) -> Array:
        """The terms that are 0 or 1 on every sampled row, the intercept aside."""
        return indicator_terms(self.sample.xt, self.design)


@dataclass(frozen=True, kw_only=True)
class Rows(RegressionRows):
    """The complete rows of a fit without absorbed factors, and what an estimator has to work with."""

    wide: Sample
    """The most rows at hand, of which `sample` may be a part, for estimates that cost only a sweep or two."""
    constraints: Constraints
    """On β, in the user's units."""
    runtimes: Runtimes
    has_time_limit: bool
    """Whether the user set one for this fit, so that a proof should have something to show at any moment."""
    effort: float = 1.0
    """A factor on the budgets of a search."""
    on_leader: Callable[[Leader], None] = lambda leader: None
    """An estimator calls this before its last passes, so that the jobs for what follows can share them."""
    on_final: Callable[[Whitening, Array, float], None] = lambda whitening, beta, scale: None
    """An estimator that knows its fit and its scale before its last pass calls this instead."""

    def follow(self, steps: Steps[R]) -> Ongoing[R]:
        """Have work of several passes share the next ones. The rows must not be in memory."""
        return Ongoing(steps, self.queue)

    @property
    def threads(self) -> Threads:
        """The threads of this process."""
        return self.runtimes.local.threads

    def seed(self, stream: int) -> int:
        """The seed of one part of the work."""
        return substream(self.root_seed, stream)

    def ranked(self, q: float) -> "RankedRows":
        """These rows for a criterion that looks at the q smallest residuals."""
        fields = {name: getattr(self, name) for name in Rows.__dataclass_fields__}
        return RankedRows(**fields, q=q, problem=self.sample.at_rank(self._share_of(q, self.sample), self.constraints))

    def sample_at_rank(self, q: float) -> Problem:
        """The sample, with its share of a q that is given for all rows."""
        return self.sample.at_rank(self._share_of(q, self.sample))

    def _share_of(self, q: float, sample: Sample) -> float:
        return q if self.complete else q / self.n * sample.total

    def to_user(self, whitening: Whitening, gamma: Array) -> Array:
        """The β of γ. Rounding may leave a coefficient a hair outside its own bound, and it is put exactly on it."""
        beta = whitening.to_user(gamma)
        for a, b in zip(self.constraints.a, self.constraints.b, strict=True):
            if np.count_nonzero(a) == 1 and a @ beta > b:
                j = int(np.flatnonzero(a)[0])
                limit = b / a[j] + 0.0
                beta[0] += whitening.centre[j] * (beta[j] - limit)
                beta[j] = limit
        return beta

    def level_shifts(self, whitening: Whitening) -> list[Array]:
        """Directions that raise by 1 the fit of one level, or of one value of a term that has two, and nothing else."""
        units = np.eye(self.design.p)
        of_terms = {}
        for j in range(int(self.design.intercept), self.design.p):
            values = two_values(self.sample.xt[j])
            if values and (values[0] == 0 or self.design.has_ones):
                low, high = values
                of_terms[j] = (units[j] - low * units[0]) / (high - low)
        if not of_terms:
            return []
        shifts = list(of_terms.values())
        if self.design.has_ones:
            for term, _ in self.design.parts:
                places = self.design.places(term).values()
                if places and set(places) <= of_terms.keys():
                    # The reference level rises with the intercept, if all the others are lowered again.
                    shifts.append(units[0] - sum(of_terms[j] for j in places))
        return list(np.linalg.solve(whitening.matrix, np.array(shifts).T).T)


@dataclass(frozen=True, kw_only=True)
class RankedRows(Rows):
    """Rows with the q of a criterion that ranks their residuals, as LQS and LTS do."""

    q: float
    problem: Problem
    """The sample with the constraints, and with q scaled to its weight."""

    @property
    def trims(self) -> bool:
        """Whether the criterion leaves some rows out."""
        return self.q < self.n

    @cached_property
    def wide_problem(self) -> Problem:
        """The wide sample with the constraints, and with q scaled to its weight."""
        return self.wide.at_rank(self._share_of(self.q, self.wide), self.constraints)

    def with_sample_q(self, q: float) -> "RankedRows":
        """The same rows, with another q for the sample alone."""
        return replace(self, problem=self.problem._replace(q=q))


def indicator_terms(xt: Array, design: Design) -> Array:
    """The places of the terms that are 0 or 1 in all these rows, the intercept aside."""
    terms = range(int(design.intercept), design.p)
    return np.array([j for j in terms if xt[j, 0] in (0, 1) and np.isin(xt[j], (0, 1)).all()], int)
