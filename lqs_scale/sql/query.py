"""The SELECT that adds what `score` adds."""

import csv
from collections import Counter
from collections.abc import Collection

import numpy as np
from sqlglot import exp

from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.problem import Array
from lqs_scale.model.quantiles import QuantileRecord, Record, first_fit
from lqs_scale.model.record import FitRecord
from lqs_scale.scoring.estimability import ROUNDING, Estimability
from lqs_scale.scoring.quantiles import QuantilesScorer
from lqs_scale.scoring.scorer import Scorer
from lqs_scale.scoring.wanted import Wanted
from lqs_scale.sql.arithmetic import Arithmetic, as_double, call, case, total
from lqs_scale.sql.columns import ROWS, identifier
from lqs_scale.sql.dialects import Dialect, Sql, dialect_named
from lqs_scale.sql.terms import Terms


def select(record: Record, table: str, dialect_name: str, use: str | None, has_target: bool, prefix: str) -> str:
    """The text of a SELECT that gives the table's columns, and those that `score` would add."""
    model = first_fit(record)
    if model.absorbed:
        raise InputError(
            "a panel's effects are a table of their own, which one SELECT cannot hold; use score, or load the "
            "effects into the database and join them"
        )
    dialect = dialect_named(dialect_name)
    fits = record.fits if isinstance(record, QuantileRecord) else [model]
    each = [Scorer.matched(fit, model.design, has_target, Wanted(use)) for fit in fits]
    scorer = QuantilesScorer.of_each(record.taus, each) if isinstance(record, QuantileRecord) else each[0]
    _require_distinct(scorer.needed, [prefix + name for name in scorer.kinds], dialect)
    try:
        columns = _NewColumns(model, scorer, dialect).by_name()
        named = [exp.Alias(this=value, alias=identifier(prefix + name, dialect)) for name, value in columns.items()]
        everything = exp.Column(this=exp.Star(), table=exp.to_identifier(ROWS))
        return exp.select(everything, *named).from_(_table(table, dialect)).sql(dialect.name, pretty=True)
    except RecursionError:
        raise InputError("the formula is too deeply nested for SQL; make columns of its inner parts") from None


def _require_distinct(read: Collection[str], added: list[str], dialect: Dialect) -> None:
    """The database must be able to tell all these columns apart."""
    as_seen = str if dialect.minds_capitals else str.lower
    added_as_seen = set(map(as_seen, added))
    if taken := [name for name in read if as_seen(name) in added_as_seen]:
        raise InputError(f"the model reads a column {listing(taken)}; give the new columns a {option('prefix')}")
    counts = Counter(map(as_seen, read))
    if twins := [name for name in read if counts[as_seen(name)] > 1]:
        raise InputError(f"{dialect.name} ignores capitals, so it confuses {listing(twins)}; rename one and fit again")


def _table(text: str, dialect: Dialect) -> exp.Table:
    """The table that a dotted name such as shop.sales stands for. A dot in double quotes is part of a name."""
    try:
        names = next(csv.reader([str(text)], delimiter="."), [])
    except csv.Error:
        names = []
    if not (1 <= len(names) <= 3 and all(names)):
        raise InputError(f"{text!r} names no table; write it as TABLE, SCHEMA.TABLE or CATALOG.SCHEMA.TABLE")
    parts = dict(zip(["this", "db", "catalog"], (identifier(name, dialect) for name in names[::-1]), strict=False))
    return exp.Table(**parts, alias=exp.TableAlias(this=exp.to_identifier(ROWS)))


class _NewColumns:
    """Builds the SQL expressions for the columns that `Scorer.columns` computes."""

    def __init__(self, model: FitRecord, scorer: Scorer, dialect: Dialect) -> None:
        self._scorer = scorer
        self._design = scorer.design
        self._terms = Terms(model, dialect)
        self._arithmetic = Arithmetic(dialect)
        self._number = self._arithmetic.number

    def by_name(self) -> dict[str, Sql]:
        scorer = self._scorer
        if isinstance(scorer, QuantilesScorer):
            return dict(zip(scorer.kinds, self._of_quantiles(scorer), strict=True))
        prediction = self._prediction(scorer.beta)
        columns = {"prediction": self._where_known(prediction, as_double(prediction))}
        if scorer.has_target:
            y = self._terms.value(self._design.variables.response)
            residual = y - prediction
            columns["residual"] = self._where_known(residual, residual)
            if scorer.flags_outliers:
                misfit = y - self._prediction(scorer.robust_beta)
                columns["is_outlier"] = self._where_known(misfit, call("abs", misfit) > self._threshold())
        return columns

    def _of_quantiles(self, scorer: QuantilesScorer) -> list[Sql]:
        """The predictions in rising order, and whether the target lies outside them."""
        each = [as_double(self._prediction(one.beta)) for one in scorer.each]
        columns = [self._where_known(each[0], self._arithmetic.ranked(each, rank)) for rank in range(len(each))]
        if "is_outside" in scorer.kinds:
            y = exp.paren(self._terms.value(self._design.variables.response))
            is_outside = exp.or_(exp.and_(*(y < one for one in each)), exp.and_(*(y > one for one in each)))
            columns.append(self._where_known(y - each[0], is_outside))
        return columns

    def _prediction(self, beta: Array) -> Sql:
        design = self._design
        terms = [self._number(beta[0])] if design.intercept else []
        for parts, (_, span) in zip(design.coded_terms, design.parts, strict=True):
            terms.append(self._terms.weighted(parts, beta[span]))
        return total([*terms, *(exp.paren(self._terms.value(offset)) for offset in design.variables.offsets)])

    def _where_known(self, number: Sql, value: Sql) -> Sql:
        """The value, in the rows where the number is finite and the prediction is estimable."""
        estimability = self._scorer.estimability
        conditions = [self._holds(estimability, k) for k in range(len(estimability.matrix))]
        known = self._arithmetic.where_finite(number, value)
        return case([(exp.not_(condition), exp.Null()) for condition in conditions], known) if conditions else known

    def _holds(self, estimability: Estimability, k: int) -> Sql:
        """Whether a row keeps the k-th dependence between aliased terms."""
        row = estimability.matrix[k]
        products = [self._number(row[j]) * self._column(j) for j in np.flatnonzero(row).tolist()]
        miss = call("abs", total(products) - self._number(estimability.constants[k]))
        sizes = total([call("abs", product) for product in products])
        return miss <= self._number(estimability.tolerances[k]) + self._number(ROUNDING) * sizes

    def _column(self, place: int) -> Sql:
        for parts, (_, span) in zip(self._design.coded_terms, self._design.parts, strict=True):
            if span.start <= place < span.stop:
                return self._terms.column(parts, place - span.start)
        return self._number(1)

    def _threshold(self) -> Sql:
        threshold = self._number(self._scorer.threshold)
        if self._scorer.flags_by_level:
            return threshold * self._scale_factor()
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
            columns = {j: exp.paren(self._column(j)) for j in np.flatnonzero(signs).tolist()}
            sides = [column > cuts[j] if signs[j] > 0 else column <= cuts[j] for j, column in columns.items()]
            branches.append((exp.and_(*sides), self._number(scales.factors[level])))
        return case(branches, self._number(1))
