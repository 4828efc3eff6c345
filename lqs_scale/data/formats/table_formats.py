"""Folders whose files are not all part of the table. Delta is read through its log; Iceberg and Hudi are refused."""

import posixpath
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from lqs_scale.core.errors import InputError, first_line, listing
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats.parquet import parquet_source
from lqs_scale.data.source import ColumnHints, Source
from lqs_scale.data.storage import remote
from lqs_scale.data.storage.paths import TABLE_MARKERS, Location, local_path, reporting

_HARMLESS = {"timestampNtz", "typeWidening", "typeWidening-preview", "v2Checkpoint", "vacuumProtocolCheck"}
_HARMLESS |= {"variantType", "variantType-preview"}
"""Features of Delta that do not change how its Parquet files are read."""
_IN_WORDS = {"deletionVectors": "deletion vectors", "columnMapping": "column mapping"}
_EXPORT = "export its current rows to plain Parquet"


def table_format(location: Location, root: str, files: list[fs.FileInfo]) -> str | None:
    """The folder of the Delta table that these files belong to, if any. It may lie above or below the root."""
    folders = [root]
    while posixpath.dirname(folders[-1]) not in ("", folders[-1]):
        folders.append(posixpath.dirname(folders[-1]))
    markers = [info.path for info in files if info.base_name in TABLE_MARKERS]
    iceberg = [info.path for info in files if info.path.endswith((".metadata.json", ".metadata.json.gz"))]
    for folder in folders:
        # The rights to read a folder need not reach those above it.
        with suppress(OSError):
            found = location.filesystem.get_file_info([posixpath.join(folder, name) for name in TABLE_MARKERS])
            markers += [info.path for info in found if info.type == fs.FileType.Directory]
            if folder == root or posixpath.basename(folder) == "data":
                beside = f"{folder.removesuffix('/data')}/metadata"
                listed = location.filesystem.get_file_info(fs.FileSelector(beside, allow_not_found=True))
                iceberg += [info.path for info in listed if ".metadata.json" in info.base_name]
    tables = {posixpath.dirname(path) for path in markers if path.endswith("_delta_log")}
    # A Delta table may also publish Iceberg or Hudi metadata; its own log then decides.
    if not tables and (markers or iceberg):
        kind = "a Hudi" if markers else "an Iceberg"
        raise InputError(f"{location.text!r} is {kind} table, whose folder also holds deleted rows; {_EXPORT}")
    if len(tables) > 1 or any(not f.path.startswith(f"{table}/") for table in tables for f in files):
        raise InputError(f"{location.text!r} holds the Delta table {min(tables)!r} among other data; name one table")
    return min(tables, default=None)


def delta_source(
    location: Location,
    folder: str,
    files: list[fs.FileInfo],
    options: TextFormat,
    request: ColumnHints,
    note: Callable[[str], None],
) -> Source:
    """Of the listed files, those in the current version."""
    schema, actions = _current_version(location, folder)
    listed = {info.path: info for info in files}
    chosen = []
    constants = {}
    for k, logged in enumerate(actions["path"].to_pylist()):
        spellings = _paths_of(logged, folder, location)
        if location.path == folder and not spellings[0].startswith(f"{folder}/"):
            # A shallow clone keeps its files in the folder of another table.
            with reporting("read", logged):
                listed |= {info.path: info for info in location.filesystem.get_file_info(spellings) if info.is_file}
        path = next((path for path in spellings if path in listed), None)
        if path is None and location.path == folder:
            raise InputError(f"the Delta table {location.text!r} lacks its file {logged!r}; restore it, or {_EXPORT}")
        if path is not None:
            chosen.append(listed[path])
            constants[path] = {column.name: _partition_value(actions, k, column) for column in schema}
    if not chosen:
        raise InputError(f"the current version of the Delta table {location.text!r} has no rows; give one that has")
    return parquet_source(
        location, folder, sorted(chosen, key=lambda info: info.path), options, request, note, constants
    )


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
        raise InputError(f"the Delta table {location.text!r} keeps its file {logged!r} in another store; {_EXPORT}")
    return [unquote(path), path]


def _partition_value(actions: pa.Table, file: int, column: pa.Field) -> pa.Scalar:
    """A file's value of a partition column. It is null for any other column, as one added later is in older files."""
    key = f"partition.{column.name}"
    return actions[key][file].cast(column.type) if key in actions.column_names else pa.scalar(None, column.type)


def _current_version(location: Location, folder: str) -> tuple[pa.Schema, pa.Table]:
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError as error:
        raise InputError(f"{location.text!r} is a Delta table; to read it, pip install 'lqs-scale[delta]'") from error
    try:
        table = DeltaTable(folder) if location.is_local else DeltaTable(f"s3://{folder}", storage_options=_s3(location))
        features = set(table.protocol().reader_features or ()) - _HARMLESS - {"columnMapping"}
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            features.add("columnMapping")
        if "deletionVectors" in features and not any(batch.num_rows for batch in table.deletion_vectors()):
            features.remove("deletionVectors")
        if features:
            names = listing(_IN_WORDS.get(feature, feature) for feature in sorted(features))
            raise InputError(f"the Delta table {location.text!r} uses {names}, which cannot be read here; {_EXPORT}")
        return pa.schema(table.schema().to_arrow()), pa.table(table.get_add_actions(flatten=True))
    except (DeltaError, OSError) as error:
        raise InputError(f"cannot read the Delta log of {location.text!r} ({first_line(error)}); {_EXPORT}") from error


def _s3(location: Location) -> dict[str, Any]:
    """The settings that pyarrow was given, so that both go to the same service."""
    endpoint = remote.endpoint()
    if location.filesystem.type_name != "s3":
        raise InputError(f"{location.text!r} is a Delta table, which is read only from a disk or S3; {_EXPORT}")
    if location.has_settings:
        raise InputError("a Delta table takes no settings in its URI; set AWS_REGION and AWS_ENDPOINT_URL instead")
    elsewhere = {"aws_endpoint_url": endpoint, "aws_allow_http": "true"} if endpoint else {}
    return {"aws_region": location.filesystem.region} | elsewhere
