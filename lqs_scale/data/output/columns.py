"""The input's columns with new ones after them, under one schema for all files."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from lqs_scale.core.problem import Array
from lqs_scale.data.source import pandas_metadata
from lqs_scale.data.storage.paths import reporting


def extended_schema(
    schema: pa.Schema, columns: Sequence[str], added: dict[str, type], metadata: dict[str, str]
) -> pa.Schema:
    """These columns of the schema, followed by new columns of these Python types."""
    new = [pa.field(name, pa.from_numpy_dtype(kind)) for name, kind in added.items()]
    return pa.schema([*map(schema.field, columns), *new], pandas_metadata(schema) | metadata)


def extended(batch: pa.RecordBatch, schema: pa.Schema, added: Sequence[tuple[Array, Array]]) -> pa.RecordBatch:
    """The batch under the common schema, followed by new columns given as (values, is null)."""
    present = set(batch.schema.names)
    columns = []
    for field in list(schema)[: len(schema) - len(added)]:
        column = batch.column(field.name) if field.name in present else pa.nulls(batch.num_rows, field.type)
        if column.type != field.type:
            with reporting("write the column", field.name, f"make it {field.type} in all files, or leave it out"):
                column = column.cast(field.type)
        columns.append(column)
    new = [_column(values, is_null) for values, is_null in added]
    return pa.record_batch([*columns, *new], schema=schema)


def _column(values: Array, is_null: Array) -> pa.Array:
    """An Arrow array built from buffers. `pa.array` takes longer over the mask than predicting, and imports pandas."""

    def bits(flags: Array) -> pa.Buffer:
        return pa.py_buffer(np.packbits(flags, bitorder="little"))

    data = bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    validity = bits(~is_null) if is_null.any() else None
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [validity, data])
