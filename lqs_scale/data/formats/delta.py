"""Delta tables, which are read through their logs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from types import ModuleType
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import fs

from lqs_scale.core.errors import InputError, first_line, listing, option
from lqs_scale.core.problem import Array
from lqs_scale.data.formats.parquet import Reading, TableLog, parquet_source
from lqs_scale.data.formats.table_formats import EXPORT
from lqs_scale.data.source import Source
from lqs_scale.data.storage import remote
from lqs_scale.data.storage.paths import Location, local_path, reporting
from lqs_scale.model.lineage import Lineage

_HARMLESS = {"timestampNtz", "typeWidening", "typeWidening-preview", "v2Checkpoint", "vacuumProtocolCheck"}
_HARMLESS |= {"variantType", "variantType-preview"}
"""Features of Delta that do not change how its Parquet files are read."""
_IN_WORDS = {"columnMapping": "column mapping"}


def delta_source(
    location: Location, folder: str, files: list[fs.FileInfo], reading: Reading, version: int | None
) -> Source:
    """Of the listed files, those in this version, or else in the current one."""
    with reporting_log(location):
        table = _at_version(location, folder, version)
        _refuse_unknown_features(table, location)
        schema = pa.schema(table.schema().to_arrow())
        actions = _may_match(pa.table(table.get_add_actions(flatten=True)), schema, reading, location)
        deleted = _deleted_rows(table)
    listed = {info.path: info for info in files}
    constants = {}
    for k, logged in enumerate(actions["path"].to_pylist()):
        spellings = _paths_of(logged, folder, location)
        if location.path == folder and not spellings[0].startswith(f"{folder}/"):
            # A shallow clone keeps its files in the folder of another table.
            with reporting("read", logged):
                listed |= {info.path: info for info in location.filesystem.get_file_info(spellings) if info.is_file}
        path = next((path for path in spellings if path in listed), None)
        if path is None and location.path == folder:
            raise InputError(f"the Delta table {location.text!r} lacks its file {logged!r}; restore it, or {EXPORT}")
        if path is not None:
            constants[path] = {column.name: _partition_value(actions, k, column) for column in schema}
    if not constants:
        raise InputError(
            f"version {table.version()} of the Delta table {location.text!r} has no rows; give one that has"
        )
    chosen = [listed[path] for path in sorted(constants)]
    log = TableLog(constants, _by_listed_path(deleted, chosen, location))
    return replace(
        parquet_source(location, folder, chosen, reading, log), lineage=Lineage(table_version=table.version())
    )


def _at_version(location: Location, folder: str, version: int | None) -> Any:
    table = open_table(location, folder)
    if version is not None and version > table.version():
        raise InputError(
            f"the Delta table {location.text!r} has no version {version}; "
            f"its latest is {table.version()}, so lower {option('table_version')}"
        )
    if version is not None:
        table.load_as_version(version)
    return table


def _refuse_unknown_features(table: Any, location: Location) -> None:
    features = set(table.protocol().reader_features or ()) - _HARMLESS - {"columnMapping", "deletionVectors"}
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features:
        names = listing(_IN_WORDS.get(feature, feature) for feature in sorted(features))
        raise InputError(f"the Delta table {location.text!r} uses {names}, which cannot be read here; {EXPORT}")


def _may_match(actions: pa.Table, schema: pa.Schema, reading: Reading, location: Location) -> pa.Table:
    """The entries of the files whose partitions the filter does not rule out."""
    if reading.row_filter is None or not len(actions):
        return actions
    keys = [field for field in schema if f"partition.{field.name}" in actions.column_names]
    constants = {key.name: actions[f"partition.{key.name}"].combine_chunks().cast(key.type) for key in keys}
    wanted = list(compress(range(len(actions)), reading.row_filter.may_match(constants, len(actions))))
    if not wanted:
        raise reading.row_filter.nothing_matches(repr(location.text))
    return pa.concat_tables([actions.slice(k, 1) for k in wanted]).combine_chunks()


def _deleted_rows(table: Any) -> dict[str, Array]:
    """The positions that each deletion vector marks, by its file's URI."""
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    found = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, is_kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            found[uri] = np.flatnonzero(~np.asarray(is_kept.values))
    return found


