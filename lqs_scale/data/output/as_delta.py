"""Publishing as a Delta table. The workers write into its folder, and one commit makes their files part of it."""

import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.data.chunks import is_text
from lqs_scale.data.formats import delta
from lqs_scale.data.output.in_store import remove_tagged
from lqs_scale.data.output.partitioning import by_partition
from lqs_scale.data.output.parts import PartFiles, Written
from lqs_scale.data.storage.paths import Location, reporting

_WIDER = {pa.uint8(): pa.int16(), pa.uint16(): pa.int32(), pa.uint32(): pa.int64(), pa.uint64(): pa.decimal128(20)}
_WIDER |= {pa.float16(): pa.float32(), pa.date64(): pa.date32(), pa.null(): pa.string()}
_WIDER |= {pa.large_binary(): pa.binary(), pa.binary_view(): pa.binary()}
_RULES = ("delta.constraints.", "delta.columnMapping.max")
_RULES_OF_COLUMNS = ("delta.invariants", "delta.generationExpression", "delta.identity.start")
"""What a writer would have to enforce or compute."""
_ELSEWHERE = "write to a table of its own"


def delta_schema(schema: pa.Schema, location: Location) -> pa.Schema:
    """The schema in the types that Delta has. A column that has none is refused."""
    library = delta.library(location)
    fields = [field.with_type(_delta_type(field.type)) for field in schema]
    for field in fields:
        try:
            library.Schema.from_arrow(pa.schema([field]))
        except Exception as error:
            raise InputError(
                f"a Delta table cannot hold the column {field.name!r}, which is {field.type}; "
                f"convert it, or leave it out of {option('keep')}"
            ) from error
    return pa.schema(fields, {key: value for key, value in schema.metadata.items() if key != b"pandas"})


def _delta_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return _delta_type(kind.value_type)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(_delta_type(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_delta_type(field.type)) for field in kind])
    return pa.string() if is_text(kind) else _WIDER.get(kind, kind)


@contextmanager
def staged_as_delta(
    parts: PartFiles, exists: bool, only_partitions: bool
) -> Iterator[tuple[PartFiles, Callable[[list[Written]], None]]]:
    """Where to write, and the function that commits."""
    out = parts.folder
    delta.address(out, out.path)
    if unquote(out.path) != out.path:
        raise InputError(f"deltalake cannot use the path {out.text!r}, which has an escape such as %20; name another")
    table = None
    if exists:
        with delta.reporting_log(out, remedy=_ELSEWHERE):
            table = delta.open_table(out, out.path)
            _check_table(table, parts, only_partitions)
    if out.is_local:
        with reporting("write", out.text):
            os.makedirs(out.path, exist_ok=True)
    attempted: list[Written] = []
    try:
        yield parts, partial(_commit, parts, table, only_partitions, attempted)
    except BaseException:
        # A commit that seemed to fail may have been made, and then needs its files.
        if not attempted:
            remove_tagged(parts)
            if out.is_local:
                _remove_empty_folders(out.path)
        raise


def _check_table(table: Any, parts: PartFiles, only_partitions: bool) -> None:
    name = parts.folder.text
    metadata = table.metadata()
    if tuple(metadata.partition_columns) != parts.partition_by:
        wanted = listing(metadata.partition_columns) or "nothing"
        raise InputError(f"the Delta table {name!r} is partitioned by {wanted}; match that in {option('partition_by')}")
    fields = table.schema().fields
    has_rules = any(setting.startswith(_RULES) for setting in metadata.configuration)
    if has_rules or any(not one.nullable or one.metadata.keys() & _RULES_OF_COLUMNS for one in fields):
        raise InputError(f"the Delta table {name!r} has constraints, or generated or mapped columns; {_ELSEWHERE}")
    theirs = {(one.name, one.type.to_json()) for one in fields}
    ours = {(one.name, one.type.to_json()) for one in _schema_of(parts).fields}
    if only_partitions and ours != theirs:
        different = listing(sorted({column for column, _ in ours ^ theirs}))
        raise InputError(
            f"the scores differ from the Delta table {name!r} in the columns {different}; "
            f"make those alike, or replace the whole table by {option('overwrite', True)}"
        )


def _schema_of(parts: PartFiles) -> Any:
    nullable = pa.schema([(field.name, field.type) for field in parts.schema])
    return delta.library(parts.folder).Schema.from_arrow(nullable)


def _commit(
    parts: PartFiles, table: Any, only_partitions: bool, attempted: list[Written], written: list[Written]
) -> None:
    from deltalake import transaction

    out = parts.folder
    now = int(1000 * time.time())
    actions: list[Any] = [
        transaction.AddAction(
            file.name,
            file.size,
            dict(zip(parts.partition_by, file.key, strict=True)),
            now,
            True,
            json.dumps({"numRecords": file.rows}),
        )
        for file in written
    ]
    lineage = {key.decode(): value.decode() for key, value in parts.schema.metadata.items()}
    settings: dict[str, Any] = {"partition_by": list(parts.partition_by) or None}
    settings["commit_properties"] = transaction.CommitProperties(custom_metadata=lineage)
    attempted += written
    with delta.reporting_log(out, "write", "check your access to it, and run again"):
        if table is None:
            uri, options = delta.address(out, out.path)
            transaction.create_table_with_add_actions(
                uri, _schema_of(parts), actions, storage_options=options, **settings
            )
        elif only_partitions:
            removals = _removals(table, parts.partition_by, {file.key for file in written}, now)
            table.create_write_transaction([*removals, *actions], "append", table.schema(), **settings)
        else:
            table.create_write_transaction(actions, "overwrite", _schema_of(parts), **settings)


def _removals(table: Any, by: Sequence[str], keys: set[Any], now: int) -> list[Any]:
    """An action for each of the table's files that lies in one of these partitions."""
    from deltalake.transaction import RemoveAction

    files = pa.table(table.get_add_actions(flatten=True))
    if not len(files):
        return []
    partitions = pa.record_batch({name: files[f"partition.{name}"].combine_chunks() for name in by})
    paths = files["path"].to_pylist()
    return [
        RemoveAction(unquote(paths[row]), True, now, files["size_bytes"][row].as_py(), dict(zip(by, key, strict=True)))
        for key, rows in by_partition(partitions, by)
        if key in keys
        for row in rows.tolist()
    ]


def _remove_empty_folders(top: str) -> None:
    for folder, _, _ in os.walk(top, topdown=False):
        with suppress(OSError):
            os.rmdir(folder)
