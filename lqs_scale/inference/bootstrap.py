"""The covariance of a fit's bootstrap replicates, by rows or by the clusters of one column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.accumulator import RowBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.inference.absorbed import AbsorbedEffects
from lqs_scale.inference.cluster_dimensions import factor_for_effects
from lqs_scale.inference.covariance import Covariance, CovarianceKind, Root
from lqs_scale.inference.deciding_rows import TOO_FEW_DECIDE, inverse_cross_products, parts_in
from lqs_scale.inference.replicates import BootstrapPlan, Units, replicates
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.inference.wald import joint_freedom
from lqs_scale.model.terms import Design
from lqs_scale.passes.rows import RegressionRows
from lqs_scale.runtime.base import Runtime

MOST_VALUES = 20_000_000
"""Rows times coefficients. Every thread or worker needs a few copies of them."""
_FEWEST_STEADY_DRAWS = 50
_LEAST_MOVE = 1e-9
"""In scales."""
_MOST_SHARE_AT_THE_FIT = 0.75
_STAYS = "most draws of the bootstrap leave it where it is, as they do at tied responses"


def check_bootstrap(rows: int, design: Design) -> None:
    """Refuse what is known not to work before any row is read. The levels of categories are not yet counted."""
    if len(design.clusters) > 1:
        raise InputError(
            f"the bootstrap draws the clusters of one column; name one in {option('cluster_errors')}, "
            f"or drop {option('bootstrap')} for errors that are clustered by both"
        )
    require_room(rows, len(design.variables.terms) + design.intercept)


def require_room(rows: int, p: int) -> None:
    """Refuse a bootstrap of more rows than it can hold."""
    if rows * p > MOST_VALUES:
        raise InputError(
            f"a bootstrap holds all rows in memory, and takes at most {MOST_VALUES:,} rows times coefficients; this "
            f"has {rows:,} rows and {p} or more coefficients. Drop {option('bootstrap')}, since the usual errors take "
            f"any size, or choose fewer rows with {option('where')}"
        )


@dataclass(frozen=True)
class Bootstrap:
    """The replicates' covariance about their mean."""

    rows: RegressionRows
    sandwich: CovarianceKind
    """The kind that makes the same assumption. It knows the degrees of freedom, and what single clusters decide."""
    plan: BootstrapPlan
    draws: int
    seed: int
    runtime: Runtime
    small_sample: bool
    effects: AbsorbedEffects | None = None

    def expect(self, job: EquationsJob, bread: Bread) -> None:
        """Add to the next pass what its degrees of freedom need."""
        self.sandwich.expect(replace(job, corrected=False), bread)

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        """The covariance, from all rows in memory. Rows that are not there yet take one more pass."""
        rows = self.rows
        equations = job.equations
        gathered = None if rows.complete else rows.later(_AllRowsJob())
        sandwich = self.sandwich.covariance(replace(job, corrected=False), sums, bread, {})
        block = rows.held if gathered is None else gathered.result().block()
        assert block is not None
        block = block._replace(position=np.arange(len(block.y)))
        if self.draws < _FEWEST_STEADY_DRAWS:
            rows.control.warn(f"errors from {self.draws} draws are rough; give {option('bootstrap', 200)} or more")
        units = Units.of(rows, block, equations)
        changes = replicates(units, equations, self.plan, self.draws, self.seed, self.runtime, rows.control)
        draws = len(changes)
        deviations = changes - changes.mean(axis=0)
        own_dfs = self.plan.term_dfs
        factor = self._factor(len(units.observations)) if self.small_sample and own_dfs is None else 1.0
        withheld = _withheld(units.block, job, changes, undetermined) | sandwich.withheld

        df = min(sandwich.df, draws - 1)
        goes_by_leverage = own_dfs is None or bool(rows.clusters)
        most_dfs = np.full(rows.design.p, df) if own_dfs is None else np.fmax(np.fmin(own_dfs, df), 1)

        def effective_df(places: Sequence[int]) -> float:
            most = joint_freedom(most_dfs[list(places)])
            return min(sandwich.effective_df(places), most) if goes_by_leverage else most

        return sandwich._replace(
            kind="bootstrap",
            whitened=factor * deviations.T @ deviations / (draws - 1),
            withheld=withheld,
            df=df,
            effective_df=effective_df,
            term_dfs=np.minimum(sandwich.term_dfs, most_dfs) if goes_by_leverage else most_dfs,
            corrected=self.small_sample,
            draws=draws,
            roots=[Root(factor / (draws - 1), deviations)],
        )

    def _factor(self, units: int) -> float:
        """The replicates of the mean of G units have (G − 1)/G times its variance."""
        rows = self.rows
        if rows.clusters:
            return units / (units - 1) * factor_for_effects(rows, self.effects)
        return rows.observations / (rows.degrees_of_freedom - (self.effects.free if self.effects else 0))


def _withheld(block: Block, job: EquationsJob, changes: Array, undetermined: dict[int, str]) -> dict[int, str]:
    """The terms whose replicates mean nothing. One that a quantile's Hessian leaves undetermined is not among them."""
    equations = job.equations
    stays = np.abs(changes @ equations.whitening.contrasts.T) <= _LEAST_MOVE * equations.scale
    withheld = dict.fromkeys(np.flatnonzero(stays.mean(axis=0) > _MOST_SHARE_AT_THE_FIT).tolist(), _STAYS)
    withheld |= dict.fromkeys(parts_in(block, equations, job.weights).of_too_few(), TOO_FEW_DECIDE)
    is_determined = inverse_cross_products(block, equations).determined(equations.whitening)
    return withheld | {j: reason for j, reason in undetermined.items() if not is_determined[j]}


@dataclass(frozen=True)
class _AllRowsJob:
    def empty(self) -> RowBuffer:
        return RowBuffer()

    def add(self, block: Block, accumulator: RowBuffer) -> None:
        accumulator.append(block)
