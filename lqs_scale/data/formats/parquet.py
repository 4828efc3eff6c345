"""Parquet files as one table, cut into shards of whole row groups."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lqs_scale.core.options import TextFormat
from lqs_scale.data.categories import declared_categories
from lqs_scale.data.formats import int96
from lqs_scale.data.source import (
    BATCH_ROWS,
    ColumnHints,
    Source,
    check_names,
    pandas_index,
    pandas_metadata,
    shard_rows,
)
from lqs_scale.data.storage.paths import Listed, Location, reporting
from lqs_scale.data.text import hive

_FOOTERS_AT_ONCE = 16
"""These threads wait for storage, so their number does not go by the cores."""
_MOST_FILES_PER_SHARD = 256
_DAMAGED = "it is damaged or not Parquet; write it again or leave it out"


class Fragment(NamedTuple):
    """Some row groups of one file, and the values that its folders give."""

    file: Listed
    row_groups: list[int]
    counts: list[int]
    """The number of rows in each row group."""
    partition: dict[str, pa.Scalar]


@dataclass(frozen=True)
class ParquetShard:
    """Neighbouring row groups, of one file or several."""

    filesystem: fs.FileSystem
    fragments: list[Fragment]
    first: int
    unit: str
    """The unit in which timestamps of the old INT96 form are read."""

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The rows, with those of these columns that each file or its folders have."""
        for fragment in self.fragments:
            with reporting("read", fragment.file.path, _DAMAGED), fragment.file.open(self.filesystem) as stream:
                # A buffer makes even one giant row group stream page by page.
                buffer = 2**16 if isinstance(self.filesystem, fs.LocalFileSystem) else 2**22
                file = pq.ParquetFile(
                    stream,
                    buffer_size=buffer,
                    pre_buffer=False,
                    coerce_int96_timestamp_unit=self.unit,
                    page_checksum_verification=True,
                )
                names = set(file.schema_arrow.names)
                stored = [name for name in columns if name in names]
                for batch in file.iter_batches(BATCH_ROWS, fragment.row_groups, stored, use_threads=False):
                    yield hive.with_constants(_with_zones(batch, fragment.partition), fragment.partition, columns)


def parquet_source(
    location: Location,
    root: str,
    files: list[fs.FileInfo],
    options: TextFormat,
    request: ColumnHints,
    note: Callable[[str], None],
    constants: dict[str, dict[str, pa.Scalar]] | None = None,
) -> Source:
    """The files as one table, from their footers alone.

    A table's own log may give `constants`: per file, every column with its value wherever the file lacks it.
    """
    schemas: dict[bytes, pa.Schema] = {}
    categories: dict[str, bool] = {}
    with_int96: list[str] = []

    def footer(info: fs.FileInfo, unit: str) -> tuple[pa.Schema, list[int]]:
        with reporting("read", info.path, _DAMAGED), location.filesystem.open_input_file(info.path) as stream:
            file = pq.ParquetFile(stream, coerce_int96_timestamp_unit=unit)
            counts = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
            if int96.may_hold_nanoseconds(file):
                with_int96.append(info.path)
            schema = file.schema_arrow
            serialised = schema.serialize().to_pybytes()
            if serialised not in schemas:
                categories.update(declared_categories(schema, file.metadata.metadata or {}))
            return schemas.setdefault(serialised, schema), counts

    with ThreadPoolExecutor(_FOOTERS_AT_ONCE) as pool:
        found = list(pool.map(partial(footer, unit="us"), files))
        if any(map(_load_pandas_types, list(schemas.values()))):
            schemas.clear()
            found = list(pool.map(partial(footer, unit="us"), files))
        unit = "us"
        if request.passthrough_rest and with_int96 and int96.fit_nanoseconds(location.filesystem, with_int96, note):
            found = list(pool.map(partial(footer, unit="ns"), files))
            unit = "ns"
    footers = dict(zip((info.path for info in files), found, strict=True))
    filled = [info for info in files if sum(footers[info.path][1])] or files[:1]
    paths = [info.path for info in filled]
    distinct = {id(footers[info.path][0]): (info.path, footers[info.path][0]) for info in filled}
    fields, column_errors, gaps = unify(list(distinct.values()))
    folders = hive.Partitions() if constants else hive.partitions(root, paths, list(fields), request, options)
    partitions = [constants[path] if constants else folders.of_file(k) for k, path in enumerate(paths)]
    keys = {name: value.type for name, value in partitions[0].items() if name not in fields}
    kinds = fields | keys
    if constants:
        kinds = {name: _zoned(kinds[name], value.type) for name, value in partitions[0].items()}

    fragments = []
    for info, partition in zip(filled, partitions, strict=True):
        groups = {group: count for group, count in enumerate(footers[info.path][1]) if count}
        fragments.append(Fragment(Listed.of(info), list(groups), list(groups.values()), partition))
    source = Source(
        repr(location.text),
        pa.schema(kinds, pandas_metadata(footers[filled[0].path][0]) if len(distinct) == 1 else None),
        sum(sum(fragment.counts) for fragment in fragments),
        parquet_shards(location.filesystem, fragments, unit),
        in_memory=False,
        index_columns=frozenset().union(*(pandas_index(schema) for _, schema in distinct.values())),
        partition_columns=frozenset(name for name in keys if partitions[0][name].is_valid),
        categories={name: ordered for name, ordered in categories.items() if _stays_a_category(name, kinds, request)},
        column_errors=column_errors,
        gaps={} if constants else gaps,
        files=[fragment.file for fragment in fragments],
        file_starts=list(accumulate((sum(footers[path][1]) for path in paths[:-1]), initial=0)),
    )
    return source if constants else folders.described(source)


