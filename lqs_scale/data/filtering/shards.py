"""A source of any format, with only the rows that a filter picks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from lqs_scale.core.problem import Array
from lqs_scale.data.filtering.conditions import Condition
from lqs_scale.data.source import BATCH_ROWS, Shard, Source, TableShard, rebatched, rows_where, table_shards
from lqs_scale.runtime.objects import ray_objects_of
from lqs_scale.runtime.threads import Threads


@dataclass(frozen=True)
class _MaskedShard:
    shard: Shard
    bits: Array
    """One for each row of the shard, set if it is picked."""
    first: int

    @property
    def ray_objects(self) -> list[Any]:
        return ray_objects_of(self.shard)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return rebatched(self._picked(columns), BATCH_ROWS)

    def _picked(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        mask = np.unpackbits(self.bits).view(bool)
        first = 0
        for batch in self.shard.batches(columns):
            yield rows_where(batch, mask[first : first + len(batch)])
            first += len(batch)


def filtered(source: Source, condition: Condition, typed: Source) -> Source:
    """The rows of which the condition holds in `typed`, which is the same source or one that differs only in types."""

    def judged(shard: Shard) -> tuple[Array, int]:
        batches = shard.batches(condition.columns or typed.schema.names[:1])
        mask = np.concatenate([np.zeros(0, bool), *map(condition.holds, batches)])
        return np.packbits(mask), int(np.count_nonzero(mask))

    shards = []
    position = 0
    with Threads() as threads:
        for shard, (bits, count) in zip(source.shards, threads.map(judged, typed.shards), strict=True):
            if count:
                shards.append(_MaskedShard(shard, bits, position))
            position += count
    if all(isinstance(shard, TableShard) for shard in source.shards):
        batches = (batch for shard in shards for batch in shard.batches(source.schema.names))
        table = pa.Table.from_batches(batches, source.schema)
        return replace(source, rows=position, shards=table_shards(table), file_starts=())
    return replace(source, rows=position, shards=shards, file_starts=())
