"""Recognising the folders of Delta, Iceberg and Hudi tables, in which not every file is part of the table."""

import posixpath
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from pyarrow import fs

from lqs_scale.core.errors import InputError, option
from lqs_scale.data.storage.listing import ancestors
from lqs_scale.data.storage.paths import REQUESTS_AT_ONCE, Location

DELTA = "a Delta"
ICEBERG = "an Iceberg"
HUDI = "a Hudi"
EXPORT = "export its current rows to plain Parquet"
_MARKERS = {".hoodie": HUDI, "_delta_log": DELTA}


def tables_around(filesystem: fs.FileSystem, root: str, paths: Iterable[str]) -> dict[str, str]:
    """The folder and the format of each table that lies at or above the root, or that any of these paths lies in."""
    upwards = [root, *ancestors(root)]
    folders = {*upwards, *(folder for path in paths for folder in (path, *ancestors(path)))}
    beside_data = {posixpath.dirname(one) for one in folders if posixpath.basename(one) in ("data", "metadata")}
    candidates = sorted({root, *beside_data})
    markers = [posixpath.join(folder, name) for folder in upwards for name in _MARKERS]
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        are_folders = pool.map(partial(_is_folder, filesystem), markers)
        metadata = pool.map(partial(iceberg_metadata, filesystem), candidates)
        tables = {folder: ICEBERG for folder, files in zip(candidates, metadata, strict=True) if files}
        folders |= {marker for marker, is_folder in zip(markers, are_folders, strict=True) if is_folder}
    # A Delta table may also publish Iceberg or Hudi metadata; its own log then decides.
    for name, kind in _MARKERS.items():
        tables |= {posixpath.dirname(folder): kind for folder in folders if posixpath.basename(folder) == name}
    return tables


def iceberg_metadata(filesystem: fs.FileSystem, folder: str) -> list[fs.FileInfo]:
    """The metadata files of the Iceberg table in this folder, if there is one."""
    # The rights to read a folder need not reach those above it.
    with suppress(OSError):
        listed = filesystem.get_file_info(fs.FileSelector(posixpath.join(folder, "metadata"), allow_not_found=True))
        return [info for info in listed if ".metadata.json" in info.base_name and not info.base_name.startswith(".")]
    return []


def _is_folder(filesystem: fs.FileSystem, path: str) -> bool:
    with suppress(OSError):
        return bool(filesystem.get_file_info(path).type == fs.FileType.Directory)
    return False


def delta_table_of(location: Location, root: str, files: list[fs.FileInfo]) -> str | None:
    """The folder of the Delta table that these files belong to, if any. Those of other tables are refused."""
    tables = tables_around(location.filesystem, root, [info.path for info in files])
    for folder, kind in sorted(tables.items()):
        if kind != DELTA:
            by_filter = f"name the table's own folder, {folder!r}, and choose rows by {option('where')}"
            raise InputError(
                f"{location.text!r} names files of {kind} table, which also hold deleted rows; "
                + (by_filter if kind == ICEBERG else EXPORT)
            )
    if len(tables) > 1 or any(not info.path.startswith(f"{table}/") for table in tables for info in files):
        raise InputError(f"{location.text!r} holds the Delta table {min(tables)!r} among other data; name one table")
    return min(tables, default=None)
