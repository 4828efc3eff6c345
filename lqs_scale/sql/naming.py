"""Writing a long expression once, though several columns use it, and without giving the result a column for it."""

from collections.abc import Sequence

from sqlglot import exp

from lqs_scale.sql.columns import ROWS
from lqs_scale.sql.dialects import NAMED, Dialect, Sql


class NamedValues:
    """The values that a query names before it uses them."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._values: dict[str, Sql] = {}

    def value(self, expression: Sql) -> Sql:
        """A short expression for this one, unless the database has no way to name a number."""
        return self._named(expression) if self._dialect.names_numbers else exp.paren(expression)

    def in_order(self, expressions: Sequence[Sql]) -> list[Sql]:
        """Short expressions for these values, sorted within each row."""
        dialect = self._dialect
        if dialect.names_numbers:
            array = self._named(exp.Array(expressions=list(expressions)))
        else:
            self._named(exp.Anonymous(this="JSON_ARRAY", expressions=list(expressions)))
            array = exp.column("value", NAMED)
        ranks = range(len(expressions))
        return [dialect.filled(dialect.ranked.format(rank=rank, position=rank + 1), x=array) for rank in ranks]

    def _named(self, expression: Sql) -> Sql:
        name = f"lqs_scale_{len(self._values) + 1}"
        self._values[name] = expression
        return exp.column(name, ROWS if self._dialect.leaving_out else NAMED)

    def select(self, columns: Sequence[Sql], rows: str) -> str:
        """The query that gives all columns of `rows`, which is the text after FROM, and then these."""
        dialect = self._dialect
        everything = f"{ROWS}.*"
        if self._values:
            texts = {name: self._text(value) for name, value in self._values.items()}
            named = ",\n".join(f"{text} AS {name}" for name, text in texts.items())
            rows = dialect.naming.format(rows=rows, named=named, values=", ".join(texts.values()))
            if dialect.leaving_out:
                everything += f" {dialect.leaving_out} ({', '.join(texts)})"
        return "SELECT\n" + ",\n".join([everything, *map(self._text, columns)]) + f"\nFROM {rows}"

    def _text(self, expression: Sql) -> str:
        return str(expression.sql(self._dialect.name, pretty=True, copy=False))
