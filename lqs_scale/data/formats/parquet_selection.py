"""Which row groups of some Parquet files are read, and how many of their rows count.

A row group is ruled out, or known to match as a whole, by its file's partition and by its footer's statistics. The
others are counted by reading the filter's columns, since every shard must know the position of its first row.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lqs_scale.data.chunks import is_date, is_numeric, is_text, joinable_type
from lqs_scale.data.filtering.conditions import Bounds, Condition
from lqs_scale.data.formats.parquet_shard import Fragment, ParquetShard, parquet_shards
from lqs_scale.data.source import is_among
from lqs_scale.data.storage.cache import Cache
from lqs_scale.runtime.threads import Threads


class Statistics(NamedTuple):
    """What a footer says of one column in one row group. None means unknown."""

    low: Any = None
    high: Any = None
    may_have_nulls: bool = True
    may_have_values: bool = True


FileStatistics = dict[str, list[Statistics]]
"""For some of the columns that a file has, those of each row group."""


def statistics_of(file: pq.ParquetFile, names: Sequence[str]) -> FileStatistics:
    """Those of the columns that these names may mean."""
    groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
    schema = file.schema_arrow
    found = {name: [Statistics()] * len(groups) for name in schema.names if is_among(name, names)}
    for leaf, column in enumerate(file.schema):
        if column.path == column.name and column.name in found and _has_an_order(schema.field(column.name).type):
            found[column.name] = [_of_chunk(group.column(leaf).statistics, group.num_rows) for group in groups]
    return found


def _has_an_order(kind: pa.DataType) -> bool:
    kind = joinable_type(kind)
    return (is_numeric(kind) or is_text(kind) or is_date(kind)) and not pa.types.is_float16(kind)


def _of_chunk(stored: Any, rows: int) -> Statistics:
    if stored is None:
        return Statistics()
    nulls = stored.null_count if stored.has_null_count else None
    found = Statistics(None, None, nulls != 0, nulls != rows)
    # Python has no value for some, such as a text that was cut within a character, or a date past the year 9999.
    with suppress(ValueError, OverflowError):
        if stored.has_min_max:
            return found._replace(low=stored.min, high=stored.max)
    return found


def selected(
    filesystem: fs.FileSystem,
    fragments: list[Fragment],
    statistics: list[FileStatistics],
    condition: Condition,
    schema: pa.Schema,
    unit: str,
    cache: Cache | None,
) -> list[Fragment]:
    """The row groups that have matching rows, with the number of those."""
    singles = [single for fragment in fragments for single in fragment.by_row_group()]
    of_files = dict(zip((fragment.file for fragment in fragments), statistics, strict=True))
    bounds = {
        name: _bounds([_of_row_group(one, of_files[one.file], name) for one in singles], schema.field(name).type)
        for name in condition.columns
    }
    verdict = condition.judge(bounds, len(singles))
    undecided = np.flatnonzero(verdict.may_match & ~verdict.must_match).tolist()
    to_count = parquet_shards(filesystem, [singles[k]._replace(condition=condition) for k in undecided], unit, cache)
    with Threads() as threads:
        counts = [count for some in threads.map(ParquetShard.counted, to_count) for count in some]
    for k, count in zip(undecided, counts, strict=True):
        if count < singles[k].counts[0]:
            singles[k] = singles[k]._replace(counts=[count], condition=condition)
    return [one for one, may_match in zip(singles, verdict.may_match, strict=True) if may_match and one.counts[0]]


def _of_row_group(single: Fragment, stored: FileStatistics, name: str) -> Statistics:
    if name in stored:
        return stored[name][single.row_groups[0]]
    value = single.partition[name].as_py() if name in single.partition else None
    return Statistics(value, value, value is None, value is not None)


def _bounds(statistics: list[Statistics], kind: pa.DataType) -> Bounds:
    lows, highs, may_have_nulls, may_have_values = zip(*statistics, strict=True)
    kind = joinable_type(kind)
    try:
        ends = pa.array(lows, kind), pa.array(highs, kind)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        ends = (pa.nulls(len(lows), kind),) * 2
    return Bounds(*ends, np.array(may_have_nulls), np.array(may_have_values))
