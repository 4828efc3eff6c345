"""The correction for leverage on rows that are not in memory. It matters only for the few rows of rare levels."""

from dataclasses import dataclass, field, replace

import numpy as np

from lqs_scale.core.accumulator import Accumulator, RowBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.equations import Scores
from lqs_scale.inference.leverage import LeverageSums
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.passes.rows import RegressionRows

_LEAST_LEVERAGE = 0.02
"""That of a row in a level of 50 rows. The correction of a lower one changes an error by under 1%."""


def with_rare_rows_corrected(rows: RegressionRows, job: EquationsJob, sums: EquationSums) -> EquationSums | None:
    """The sums with ψ corrected in the rows of high leverage, from one more pass. None if there are no such rows.

    The sample shows whether there are any, since it holds rows of every level.
    """
    if not len(rows.indicators()):
        return None
    finding = _RareRowsJob(job, InverseRoot.of(sums.hessian).root)
    sample = Block(rows.sample.xt, rows.sample.y, rows.sample.w, np.arange(rows.sample.n))
    if not finding.is_rare(job.equations.scores(sample), sample.w).any():
        return None
    found = rows.run(finding)
    rare = found.rare.block()
    scores = job.equations.scores(rare)
    corrected = found.sums.corrected_psi(scores, rare.w, job.weights)
    gains = rare.w * job.weights.per_observation(rare.w) * (corrected**2 - scores.of_fit.psi**2)
    return replace(sums, meat=sums.meat + (scores.xt * gains) @ scores.xt.T)


@dataclass
class _RareRows(Accumulator):
    sums: LeverageSums
    rare: RowBuffer = field(default_factory=RowBuffer)


@dataclass(frozen=True)
class _RareRowsJob:
    """Adds up the `LeverageSums`, and keeps the rows of high leverage."""

    job: EquationsJob
    inverse_root: Array
    """That of the Hessian. It overstates the leverages, as ψ′ is below the robust weight."""

    def is_rare(self, scores: Scores, w: Array) -> Array:
        weights = self.job.weights.per_observation(w) * scores.of_fit.weight
        return weights * squared_lengths(self.inverse_root.T @ scores.xt) > _LEAST_LEVERAGE

    def empty(self) -> _RareRows:
        p = len(self.inverse_root)
        return _RareRows(LeverageSums(np.zeros((p, p)), 0.0, 0.0, 0))

    def add(self, block: Block, accumulator: _RareRows) -> None:
        scores = self.job.equations.scores(block)
        accumulator.sums += LeverageSums.of(scores, block.w)
        accumulator.rare.append(block.take(np.flatnonzero(self.is_rare(scores, block.w))))
