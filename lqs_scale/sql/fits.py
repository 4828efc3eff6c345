"""One fit's prediction and threshold in SQL, as `Scorer.columns` computes them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sqlglot import exp

from lqs_scale.core.problem import Array
from lqs_scale.data.grouping.levels import LevelTable
from lqs_scale.model.absorbed import BALANCE_TOLERANCE
from lqs_scale.model.record import FitRecord
from lqs_scale.scoring.scorer import Scorer
from lqs_scale.sql.arithmetic import Arithmetic, call, case, total
from lqs_scale.sql.dialects import Dialect, Sql
from lqs_scale.sql.estimability import Conditions
from lqs_scale.sql.lookups import Lookup
from lqs_scale.sql.terms import Terms


class Fitted(NamedTuple):
    """What the new columns are made from."""

    predictions: list[Sql]
    """One for each quantile, or else just one. Each is null where the fitted rows say nothing about a row."""
    flagging_fit: Sql | None
    """The prediction from which outliers are measured, if that is another."""
    threshold: Sql | None
    lookups: list[Lookup]


def fitted(models: Sequence[FitRecord], scorers: Sequence[Scorer], dialect: Dialect) -> Fitted:
    """The expressions of one model, or of its quantiles."""
    each = [
        FitInSql(model, scorer, dialect, f"effects_{k}" if len(models) > 1 else "effects")
        for k, (model, scorer) in enumerate(zip(models, scorers, strict=True), 1)
    ]
    predictions = [fit.prediction(scorer.beta) for fit, scorer in zip(each, scorers, strict=True)]
    lookups = [lookup for fit in each for lookup in fit.effects]
    scorer = scorers[0]
    if not (scorer.has_target and scorer.flags_outliers):
        return Fitted(predictions, None, None, lookups)
    flagging_fit = None if np.array_equal(scorer.beta, scorer.robust_beta) else each[0].linear(scorer.robust_beta)
    return Fitted(predictions, flagging_fit, each[0].threshold(Arithmetic(dialect).number(scorer.threshold)), lookups)


class FitInSql:
    """Builds the expressions of one design. Its coefficients may be numbers, or expressions that look them up."""

    def __init__(self, model: FitRecord, scorer: Scorer, dialect: Dialect, name_of_effects: str = "effects") -> None:
        self._model = model
        self._scorer = scorer
        self._design = scorer.design
        self._name_of_effects = name_of_effects
        self._terms = Terms(model, dialect)
        self._arithmetic = Arithmetic(dialect)
        self._number = self._arithmetic.number

    @cached_property
    def effects(self) -> list[Lookup]:
        """A table for each absorbed factor."""
        lookups = []
        for k, factor in enumerate(self._model.absorbed.factors if self._model.absorbed else (), 1):
            table = LevelTable.unpacked(factor.table, factor.columns)
            numbers = {"effect": table.effects}
            if table.balances.any() and self._has_unlinked_levels:
                numbers["balance"] = table.balances
            if table.scale_factors is not None:
                numbers["scale_factor"] = table.scale_factors
            lookups.append(Lookup.of(f"{self._name_of_effects}_{k}", self._terms.columns, table.levels, numbers))
        return lookups

    @property
    def _has_unlinked_levels(self) -> bool:
        absorbed = self._model.absorbed
        return absorbed is not None and (absorbed.connected_sets > 1 or len(absorbed.factors) > 2)

    def _of_effects(self, name: str) -> list[Sql]:
        return [lookup.column(name) for lookup in self.effects if name in lookup.numbers]

    def prediction(self, beta: Array) -> Sql:
        """xᵀβ with the offsets and the effects, in the rows where that is estimable."""
        estimable = Conditions(self._design, self._scorer.estimability, self._terms, self._arithmetic)
        beta = np.array(beta)
        beta[estimable.empty_cells()] = np.nan
        conditions = estimable.all()
        if balances := self._of_effects("balance"):
            conditions.append(call("abs", total(balances)) <= self._number(BALANCE_TOLERANCE))
        value = self.linear(beta)
        return case([(exp.not_(condition), exp.Null()) for condition in conditions], value) if conditions else value

    def linear(self, beta: Array) -> Sql:
        """The same in all rows. A coefficient of NaN marks a combination of levels that gets null."""
        design = self._design
        terms = [self._terms.coefficient(beta[0])] if design.intercept else []
        for parts, (_, span) in zip(design.coded_terms, design.parts, strict=True):
            terms.append(self._terms.weighted(parts, beta[span]))
        offsets = [exp.paren(self._terms.value(offset)) for offset in design.variables.offsets]
        return total([*terms, *offsets, *self._of_effects("effect")])

    def threshold(self, usual: Sql) -> Sql:
        """The size beyond which a row's residual is flagged, given that of a row with the usual scale."""
        threshold = usual * self._scale_factor() if self._scorer.flags_by_level else usual
        if factors := self._of_effects("scale_factor"):
            threshold = threshold * exp.Greatest(this=self._number(1), expressions=factors, ignore_nulls=False)
        weights = self._design.weights
        if not (weights.are_precisions and weights.column):
            return threshold
        precisions = self._terms.columns.numbers(weights.column)
        is_positive = exp.and_(precisions > self._number(0), self._arithmetic.is_finite(precisions))
        return case([(is_positive, self._arithmetic.ratio(threshold, call("sqrt", precisions)))])

    def _scale_factor(self) -> Sql:
        """The largest factor among the noisy levels that a row is in, or else 1."""
        scales = self._scorer.level_scales
        branches = []
        for level in np.argsort(-scales.factors).tolist():
            signs = scales.signs[level]
            cuts = list(map(self._number, scales.cuts[level]))
            columns = {j: exp.paren(self._terms.column_at(self._design, j)) for j in np.flatnonzero(signs).tolist()}
            sides = [column > cuts[j] if signs[j] > 0 else column <= cuts[j] for j, column in columns.items()]
            branches.append((exp.and_(*sides), self._number(scales.factors[level])))
        return case(branches, self._number(1))