def _stays_a_category(name: str, kinds: dict[str, pa.DataType], request: ColumnHints) -> bool:
    """Where a number is asked for, as by a model that was fitted to one, a category of numbers gives it."""
    return name in kinds and not pa.types.is_dictionary(kinds[name]) and not request.is_number(name)


def parquet_shards(filesystem: fs.FileSystem, fragments: list[Fragment], unit: str) -> list[ParquetShard]:
    """These row groups, in their order, split into shards."""
    shards: list[ParquetShard] = []
    position = 0
    total = sum(sum(fragment.counts) for fragment in fragments)
    size = shard_rows(total)
    for fragment in fragments:
        for group, count in zip(fragment.row_groups, fragment.counts, strict=True):
            # The last shards are smaller, so that the CPUs finish a pass together.
            wanted = min(size, max((total - position) // 4, size // 8))
            if (
                not shards
                or position - shards[-1].first >= wanted
                or len(shards[-1].fragments) >= _MOST_FILES_PER_SHARD
            ):
                shards.append(ParquetShard(filesystem, [], position, unit))
            own = shards[-1].fragments
            if not own or own[-1].file != fragment.file:
                own.append(Fragment(fragment.file, [], [], fragment.partition))
            own[-1].row_groups.append(group)
            own[-1].counts.append(count)
            position += count
    return shards


def unify(schemas: list[tuple[str, pa.Schema]]) -> tuple[dict[str, pa.DataType], dict[str, str], dict[str, str]]:
    """The common type of each column of these schemas, matched by name.

    It also returns an error message for each column that has no common type, and for each column that some files lack,
    one of those files.
    """
    fields: dict[str, pa.DataType] = {}
    column_errors = {}
    for path, schema in schemas:
        check_names(schema.names, repr(path))
        for name, kind in zip(schema.names, schema.types, strict=True):
            common = common_type(fields.setdefault(name, kind), kind)
            if common is None:
                column_errors[name] = (
                    f"column {name!r} is {kind} in {path!r} but {fields[name]} elsewhere; give it one type"
                )
            fields[name] = pa.string() if common is None else common
    gaps = {name: path for path, schema in schemas for name in fields.keys() - set(schema.names)}
    return fields, column_errors, gaps


def common_type(left: pa.DataType, right: pa.DataType) -> pa.DataType | None:
    """The type that holds the values of both, if there is one."""
    if left == right:
        return left
    both = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (left, right)]
    numeric = all(pa.types.is_integer(k) or pa.types.is_floating(k) or pa.types.is_decimal(k) for k in both)
    if numeric and (any(map(pa.types.is_floating, both)) or sum(map(pa.types.is_decimal, both)) == 1):
        return pa.float64()
    try:
        return pa.unify_schemas([pa.schema({"": kind}) for kind in both], promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def _with_zones(batch: pa.RecordBatch, declared: dict[str, pa.Scalar]) -> pa.RecordBatch:
    """The old INT96 form has no zone, so a table's log must say which of its timestamps are instants."""
    for index, field in enumerate(batch.schema if declared else ()):
        kind = _zoned(field.type, declared[field.name].type) if field.name in declared else field.type
        if kind != field.type:
            batch = batch.set_column(index, field.name, batch.column(index).cast(kind))
    return batch


def _zoned(stored: pa.DataType, declared: pa.DataType) -> pa.DataType:
    lacks_zone = pa.types.is_timestamp(stored) and not stored.tz and getattr(declared, "tz", None)
    return pa.timestamp(stored.unit, declared.tz) if lacks_zone else stored


def _load_pandas_types(schema: pa.Schema) -> bool:
    """Whether the schema has periods that were read as integers. From now on they are read as periods."""
    if not any((field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period" for field in schema):
        return False
    import pandas as pd  # Slow to import, and only its own type needs it.

    pa.array(pd.period_range("2000", periods=1, freq="D").array)  # pandas registers its types on first use.
    return True
