"""A table of any size: a schema, and shards that can be read independently."""

import json
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Protocol

import numpy as np
import pyarrow as pa

from lqs_scale.core.errors import InputError, listing, unknown
from lqs_scale.core.problem import Array
from lqs_scale.data.storage.paths import Listed
from lqs_scale.model.lineage import Lineage

BATCH_ROWS = 40_000
"""Two Parquet pages, as Arrow and Spark write them. Whole pages decode fastest, and this many stay in cache."""
_WITHOUT_VIEWS = {pa.string_view().id: pa.large_string(), pa.binary_view().id: pa.large_binary()}


def shard_rows(total: int) -> int:
    """The rows in a shard: few enough to keep many CPUs busy, and enough that a task's overhead does not show."""
    return min(max(total // 32, 125_000), 4_000_000)


def folded(name: str) -> str:
    """A column's name without what people vary in typing it: case, outer spaces and Unicode form."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def is_among(name: str, names: Iterable[str | None]) -> bool:
    """Whether any of these names may mean this one."""
    return any(other is not None and folded(name) == folded(str(other)) for other in names)


def matching_name(name: str, names: Sequence[str]) -> str | None:
    """That name, or else the only one of these that differs just in case, outer spaces or Unicode form."""
    if name in names:
        return name
    alike = [other for other in names if folded(other) == folded(name)]
    return alike[0] if len(alike) == 1 else None


@dataclass(frozen=True)
class ColumnHints:
    """What the caller knows of the columns before they are read. It decides how text is typed."""

    categories: Sequence[str] = ()
    numbers: Sequence[str | None] = ()
    passthrough_rest: bool = False
    """Whether every other column is a passthrough column: unused by the model, and written out as it came."""
    dates: Sequence[str] | None = ()
    """The columns whose text is read as dates if it looks so. None means any column."""
    keys: Sequence[str] = ()
    """The columns that name groups. Like passthrough columns, they become numbers only if that loses nothing."""
    codes: Sequence[str] = ()
    """The columns whose levels or keys a model knows as numbers, so that value labels would hide them."""
    skipped_folders: Sequence[str] = ()
    """Those that a filter has ruled out. Their names still count, so that a key has one type whatever is chosen."""
    marks: Sequence[tuple[str | None, str]] = ()
    """Texts that were declared to stand for a missing value, each with its column, or with None for any feature."""
    fitted_numbers: Sequence[str] = ()
    """The columns that a model knows as numbers."""

    def marks_of(self, name: str) -> list[str]:
        """The declared texts that could stand among this column's numbers."""
        if self.is_category(name) or self.is_passthrough(name):
            return []
        return [
            text for column, text in self.marks if is_among(name, [column]) or (column is None and self.is_named(name))
        ]

    def is_named(self, name: str) -> bool:
        """Whether the model may read the column."""
        return self.dates is None or is_among(name, self.dates) or self.is_number(name)

    def has_fitted_numbers(self, name: str) -> bool:
        """Whether a model knows the column as numbers."""
        return is_among(name, self.fitted_numbers)

    def is_category(self, name: str) -> bool:
        """Whether the column was named as a category."""
        return is_among(name, self.categories)

    def is_number(self, name: str) -> bool:
        """Whether the column must hold numbers."""
        return is_among(name, self.numbers)

    def is_key(self, name: str) -> bool:
        """Whether the column names groups."""
        return is_among(name, self.keys)

    def is_code(self, name: str) -> bool:
        """Whether a model knows the column's values as numbers."""
        return is_among(name, self.codes)

    def may_be_date(self, name: str) -> bool:
        """Whether the column's text is to be read as dates if it looks so."""
        is_named = self.dates is None or is_among(name, self.dates)
        return is_named and not (self.is_category(name) or self.is_key(name))

    def is_passthrough(self, name: str) -> bool:
        """Whether the column's values must come out as they went in."""
        return (self.passthrough_rest or self.is_key(name)) and not (self.is_category(name) or self.is_number(name))


class Shard(Protocol):
    """A run of rows that one task reads."""

    @property
    def first(self) -> int:
        """The position of its first row in the whole table."""

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The rows, with those of the named columns that they have."""


def head_of(shard: Shard, rows: int) -> Shard:
    """The shard for a reader that stops after about so many rows. One that fetches ahead then fetches less."""
    return shard.head(rows) if hasattr(shard, "head") else shard


@dataclass(frozen=True)
class TableShard:
    """A shard that is in memory."""

    table: pa.Table
    first: int

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The rows, with these columns."""
        yield from self.table.select(list(columns)).to_batches(BATCH_ROWS)


@dataclass(frozen=True)
class Source:
    """A table, and what was learned about its columns in opening it."""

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
    missing_marks: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The texts among a column's numbers that were taken for missing values, such as two dots."""
    before_filter: Sequence[Shard] = ()
    """If a filter chose the rows: the shards that it chose them from."""
    named_as_categories: Sequence[str] = ()
    categories: dict[str, bool] = field(default_factory=dict)
    """Columns that were declared categories but are read as their plain values, and whether each is ordered."""
    column_errors: dict[str, str] = field(default_factory=dict)
    """Why a column cannot be read as numbers. It is an error only if the column is needed."""
    mixed_columns: frozenset[str] = frozenset()
    """Columns that hold values of several types. They are read as text, and are no default feature."""
    empty_columns: frozenset[str] = frozenset()
    column_notes: dict[str, str] = field(default_factory=dict)
    """A note on how a column was read, which is shown if the column is used."""
    gaps: dict[str, str] = field(default_factory=dict)
    """For a column that some files lack, one of those files."""
    files: Sequence[Listed] = ()
    """The files that are read, as they were when the work began."""
    file_starts: Sequence[int] = ()
    """The position of each file's first row, where that is known."""
    lineage: Lineage = field(default_factory=Lineage)
    other_inputs: Sequence[str] = ()
    """The files and folders that a filter has ruled out, or that a stream came from. No output may replace them."""
    spool: object = None
    """The temporary file on this machine that holds the rows of a stream, for as long as this does."""

    def __post_init__(self) -> None:
        check_names(self.schema.names, self.name)

    @property
    def kinds(self) -> dict[str, pa.DataType]:
        """Each column's type as a model sees it."""
        kinds = dict(zip(self.schema.names, self.schema.types, strict=True))
        kinds |= {name: pa.dictionary(pa.int32(), kinds[name], ordered) for name, ordered in self.categories.items()}
        return kinds | dict.fromkeys(self.digit_columns, pa.float64())

    def find(self, name: str) -> str | None:
        """The column that this name means, if any."""
        return matching_name(name, self.schema.names)

    def column(self, name: str) -> str:
        """The column that `find` gives for this name. It is an error if there is none."""
        found = self.find(str(name))
        if found is None:
            raise unknown("column", str(name), self.schema.names)
        return found


def check_names(names: Sequence[str], where: str) -> None:
    """Refuse repeated column names. `where` is what the message calls the table."""
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"{where} has more than one column named {listing(repeated)}; rename them")


def pandas_index(schema: pa.Schema) -> frozenset[str]:
    """The columns in which pandas stored a frame's index."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    unnamed = [name for name in schema.names if name.startswith("__index_level_")]
    return frozenset(name for name in [*stored, *unnamed] if isinstance(name, str))


def pandas_metadata(schema: pa.Schema, index: Sequence[str] = ()) -> dict[str, str]:
    """What tells pandas each column's own type, such as integers with nulls, with those columns as the index."""
    stored = schema.pandas_metadata
    return {"pandas": json.dumps(stored | {"index_columns": list(index)})} if stored else {}


def table_shards(table: pa.Table) -> list[TableShard]:
    """A table in memory, cut into shards."""
    size = shard_rows(table.num_rows)
    return [TableShard(table.slice(first, size), first) for first in range(0, table.num_rows, size)]


def rebatched(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.RecordBatch]:
    """The same rows in batches of `size`. A batch ends early only where the columns or their types change."""
    for _, alike in groupby(batches, lambda batch: batch.schema):
        buffered = []
        rows = 0
        for batch in alike:
            buffered.append(batch)
            rows += len(batch)
            if rows >= size:
                whole = pa.Table.from_batches(buffered)
                rows %= size
                buffered = whole.slice(len(whole) - rows).to_batches()
                for first in range(0, len(whole) - rows, size):
                    yield from whole.slice(first, size).combine_chunks().to_batches()
        if rows:
            yield from pa.Table.from_batches(buffered).combine_chunks().to_batches()


def rows_where(batch: pa.RecordBatch, chosen: Array) -> pa.RecordBatch:
    """The rows that a mask or a list of places chooses. A batch without columns still has a number of rows."""
    if chosen.dtype == bool:
        if chosen.all():
            return batch
        chosen = np.flatnonzero(chosen)
    if not batch.num_columns:
        return batch.slice(0, len(chosen))
    # `pa.array` would import pandas.
    places = pa.Array.from_buffers(
        pa.int64(), len(chosen), [None, pa.py_buffer(np.ascontiguousarray(chosen, np.int64))]
    )
    return pa.record_batch([_taken(column, places) for column in batch.columns], schema=batch.schema)


def _taken(column: pa.Array, places: pa.Array) -> pa.Array:
    """Arrow cannot take from the view types, which polars uses for text."""
    plain = _WITHOUT_VIEWS.get(column.type.id)
    return column.cast(plain).take(places).cast(column.type) if plain else column.take(places)


def in_runs_of_bytes(batches: Iterable[pa.RecordBatch], schema: pa.Schema, size: int) -> Iterator[pa.Table]:
    """The same rows as tables of at least `size` bytes, but for the last. No rows give one empty table."""
    run: list[pa.RecordBatch] = []
    held = 0
    for batch in batches:
        if held >= size:
            yield pa.Table.from_batches(run)
            run = []
            held = 0
        run.append(batch)
        held += batch.nbytes
    yield pa.Table.from_batches(run, schema)


def table_source(table: pa.Table, name: str) -> Source:
    """A table in memory as a source. `name` is what messages call it."""
    shards = table_shards(table)
    empty = frozenset(
        key for key, column in zip(table.column_names, table.columns, strict=True) if column.null_count == len(table)
    )
    return Source(name, table.schema, len(table), shards, index_columns=pandas_index(table.schema), empty_columns=empty)
