"""What the owner of a table declared of its categories."""

import base64
from collections.abc import Mapping
from contextlib import suppress

import pyarrow as pa

from lqs_scale.data.chunks import Chunk
from lqs_scale.data.source import Source
from lqs_scale.model.naming import is_number


def is_boolean(kind: pa.DataType) -> bool:
    """Whether a column of this type holds true and false."""
    return pa.types.is_boolean(kind)


def declared_categories(schema: pa.Schema, metadata: Mapping[bytes, bytes]) -> dict[str, bool]:
    """A Parquet file's categories that are read as their plain values, and whether each is ordered.

    Arrow restores only those of text. The others show in the schema that the writer stored, or in pandas's notes.
    """
    declared = {}
    for column in (schema.pandas_metadata or {}).get("columns", []):
        if column.get("pandas_type") == "categorical":
            declared[column.get("field_name")] = bool((column.get("metadata") or {}).get("ordered"))
    with suppress(KeyError, ValueError, OSError):
        stored = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        declared |= {field.name: field.type.ordered for field in stored if pa.types.is_dictionary(field.type)}
    plain = {
        field.name for field in schema if not (pa.types.is_dictionary(field.type) or pa.types.is_nested(field.type))
    }
    return {name: ordered for name, ordered in declared.items() if name in plain}


def declared_order(source: Source, column: str) -> list[str]:
    """The levels that an ordered category has in the first rows, in its order. Empty for any other column."""
    kind = source.kinds[column]
    if not (pa.types.is_dictionary(kind) and kind.ordered):
        return []
    batch = next(source.shards[0].batches([column]))
    if column not in batch.schema.names:
        return []
    values = batch.column(column)
    if pa.types.is_dictionary(values.type):
        used = sorted(values.indices.unique().drop_null().to_pylist())
        return Chunk(pa.record_batch({column: values.dictionary.take(pa.array(used, pa.int64()))})).labels(column).names
    # Parquet keeps no order of numbers, whose own is the only likely one.
    names = Chunk(batch).labels(column).names
    return sorted(names, key=float) if all(map(is_number, names)) else []
