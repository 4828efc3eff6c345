"""The data as an estimator sees it: a sample to work on, and passes over all rows."""

from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.blocks import Block, Job, Tally
from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.clusters import ClusterKeys
from lqs_scale.engine.passes import Passes
from lqs_scale.engine.whitening import Basis
from lqs_scale.kernels.draws import substream
from lqs_scale.model.result import tidy
from lqs_scale.model.terms import Design
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.runtime.threads import Threads


@dataclass(frozen=True)
class Rows:
    design: Design
    n: float
    """The weight of the complete rows; without weights, their number."""
    count: int
    dropped: int
    skipped: dict[str, str]
    """The columns that were passed over as default features, with the reason."""
    undefined: dict[str, int]
    """For each function in the formula, the rows that were dropped because it has no value there."""
    q: float
    sample: Problem
    """In the user's units, with q scaled to its weight."""
    wide: Problem
    """The most rows at hand, of which `sample` may be a part, for estimates that cost only a sweep or two."""
    basis: Basis
    held: Block | None
    """All rows, if they fit in memory."""
    clusters: ClusterKeys | None
    passes: Passes
    runtimes: Runtimes
    control: Control
    root_seed: int

    def run(self, *jobs: Job | None) -> list[Tally]:
        """One pass over all rows that serves every job. None gets an empty tally, and alone causes no pass."""
        real = [job for job in jobs if job is not None]
        tallies = [Tally() for _ in real]
        if self.held is not None:
            for job, tally in zip(real, tallies, strict=True):
                job.visit(self.held, tally)
        elif real:
            tallies = self.passes.run(self.design, real, all_complete=not self.dropped)
        return [Tally() if job is None else tallies.pop(0) for job in jobs]

    @property
    def complete(self) -> bool:
        """Whether the sample is all the rows."""
        return self.held is not None

    @property
    def threads(self) -> Threads:
        return self.runtimes.local.threads

    def weight(self, working: float) -> int | float:
        """A sum of working weights in the user's units. They differ where weights are relative."""
        unit = self.design.weight_unit
        return tidy(working if unit is None else float(f"{(self.count if working == self.n else working) * unit:.14g}"))

    def seed(self, stream: int) -> int:
        return substream(self.root_seed, stream)

    def with_sample_q(self, q: float) -> "Rows":
        return replace(self, sample=self.sample._replace(q=q))

    def to_user(self, basis: Basis, gamma: Array) -> Array:
        """Rounding may leave a coefficient a hair outside its own bound; put it exactly on it."""
        beta, side = basis.to_user(gamma), self.sample.side
        for a, b in zip(side.a, side.b, strict=True):
            if np.count_nonzero(a) == 1 and a @ beta > b:
                j = int(np.flatnonzero(a)[0])
                beta[0] += basis.centre[j] * (beta[j] - b / a[j])
                beta[j] = b / a[j] + 0.0
        return beta

    def indicators(self) -> Array:
        """The terms that are 0 or 1 on every sampled row, the intercept aside."""
        terms, xt = range(int(self.design.intercept), self.design.p), self.sample.xt
        return np.array([j for j in terms if xt[j, 0] in (0, 1) and np.isin(xt[j], (0, 1)).all()], int)

    def level_shifts(self, basis: Basis) -> list[Array]:
        """Directions that raise by 1 the fit of one level, or of one value of a 0/1 feature, and nothing else."""
        if not len(indicators := self.indicators()):
            return []
        design, units = self.design, np.eye(self.design.p)
        shifts = list(units[indicators])
        for term, _ in design.parts if design.intercept else ():
            if (places := list(design.places(term).values())) and np.isin(places, indicators).all():
                shifts.append(units[0] - units[places].sum(axis=0))
        return list(np.linalg.solve(basis.matrix, np.array(shifts).T).T)
