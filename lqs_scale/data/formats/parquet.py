"""Parquet files as one table, cut into shards of whole row groups."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lqs_scale.core.options import TextFormat
from lqs_scale.core.problem import Array
from lqs_scale.data.categories import declared_categories
from lqs_scale.data.dates import load_pandas_types
from lqs_scale.data.formats import int96
from lqs_scale.data.formats.parquet_footer import read_footer
from lqs_scale.data.formats.parquet_shard import DAMAGED, Fragment, parquet_shards, zoned
from lqs_scale.data.source import (
    ColumnHints,
    Shard,
    Source,
    check_names,
    pandas_index,
    pandas_metadata,
)
from lqs_scale.data.storage.cache import Cache
from lqs_scale.data.storage.paths import REQUESTS_AT_ONCE, Listed, Location, reporting
from lqs_scale.data.text import hive

if TYPE_CHECKING:
    from lqs_scale.data.filtering.binding import RowFilter


class Reading(NamedTuple):
    """How to read some files."""

    text: TextFormat
    request: ColumnHints
    note: Callable[[str], None]
    """It is told whatever is guessed or left out."""
    row_filter: "RowFilter | None" = None
    cache: Cache | None = None
    """Keeps what is fetched from a store."""


class TableLog(NamedTuple):
    """What the log of a Delta or an Iceberg table says of its files, by their paths."""

    constants: dict[str, dict[str, pa.Scalar]]
    """Every column, with its value wherever the file lacks it."""
    deleted: dict[str, Array]
    """The positions of the rows that are no longer part of the table, in rising order."""


def parquet_source(
    location: Location,
    root: str,
    files: list[fs.FileInfo],
    reading: Reading,
    log: TableLog | None = None,
) -> Source:
    """The files as one table. Only their footers are read, and a filter's columns where those leave it open."""
    options, request, note, row_filter, _ = reading
    cache = None if location.is_local else reading.cache
    constants, deleted = log or TableLog({}, {})
    statistics: dict[str, Any] = {}
    if row_filter:
        from lqs_scale.data.formats import parquet_selection  # Its imports are slow.
    schemas: dict[bytes, pa.Schema] = {}
    categories: dict[str, bool] = {}
    with_int96: list[str] = []

    fetched: dict[str, bytes] = {}

    def opened(info: fs.FileInfo) -> pa.NativeFile:
        """A local file, or the footer of one in a store."""
        if location.is_local:
            return location.filesystem.open_input_file(info.path)
        if info.path not in fetched:
            with location.filesystem.open_input_file(info.path) as stream:
                fetched[info.path] = read_footer(stream)
        return pa.BufferReader(fetched[info.path])

    def footer(info: fs.FileInfo, unit: str) -> tuple[pa.Schema, list[int]]:
        with reporting("read", info.path, DAMAGED), opened(info) as stream:
            file = pq.ParquetFile(stream, coerce_int96_timestamp_unit=unit)
            counts = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
            if int96.may_hold_nanoseconds(file):
                with_int96.append(info.path)
            if row_filter:
                statistics[info.path] = parquet_selection.statistics_of(file, row_filter.names)
            schema = file.schema_arrow
            serialised = schema.serialize().to_pybytes()
            if serialised not in schemas:
                categories.update(declared_categories(schema, file.metadata.metadata or {}))
            return schemas.setdefault(serialised, schema), counts

    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        found = list(pool.map(partial(footer, unit="us"), files))
        if any(map(load_pandas_types, list(schemas.values()))):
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
        kinds = {name: zoned(kinds[name], value.type) for name, value in partitions[0].items()}

    fragments = []
    for info, partition in zip(filled, partitions, strict=True):
        whole = Fragment.of(Listed.of(info), footers[info.path][1], deleted.get(info.path))
        fragments.append(whole._replace(partition=partition, footer=fetched.get(info.path, b"")))
    before_filter: Sequence[Shard] = ()
    if row_filter and any(fragment.counts for fragment in fragments):
        schema = pa.schema(kinds)
        before_filter = parquet_shards(location.filesystem, fragments, unit, cache)
        marks = row_filter.marks_in(before_filter, pa.schema(fields), request)
        condition = row_filter.bound(schema, column_errors, marks)
        of_files = [statistics[path] for path in paths]
        fragments = parquet_selection.selected(location.filesystem, fragments, of_files, condition, schema, unit, cache)
    rows_of_files = Counter[Listed]()
    for fragment in fragments:
        rows_of_files[fragment.file] += sum(fragment.counts)
    # A column may be lacking only in files that the filter has ruled out.
    read = {id(footers[file.path][0]): file.path for file in rows_of_files}.values()
    gaps = {name: path for path in read for name in gaps.keys() - set(footers[path][0].names)}
    source = Source(
        repr(location.text),
        pa.schema(kinds, pandas_metadata(footers[filled[0].path][0]) if len(distinct) == 1 else None),
        rows_of_files.total(),
        parquet_shards(location.filesystem, fragments, unit, cache),
        in_memory=False,
        index_columns=frozenset().union(*(pandas_index(schema) for _, schema in distinct.values())),
        partition_columns=frozenset(name for name in keys if partitions[0][name].is_valid),
        categories={name: ordered for name, ordered in categories.items() if _stays_a_category(name, kinds, request)},
        column_errors=column_errors,
        before_filter=before_filter,
        gaps={} if constants else gaps,
        files=list(rows_of_files),
        file_starts=list(accumulate(rows_of_files.values(), initial=0))[:-1],
    )
    return source if constants else folders.described(source)


def _stays_a_category(name: str, kinds: dict[str, pa.DataType], request: ColumnHints) -> bool:
    """Where a number is asked for, as by a model that was fitted to one, a category of numbers gives it."""
    return name in kinds and not pa.types.is_dictionary(kinds[name]) and not request.is_number(name)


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
