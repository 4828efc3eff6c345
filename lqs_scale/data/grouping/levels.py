"""A panel's rows as one batch, and the tables of its levels' effects."""

import base64
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lqs_scale.core.errors import InputError, first_line
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk, numbers
from lqs_scale.data.grouping.keys import plain_type
from lqs_scale.data.grouping.partition import unified
from lqs_scale.data.source import Shard

_NUMBERS = ("effect", "balance")
"""The columns of a table of levels that follow their values."""
_SCALE_FACTOR = "scale_factor"
"""The last column, if any level has a scale of its own."""


def read_whole(shards: Iterable[Shard], schema: pa.Schema) -> Chunk:
    """All rows of these shards, with the columns of a common schema."""
    batches = (unified(batch, schema) for shard in shards for batch in shard.batches(schema.names))
    return stacked([Chunk(pa.RecordBatch.from_pylist([], schema)), *map(Chunk, batches)])


def stacked(chunks: Sequence[Chunk]) -> Chunk:
    """The concatenation of chunks that have one schema."""
    schema = chunks[0].batch.schema
    columns = [pa.concat_arrays([chunk.batch.column(j) for chunk in chunks]) for j in range(len(schema))]
    return Chunk(pa.record_batch(columns, schema=schema))


class LevelTable(NamedTuple):
    """A row for each level of an absorbed factor."""

    levels: Chunk
    """The values of the factor's columns."""
    effects: Array
    balances: Array
    scale_factors: Array | None = None

    def packed(self) -> str:
        """The text that the model file holds. The levels are sorted by their values."""
        fields = [field.with_name(f"level_{j}") for j, field in enumerate(self.levels.batch.schema, 1)]
        schema = pa.schema([*fields, *((name, pa.float64()) for name in _NUMBERS)])
        table = pa.table([*self.levels.batch.columns, self.effects, self.balances], schema=schema)
        if self.scale_factors is not None:
            table = table.append_column(_SCALE_FACTOR, [self.scale_factors])
        if not any(isinstance(field.type, pa.BaseExtensionType) for field in fields):
            values = table.select(range(len(fields))).cast(pa.schema((f.name, plain_type(f.type)) for f in fields))
            table = table.take(pc.sort_indices(values, [(field.name, "ascending") for field in fields]))
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, compression="zstd", use_dictionary=False, write_page_checksum=True)
        return base64.b64encode(sink.getvalue()).decode()

    @staticmethod
    def unpacked(text: str, columns: Sequence[str]) -> "LevelTable":
        """The reverse of `packed`, for a factor with these columns."""
        try:
            table = pq.ParquetFile(pa.BufferReader(base64.b64decode(text)), page_checksum_verification=True).read()
            effects, balances = (numbers(table.column(name)) for name in _NUMBERS)
            scale_factors = None
            if _SCALE_FACTOR in table.column_names:
                scale_factors = numbers(table.column(_SCALE_FACTOR))
                table = table.drop_columns(_SCALE_FACTOR)
            (levels,) = table.drop_columns(list(_NUMBERS)).rename_columns(list(columns)).combine_chunks().to_batches()
        except (ValueError, KeyError, OSError, pa.ArrowException) as error:
            raise InputError(f"the model's effects are damaged ({first_line(error)}); fit and save it again") from error
        return LevelTable(Chunk(levels), effects, balances, scale_factors)

    def series(self) -> Any:
        """The effects as a pandas series, indexed by level."""
        import pandas as pd  # Slow to import, and only this needs it.

        frame = self.levels.batch.to_pandas()
        # pandas has no index of float16.
        frame = frame.astype({name: np.float32 for name, kind in frame.dtypes.items() if kind == np.float16})
        index = pd.MultiIndex.from_frame(frame) if frame.shape[1] > 1 else pd.Index(frame.iloc[:, 0])
        return pd.Series(np.array(self.effects), index, name="effect")
