"""The SELECT that adds what `score` adds."""

import csv
from collections import Counter
from collections.abc import Callable, Collection
from os import PathLike
from typing import NamedTuple

from sqlglot import exp

from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.data.tables import write_tables
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.quantiles import QuantileRecord, Record, fits_in
from lqs_scale.model.record import FitRecord
from lqs_scale.scoring.quantiles import QuantilesScorer
from lqs_scale.scoring.scorer import Scorer
from lqs_scale.scoring.wanted import Wanted
from lqs_scale.sql.arithmetic import Arithmetic, as_double, call, case
from lqs_scale.sql.columns import ROWS, Columns, identifier
from lqs_scale.sql.dialects import Dialect, Sql, dialect_named
from lqs_scale.sql.fits import Fitted, fitted
from lqs_scale.sql.groups import fitted_by_groups
from lqs_scale.sql.lookups import Lookup
from lqs_scale.sql.naming import NamedValues
from lqs_scale.sql.terms import Terms


class Export(NamedTuple):
    """What the user asks of a query."""

    table: str
    dialect: str
    use: str | None
    has_target: bool
    prefix: str
    tables: str | PathLike[str] | None
    """A folder for the tables that the query joins. Without one, it holds them itself."""


def select(model: Record | GroupTable, export: Export, tell: Callable[[str], None]) -> str:
    """The text of a SELECT that gives the table's columns, and those that `score` would add."""
    dialect = dialect_named(export.dialect)
    table = _table_names(export.table)

    def scorer_of(fit: FitRecord) -> Scorer:
        return Scorer.matched(fit, fit.design, export.has_target, Wanted(export.use))

    record = model.first_record() if isinstance(model, GroupTable) else model
    fits = fits_in(record)
    each = list(map(scorer_of, fits))
    scorer = QuantilesScorer.of_each(record.taus, each) if isinstance(record, QuantileRecord) else each[0]
    keys = model.header.by if isinstance(model, GroupTable) else []
    _require_distinct(
        list(dict.fromkeys([*scorer.needed, *keys])), [export.prefix + name for name in scorer.kinds], dialect
    )
    named = NamedValues(dialect)
    try:
        if isinstance(model, GroupTable):
            parts = fitted_by_groups(model, scorer_of, dialect)
        else:
            parts = fitted(fits, each, dialect)
        y = Terms(fits[0], dialect).value(scorer.design.variables.response) if export.has_target else None
        new_columns = _of_quantiles if isinstance(scorer, QuantilesScorer) else _of_one_fit
        values = new_columns(parts, y, named, Arithmetic(dialect))
        aliases = [identifier(export.prefix + name, dialect) for name in scorer.kinds]
        columns = [exp.Alias(this=value, alias=alias) for value, alias in zip(values, aliases, strict=False)]
        text = named.select(columns, _rows(table, parts.lookups, export.tables is None, dialect))
    except RecursionError:
        raise InputError("the formula is too deeply nested for SQL; make columns of its inner parts") from None
    if parts.lookups and export.tables is None:
        texts = Columns(fits[0], dialect)
        text = "WITH " + ",\n".join(lookup.inlined(dialect, texts) for lookup in parts.lookups) + "\n" + text
    elif export.tables is not None:
        _write_tables(parts.lookups, table, export.tables, tell)
    _tell_if_too_long(text, dialect, bool(parts.lookups) and export.tables is None, tell)
    return text


def _of_one_fit(parts: Fitted, y: Sql | None, named: NamedValues, arithmetic: Arithmetic) -> list[Sql]:
    """The prediction, the residual and the flag."""
    prediction = named.value(as_double(parts.predictions[0]))
    if y is None:
        return [arithmetic.if_finite(prediction)]
    residual = arithmetic.if_finite(y - prediction)
    if parts.threshold is None:
        return [arithmetic.if_finite(prediction), residual]
    misfit = residual
    if parts.flagging_fit is not None:
        misfit = case([(arithmetic.is_finite(y - prediction), y - named.value(parts.flagging_fit))])
    return [arithmetic.if_finite(prediction), residual, call("abs", misfit) > named.value(parts.threshold)]


def _of_quantiles(parts: Fitted, y: Sql | None, named: NamedValues, arithmetic: Arithmetic) -> list[Sql]:
    """The predictions in rising order, and whether the target lies outside them."""
    columns = named.in_order([arithmetic.if_finite(as_double(one)) for one in parts.predictions])
    if y is None:
        return columns
    y = arithmetic.if_finite(y)
    return [*columns, exp.or_(y < columns[0], y > columns[-1])]


def _rows(table: list[str], lookups: list[Lookup], are_inlined: bool, dialect: Dialect) -> str:
    """What follows FROM: the table, joined to the lookups."""
    text = f"{_dotted(table, dialect)} AS {ROWS}"
    for lookup in lookups:
        stored = [*table[:-1], _stored_name(lookup, table)]
        source = lookup.name if are_inlined else f"{_dotted(stored, dialect)} AS {lookup.name}"
        text += f"\nLEFT JOIN {source} ON {lookup.condition().sql(dialect.name)}"
    return text


def _stored_name(lookup: Lookup, table: list[str]) -> str:
    return f"{table[-1]}_{lookup.name}"


def _write_tables(
    lookups: list[Lookup], table: list[str], folder: str | PathLike[str], tell: Callable[[str], None]
) -> None:
    if not lookups:
        tell(f"{option('tables')} has no effect, as only a panel or a groups file has tables; drop it")
        return
    write_tables({_stored_name(lookup, table): lookup.columns for lookup in lookups}, folder)


def _tell_if_too_long(text: str, dialect: Dialect, holds_tables: bool, tell: Callable[[str], None]) -> None:
    passed = [(use, limit) for use, limit in dialect.limits if len(text) > limit]
    if passed:
        use, limit = passed[0]
        remedy = f"give {option('tables')} to write its tables as files" if holds_tables else "use score instead"
        tell(f"the query has {len(text):,} characters, and {dialect.name} takes {limit:,} in {use}; {remedy}")


def _require_distinct(read: Collection[str], added: list[str], dialect: Dialect) -> None:
    """The database must be able to tell all these columns apart."""
    as_seen = str if dialect.minds_capitals else str.lower
    added_as_seen = set(map(as_seen, added))
    if taken := [name for name in read if as_seen(name) in added_as_seen]:
        raise InputError(f"the model reads a column {listing(taken)}; give the new columns a {option('prefix')}")
    counts = Counter(map(as_seen, read))
    if twins := [name for name in read if counts[as_seen(name)] > 1]:
        raise InputError(f"{dialect.name} ignores capitals, so it confuses {listing(twins)}; rename one and fit again")


def _table_names(text: str) -> list[str]:
    """The parts of a dotted name such as shop.sales. A dot in double quotes is part of a name."""
    try:
        names = next(csv.reader([str(text)], delimiter="."), [])
    except csv.Error:
        names = []
    if not (1 <= len(names) <= 3 and all(names)):
        raise InputError(f"{text!r} names no table; write it as TABLE, SCHEMA.TABLE or CATALOG.SCHEMA.TABLE")
    return names


def _dotted(names: list[str], dialect: Dialect) -> str:
    parts = dict(zip(["this", "db", "catalog"], (identifier(name, dialect) for name in names[::-1]), strict=False))
    return str(exp.Table(**parts).sql(dialect.name))
