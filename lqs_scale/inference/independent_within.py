"""The covariance of a panel's fit whose rows are independent, once the effects are taken off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import AbsorbedEffects
from lqs_scale.inference.covariance import Covariance
from lqs_scale.inference.deciding_rows import TOO_FEW_DECIDE, PartsJob, observations_in
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.inference.wald import joint_freedom
from lqs_scale.passes.rows import RegressionRows


@dataclass(frozen=True)
class IndependentWithin:
    """White's (1980) V = Σ zzᵀ on the demeaned rows, times n/(n − K − p) for K effects.

    A row's own leverage would take the inverse of all effects' equations, so `Independent` does not serve.
    """

    rows: RegressionRows
    small_sample: bool
    effects: AbsorbedEffects

    def expect(self, job: EquationsJob, bread: Bread) -> None:
        """It has no job that another fit could share."""

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance, from one more sweep."""
        rows = self.rows
        waiting = rows.later(PartsJob(job.equations, job.weights, bread.inverse_hessian))
        meat = rows.run(_MeatJob(job)).products
        parts = waiting.result()
        df = rows.degrees_of_freedom - self.effects.free
        factor = rows.observations / df if self.small_sample else 1.0
        term_dfs = np.fmin(np.fmax(parts.leading - 1, 1), df)

        def effective_df(places: Sequence[int]) -> float:
            return joint_freedom(term_dfs[list(places)])

        return Covariance(
            kind="sandwich",
            whitened=factor * bread.inverse_hessian @ meat @ bread.inverse_hessian,
            withheld=dict.fromkeys(parts.of_too_few(), TOO_FEW_DECIDE) | undetermined,
            df=df,
            effective_df=effective_df,
            term_dfs=term_dfs,
            corrected=self.small_sample,
        )


@dataclass
class _Meat(Accumulator):
    products: Array


@dataclass(frozen=True)
class _MeatJob:
    """Adds up the outer products of the observations' scores. A demeaned row's weight is not its frequency."""

    job: EquationsJob

    def empty(self) -> _Meat:
        p = len(self.job.equations.gamma)
        return _Meat(np.zeros((p, p)))

    def add(self, block: Block, accumulator: _Meat) -> None:
        scores = self.job.equations.scores(block)
        squares = (block.w * scores.of_fit.psi) ** 2 / observations_in(block, self.job.weights)
        accumulator.products += (scores.xt * squares) @ scores.xt.T
