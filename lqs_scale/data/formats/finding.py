"""The files that one or several paths name, without the partitions that a filter rules out."""

import posixpath
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pyarrow import fs

from lqs_scale.core.errors import InputError
from lqs_scale.data.formats.parquet import Reading
from lqs_scale.data.formats.table_formats import delta_table_of
from lqs_scale.data.storage.listing import list_files
from lqs_scale.data.storage.paths import REQUESTS_AT_ONCE, Location
from lqs_scale.data.text import hive


class Found(NamedTuple):
    """Some files of one file system."""

    location: Location
    """Several paths stand as one that has no path of its own."""
    root: str
    """The folder below which the names of folders are keys."""
    files: list[fs.FileInfo]
    skipped_folders: list[str]
    delta_table: str | None
    of_paths: dict[str, list[fs.FileInfo]]
    """The files that each path names."""


@dataclass
class _Pruning:
    """Rules out folders by the keys in their names, and remembers them."""

    reading: Reading
    skipped: list[str] = field(default_factory=list)

    def is_wanted(self, root: str, folders: list[str]) -> list[bool]:
        text, request, _, row_filter, _ = self.reading
        paths = [f"{folder}/" for folder in folders]
        if row_filter is None:
            return [True] * len(paths)
        # A folder that lacks a key may have it further down, or in its files.
        keys = [hive.keys_of(path[len(root) :]) for path in paths]
        columns = hive.partitions(root, paths, [], request, text).columns
        has_all_keys = np.array([columns.keys() <= one.keys() for one in keys])
        wanted = row_filter.may_match(columns, len(paths)) | ~has_all_keys
        self.skipped += [folder for folder, is_wanted in zip(folders, wanted, strict=True) if not is_wanted]
        return list(wanted)


def find(locations: list[Location], reading: Reading) -> Found:
    """A file that several of the paths name counts once."""
    found = _found(locations, reading)
    if found.delta_table and found.skipped_folders:
        # Only a table's log knows the types of its keys.
        return _found(locations, reading._replace(row_filter=None))
    return found


def _found(locations: list[Location], reading: Reading) -> Found:
    location = _as_one(locations)
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        roots, listings, skipped = zip(*pool.map(lambda one: _listed(one, reading), locations), strict=True)
    by_path = {info.path: info for listing in listings for info in listing}
    files = [by_path[path] for path in sorted(by_path)]
    root = roots[0] if len(roots) == 1 else posixpath.commonpath(roots)
    is_one_file = [info.path for info in files] == [location.path]
    table = None if is_one_file else delta_table_of(location, root, files)
    of_paths = {one.text: listing for one, listing in zip(locations, listings, strict=True)}
    return Found(location, root, files, [folder for some in skipped for folder in some], table, of_paths)


def _listed(location: Location, reading: Reading) -> tuple[str, list[fs.FileInfo], list[str]]:
    pruning = _Pruning(reading)
    root, files = list_files(location, pruning.is_wanted)
    if not (files or pruning.skipped):
        raise InputError(f"no data files match {location.text!r}; check the path")
    return root, files, pruning.skipped


def _as_one(locations: list[Location]) -> Location:
    first, *others = locations
    for other in others:
        if not other.filesystem.equals(first.filesystem):
            raise InputError(f"{first.text!r} and {other.text!r} lie in different stores; copy them into one")
    return replace(first, path="", text=f"{first.text} and {len(others)} more") if others else first