def _by_listed_path(deleted: dict[str, Array], files: list[fs.FileInfo], location: Location) -> dict[str, Array]:
    """deltalake resolves links and escapes in its own way, so a vector goes to its file by the file's unique name."""
    by_name = {unquote(unquote(uri.rpartition("/")[2])): positions for uri, positions in deleted.items()}
    names = {info.path: unquote(info.base_name) for info in files}
    with_vectors = [name for name in names.values() if name in by_name]
    if len(by_name) < len(deleted) or len(set(with_vectors)) < len(with_vectors):
        raise InputError(f"the Delta table {location.text!r} has deletion vectors for files of one name; {EXPORT}")
    return {path: by_name[name] for path, name in names.items() if name in by_name}


def _paths_of(logged: str, folder: str, location: Location) -> list[str]:
    """The paths that an entry of the log may mean: with its escapes undone, and as it stands."""
    uri = re.fullmatch(r"(?P<scheme>[a-z][a-z0-9]+):/(?P<rest>.*)", logged)
    if uri is None:
        path = logged if logged.startswith("/") else f"{folder}/{logged}"
    elif location.is_local and uri["scheme"] == "file":
        path = local_path("file:///" + uri["rest"].lstrip("/"))
    elif not location.is_local and uri["scheme"] in ("s3", "s3a", "s3n"):
        path = uri["rest"].lstrip("/")
    else:
        raise InputError(f"the Delta table {location.text!r} keeps its file {logged!r} in another store; {EXPORT}")
    return [unquote(path), path]


def _partition_value(actions: pa.Table, file: int, column: pa.Field) -> pa.Scalar:
    """A file's value of a partition column. It is null for any other column, as one added later is in older files."""
    key = f"partition.{column.name}"
    return actions[key][file].cast(column.type) if key in actions.column_names else pa.scalar(None, column.type)


def library(location: Location) -> ModuleType:
    """The package deltalake, which is optional."""
    try:
        import deltalake
    except ImportError as error:
        raise InputError(
            f"the Delta table {location.text!r} needs deltalake; pip install 'lqs-scale[delta]'"
        ) from error
    return deltalake


def address(location: Location, folder: str) -> tuple[str, dict[str, Any] | None]:
    """The URI of the table in this folder, and its storage options."""
    return (folder, None) if location.is_local else (f"s3://{folder}", _s3(location))


def open_table(location: Location, folder: str) -> Any:
    """The table in this folder, at its current version."""
    uri, options = address(location, folder)
    return library(location).DeltaTable(uri, storage_options=options)


@contextmanager
def reporting_log(location: Location, verb: str = "read", remedy: str = EXPORT) -> Iterator[None]:
    """Turn a failure of deltalake into an error that names the table."""
    failure = library(location).exceptions.DeltaError
    try:
        yield
    except (failure, OSError) as error:
        raise InputError(f"cannot {verb} the Delta log of {location.text!r} ({first_line(error)}); {remedy}") from error


def _s3(location: Location) -> dict[str, Any]:
    """The settings that pyarrow was given, so that both go to the same service."""
    endpoint = remote.endpoint()
    if location.filesystem.type_name != "s3":
        raise InputError(f"{location.text!r} is a Delta table, which can lie only on a disk or in S3; {EXPORT}")
    if location.has_settings:
        raise InputError("a Delta table takes no settings in its URI; set AWS_REGION and AWS_ENDPOINT_URL instead")
    elsewhere = {"aws_endpoint_url": endpoint, "aws_allow_http": "true"} if endpoint else {}
    return {"aws_region": location.filesystem.region} | elsewhere
