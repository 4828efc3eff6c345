"""A source of any format, with only the rows that a filter picks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import pyarrow as pa

from lqs_scale.data.filtering.conditions import Condition
from lqs_scale.data.source import BATCH_ROWS, Shard, Source, TableShard, rebatched, rows_where, table_shards
from lqs_scale.runtime.objects import ray_objects_of
from lqs_scale.runtime.threads import Threads


@dataclass(frozen=True)
class _FilteredShard:
    shard: Shard
    condition: Condition
    first: int

    @property
    def ray_objects(self) -> list[Any]:
        return ray_objects_of(self.shard)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        read = self.shard.batches(list(dict.fromkeys([*columns, *self.condition.columns])))
        return rebatched(matching(read, self.condition, columns), BATCH_ROWS)


def matching(batches: Iterable[pa.RecordBatch], condition: Condition, columns: Sequence[str]) -> Iterator[Any]:
    """The rows of which the condition holds, with those of these columns that they have."""
    for batch in batches:
        yield rows_where(batch.select([name for name in columns if name in batch.schema.names]), condition.holds(batch))


def filtered(source: Source, condition: Condition) -> Source:
    """A table in memory is filtered now. Other rows are counted now, and filtered in each pass."""
    names = source.schema.names
    if all(isinstance(shard, TableShard) for shard in source.shards):
        batches = (batch for shard in source.shards for batch in matching(shard.batches(names), condition, names))
        table = pa.Table.from_batches(rebatched(batches, BATCH_ROWS), source.schema)
        return replace(source, rows=len(table), shards=table_shards(table), file_starts=())

    def count(shard: Shard) -> int:
        return sum(int(condition.holds(batch).sum()) for batch in shard.batches(condition.columns or names[:1]))

    with Threads() as threads:
        counts = threads.map(count, source.shards)
    placed = zip(source.shards, counts, accumulate(counts, initial=0), strict=False)
    shards = [_FilteredShard(shard, condition, first) for shard, rows, first in placed if rows]
    return replace(source, rows=sum(counts), shards=shards, file_starts=())
