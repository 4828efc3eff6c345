"""A table of any size: a schema, and shards that can be read independently."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa

from lqs_scale.core.errors import InputError, listing, unknown

BATCH_ROWS = 40_000
"""Two Parquet pages, as Arrow and Spark write them. Whole pages decode fastest, and this many stay in cache."""


def shard_rows(total: int) -> int:
    """Small enough to keep many CPUs busy, large enough that a task's overhead does not show."""
    return min(max(total // 32, 125_000), 4_000_000)


class Shard(Protocol):
    @property
    def first(self) -> int:
        """The position of its first row in the whole table."""

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The rows, with those of the named columns that they have."""


@dataclass(frozen=True)
class TableShard:
    table: pa.Table
    first: int

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        yield from self.table.select(list(columns)).to_batches(BATCH_ROWS)


@dataclass(frozen=True)
class Source:
    name: str
    schema: pa.Schema
    rows: int
    shards: Sequence[Shard]
    in_memory: bool = True
    index_columns: frozenset[str] = frozenset()
    """Row labels, which are never a default target or feature."""
    partition_columns: frozenset[str] = frozenset()
    digit_columns: frozenset[str] = frozenset()
    """Text such as 007, which is written out as it came but counts as a number in a model."""
    faults: dict[str, str] = field(default_factory=dict)
    """Why a column cannot be read as numbers. It is an error only if the column is needed."""
    gaps: dict[str, str] = field(default_factory=dict)
    """For a column that some files lack, one of those files."""
    files: Sequence[tuple[str, int, int]] = ()
    """Path, size and modification time of everything that was read."""

    def __post_init__(self) -> None:
        check_names(self.schema.names, self.name)

    @property
    def kinds(self) -> dict[str, pa.DataType]:
        """Each column's type as a model sees it."""
        kinds = dict(zip(self.schema.names, self.schema.types, strict=True))
        return kinds | dict.fromkeys(self.digit_columns, pa.float64())

    def find(self, name: str) -> str | None:
        """The column of that name, or else the only one that differs just in case and outer spaces."""
        if name in self.schema.names:
            return name
        alike = [other for other in self.schema.names if other.strip().casefold() == name.strip().casefold()]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str) -> str:
        found = self.find(str(name))
        if found is None:
            raise unknown("column", str(name), self.schema.names)
        return found


def check_names(names: Sequence[str], where: str) -> None:
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"{where} has more than one column named {listing(repeated)}; rename them")


def pandas_index(schema: pa.Schema) -> frozenset[str]:
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    unnamed = [name for name in schema.names if name.startswith("__index_level_")]
    return frozenset(name for name in [*stored, *unnamed] if isinstance(name, str))


def table_source(table: pa.Table, name: str) -> Source:
    size = shard_rows(table.num_rows)
    shards = [TableShard(table.slice(first, size), first) for first in range(0, table.num_rows, size)]
    return Source(name, table.schema, table.num_rows, shards, index_columns=pandas_index(table.schema))
