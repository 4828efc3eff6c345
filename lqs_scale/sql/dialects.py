"""What differs between the databases, beyond what sqlglot translates by itself."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from sqlglot import exp, parse_one

from lqs_scale.core.errors import unknown

Sql = Any
"""A node of sqlglot's tree. Its releases differ in the name of their common class."""
NAMED = "s"
"""The alias of the table of named values."""


@dataclass(frozen=True)
class Dialect:
    """One database's templates, each in its own SQL. `:x` stands for an operand, and `:a` for a second one."""

    name: str
    """The dialect's name in sqlglot."""
    seconds: str
    """The seconds in the duration :x, or from 1970 to the moment :x."""
    on_clock: str | None
    """The moment :x as the clock of the zone :a shows it. None if the database knows no zones."""
    moved: str
    """The moment :x, as a clock in UTC shows it :a seconds later."""
    weekday: str
    """The weekday of :x, from 1 for Monday."""
    ranked: str
    """The entry of the array :x at a `rank` from 0, or a `position` from 1, once it is sorted."""
    year: str = "EXTRACT(YEAR FROM :x)"
    month: str = "EXTRACT(MONTH FROM :x)"
    hour: str = "EXTRACT(HOUR FROM :x)"
    infinity: str = "CAST('Infinity' AS DOUBLE)"
    null_if_nan: str = "NULLIF(:x, CAST('NaN' AS DOUBLE))"
    column_as_number: str | None = None
    """The column :x as a float64, where a plain cast would make 0 of a text that is no number."""
    number: str = ":x"
    """A literal such as 1.5e0, as a float64."""
    logarithms: tuple[str, ...] = ("log2", "log10")
    """The functions that it has under these names. They are exact at whole powers, which a ratio of two is not."""
    duration_seconds: str | None = None
    """The seconds in the duration :x, where `seconds` takes only moments."""
    substitutes_variables: bool = False
    """Whether it replaces ${name} anywhere in a statement, even inside quotes."""
    minds_capitals: bool = False
    """Whether quoted names that differ only in capitals are different columns."""
    naming: str = "(SELECT t.*,\n{named}\nFROM {rows}) AS t"
    """What follows FROM, to give each of the `rows` some `named` values."""
    leaving_out: str | None = None
    """The word that leaves columns out of a star. Without one, `naming` must put the values in a table `NAMED`."""
    names_numbers: bool = True
    """False if `naming` takes only the `values` of one JSON array, which would round a number."""
    values: str = "{name} ({names}) AS (VALUES\n({first}){others})"
    """A table in a WITH clause, from its `first` row, which is also given with each value `named`, and the `others`."""
    limits: tuple[tuple[str, int], ...] = ()
    """The most characters in each use of a query, the greatest first."""

    def filled(self, text: str, **operands: Sql) -> Sql:
        """The expression that a template gives with these operands."""
        template = _parsed(text, self.name).copy()
        for name in list(template.find_all(exp.Column)):
            if name.name in operands:
                operand = operands[name.name].copy()
                name.replace(exp.Paren(this=operand) if isinstance(operand, exp.Binary | exp.AtTimeZone) else operand)
        return template if isinstance(template.this, exp.Binary) else template.this


@cache
def _parsed(template: str, dialect: str) -> Sql:
    return parse_one(f"({template.replace(':x', 'x').replace(':a', 'a')})", read=dialect)


