"""Tables of numbers that a query joins by their keys: a panel's effects, and the coefficients of groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from sqlglot import exp

from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk, special_kind
from lqs_scale.sql.arithmetic import Arithmetic, as_double
from lqs_scale.sql.columns import Columns, Key
from lqs_scale.sql.dialects import Dialect, Sql


@dataclass(frozen=True)
class Lookup:
    """A row for each way in which a database may hold a key."""

    name: str
    """Its alias in the query."""
    keys: list[Key]
    rows: list[tuple[Any, ...]]
    """Each row's values of the keys."""
    numbers: dict[str, Array]

    @staticmethod
    def of(name: str, columns: Columns, levels: Chunk, numbers: dict[str, Array]) -> "Lookup":
        """The table with these numbers for each row of `levels`, whose columns have the names of the data's."""
        keys = []
        forms_of_columns = []
        for field in levels.batch.schema:
            labels = levels.labels(field.name)
            key = columns.key(field.name, labels.names, labels.values is not None, special_kind(field.type))
            keys.append(key)
            # A null has the place −1, and so picks the last entry.
            forms = [*key.forms, [None]]
            forms_of_columns.append([forms[place] for place in labels.places.tolist()])
        forms_of_levels = list(zip(*forms_of_columns, strict=True))
        # A level's own spelling comes before another level's other ones.
        places = {tuple(forms[0] for forms in level): place for place, level in enumerate(forms_of_levels)}
        for place, level in enumerate(forms_of_levels):
            for row in product(*level):
                places.setdefault(row, place)
        chosen = np.array(list(places.values()))
        return Lookup(name, keys, list(places), {column: values[chosen] for column, values in numbers.items()})

    def column(self, name: str) -> Sql:
        """One of its numbers, which is null in a row whose key it lacks."""
        return as_double(exp.column(name, self.name))

    @property
    def columns(self) -> dict[str, Sequence[Any]]:
        """All its columns, by name."""
        keys = {f"key_{k}": values for k, values in enumerate(zip(*self.rows, strict=True), 1)}
        return keys | {name: values.tolist() for name, values in self.numbers.items()}

    def condition(self) -> Sql:
        """When a row of the data matches one of these."""
        equalities = []
        for k, key in enumerate(self.keys):
            has_null = any(row[k] is None for row in self.rows)
            equal = exp.NullSafeEQ if has_null else exp.EQ
            equalities.append(equal(this=key.value.copy(), expression=exp.column(f"key_{k + 1}", self.name)))
        return exp.and_(*equalities)

    def inlined(self, dialect: Dialect, texts: Columns) -> str:
        """Its definition in a WITH clause."""
        arithmetic = Arithmetic(dialect)

        def literal(value: Any) -> str:
            if isinstance(value, str):
                return str(texts.text(value).sql(dialect.name, copy=False))
            if isinstance(value, float):
                return arithmetic.digits(value)
            return "NULL" if value is None else str(value)

        columns = self.columns
        first, *others = (list(map(literal, row)) for row in zip(*columns.values(), strict=True))
        named = ", ".join(f"{value} AS {name}" for value, name in zip(first, columns, strict=True))
        rest = "".join(f",\n({', '.join(row)})" for row in others)
        names = ", ".join(columns)
        return dialect.values.format(name=self.name, names=names, first=", ".join(first), named=named, others=rest)
