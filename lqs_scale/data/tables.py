"""What the layers that do not import pyarrow need of its tables."""

import os
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.problem import Array
from lqs_scale.data.storage.paths import locate, new_file

Table: TypeAlias = pa.Table


def python_values(table: pa.Table, column: str) -> list[Any]:
    """A column's values. Those of pandas's periods are periods, and not the numbers that Arrow stores."""
    from lqs_scale.data.labels import period_frequency

    values = table[column].to_pylist()
    frequency = period_frequency(table.field(column))
    if frequency is None:
        return list(values)
    import pandas as pd  # Slow to import, and only its own type needs it.

    return [None if value is None else pd.Period(ordinal=value, freq=frequency) for value in values]


def python_rows(table: pa.Table) -> list[dict[str, Any]]:
    """The rows, each with its `python_values` by name."""
    columns = [python_values(table, name) for name in table.column_names]
    return [dict(zip(table.column_names, row, strict=True)) for row in zip(*columns, strict=True)]


def write_tables(tables: Mapping[str, Mapping[str, Sequence[Any]]], folder: str | PathLike[str]) -> None:
    """Write each table as a Parquet file of its name, whole or not at all."""
    import pyarrow.parquet as pq

    for name, columns in tables.items():
        file = re.sub(r"[/\\]", "_", f"{name}.parquet")
        with new_file(locate(f"{os.fspath(folder).rstrip('/')}/{file}")) as stream:
            pq.write_table(pa.table(dict(columns)), stream)


def matches(texts: pa.ChunkedArray, pattern: str) -> Array:
    """For each text, whether the regular expression occurs in it. A null does not match."""
    return np.array(pc.match_substring_regex(texts, pattern).fill_null(False))