DIALECTS = {
    "duckdb": Dialect(
        "duckdb",
        seconds="EPOCH(:x)",
        on_clock=":x AT TIME ZONE :a",
        moved="(:x AT TIME ZONE 'UTC') + TO_SECONDS(:a)",
        weekday="EXTRACT(ISODOW FROM :x)",
        ranked="LIST_EXTRACT(LIST_SORT(:x), {position})",
        leaving_out="EXCLUDE",
    ),
    "sqlite": Dialect(
        "sqlite",
        seconds="STRFTIME('%s', :x) + (STRFTIME('%f', :x) - STRFTIME('%S', :x))",
        on_clock=None,
        moved="DATETIME(:x, :a || ' seconds')",
        weekday="(STRFTIME('%w', :x) + 6) % 7 + 1",
        year="STRFTIME('%Y', :x)",
        month="STRFTIME('%m', :x)",
        hour="STRFTIME('%H', :x)",
        duration_seconds=":x",
        infinity="9e999",
        null_if_nan=":x",
        # The comparison converts text that spells a number. Any other text is greater than all numbers.
        column_as_number="CASE WHEN :x <= CAST(9e999 AS REAL) THEN CAST(:x AS REAL) END",
        ranked="(SELECT e.value FROM JSON_EACH(:x) AS e ORDER BY 1 LIMIT 1 OFFSET {rank})",
        naming="{rows}\nJOIN JSON_EACH(JSON_ARRAY({values})) AS s",
        names_numbers=False,
    ),
    "postgres": Dialect(
        "postgres",
        seconds="EXTRACT(EPOCH FROM :x)",
        on_clock=":x AT TIME ZONE :a",
        moved="(:x AT TIME ZONE 'UTC') + :a * INTERVAL '1 SECOND'",
        weekday="EXTRACT(ISODOW FROM :x)",
        # A date has no hour, until nothing is added to it.
        hour="EXTRACT(HOUR FROM :x + INTERVAL '0 SECOND')",
        logarithms=("log10",),
        minds_capitals=True,
        ranked="(SELECT v FROM UNNEST(:x) AS sorted(v) ORDER BY v LIMIT 1 OFFSET {rank})",
        naming="{rows}\nCROSS JOIN LATERAL (SELECT {named}\nOFFSET 0) AS s",
    ),
    "spark": Dialect(
        "spark",
        seconds="UNIX_MICROS(CAST(:x AS TIMESTAMP)) / 1e6",
        on_clock="FROM_UTC_TIMESTAMP(:x, :a)",
        moved="TIMESTAMP_MICROS(UNIX_MICROS(:x) + CAST(:a AS BIGINT) * 1000000)",
        weekday="WEEKDAY(:x) + 1",
        duration_seconds="CAST(:x AS DECIMAL(38, 6))",
        substitutes_variables=True,
        ranked="ELEMENT_AT(SORT_ARRAY(:x), {position})",
        naming="{rows}\nLATERAL VIEW INLINE(ARRAY(STRUCT({named}))) s",
    ),
    "bigquery": Dialect(
        "bigquery",
        seconds="UNIX_MICROS(CAST(:x AS TIMESTAMP)) / 1e6",
        on_clock="DATETIME(:x, :a)",
        moved="TIMESTAMP_ADD(:x, INTERVAL :a SECOND)",
        weekday="MOD(EXTRACT(DAYOFWEEK FROM :x) + 5, 7) + 1",
        hour="EXTRACT(HOUR FROM CAST(:x AS DATETIME))",
        duration_seconds="UNIX_MICROS(TIMESTAMP_MICROS(0) + :x) / 1e6",
        infinity="CAST('Infinity' AS FLOAT64)",
        null_if_nan="IF(IS_NAN(:x), NULL, :x)",
        logarithms=("log10",),
        ranked="(SELECT v FROM UNNEST(:x) AS v ORDER BY v LIMIT 1 OFFSET {rank})",
        leaving_out="EXCEPT",
        values="{name} AS (SELECT * FROM UNNEST([\nSTRUCT({named}){others}]))",
        limits=(("a query", 1_024_000), ("a view", 256_000)),
    ),
    "snowflake": Dialect(
        "snowflake",
        seconds="DATE_PART(EPOCH_MICROSECOND, CAST(:x AS TIMESTAMPTZ)) / 1e6",
        on_clock="CONVERT_TIMEZONE(:a, :x)",
        moved="DATEADD(SECOND, :a, CONVERT_TIMEZONE('UTC', :x))",
        weekday="DAYOFWEEKISO(:x)",
        hour="EXTRACT(HOUR FROM CAST(:x AS TIMESTAMPNTZ))",
        duration_seconds=":x",
        infinity="CAST('inf' AS DOUBLE)",
        number="CAST(:x AS DOUBLE)",
        logarithms=(),
        ranked="CAST(GET(ARRAY_SORT(:x), {rank}) AS DOUBLE)",
        leaving_out="EXCLUDE",
        values="{name} ({names}) AS (SELECT * FROM VALUES\n({first}){others})",
        limits=(("a query", 1_000_000),),
        minds_capitals=True,
    ),
}
_OTHER_NAMES = {"postgresql": "postgres"}


def dialect_named(name: str) -> Dialect:
    """The dialect of this name, whatever its capitals."""
    folded = str(name).lower()
    folded = _OTHER_NAMES.get(folded, folded)
    if folded not in DIALECTS:
        raise unknown("dialect", str(name), DIALECTS)
    return DIALECTS[folded]
