"""The files that a path, a folder or a glob names."""

import fnmatch
import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import NamedTuple

from pyarrow import fs

from lqs_scale.core.errors import InputError
from lqs_scale.data.storage.paths import REQUESTS_AT_ONCE, Location, contents, reporting

TABLE_MARKERS = ("_delta_log", ".hoodie")
"""Folders that are listed along with the files, since they say that not every file is data."""
_GLOB = re.compile(r"[*?\[]")

FolderFilter = Callable[[str, list[str]], Sequence[bool]]
"""Given the root and some folders of one depth under it, says which of them to look into."""


class _Visit(NamedTuple):
    """A folder, and the part of the pattern that is left for what lies in it."""

    folder: str
    pattern: tuple[str, ...]


def list_files(location: Location, is_wanted: FolderFilter | None = None) -> tuple[str, list[fs.FileInfo]]:
    """The folder that the files lie under, and the files in path order. There may be none."""
    filesystem = location.filesystem
    with reporting("read", location.text):
        root = location.path
        found = filesystem.get_file_info(root)
        if found.is_file and (found.size or location.is_local or not contents(location)):
            return posixpath.dirname(root), [found]
        # A name that exists is taken as it is, whatever characters it holds.
        while found.type == fs.FileType.NotFound and _GLOB.search(root):
            root = posixpath.dirname(root)
            found = filesystem.get_file_info(root)
        # Some programs mark a folder in a store by an empty file of the same name.
        if found.type != fs.FileType.Directory and not (found.is_file and root == location.path):
            raise InputError(f"{location.text!r} does not exist; check the path")
        pattern = tuple(part for part in location.path[len(root) :].split("/") if part)
        files = {info.path: info for info in _walk(filesystem, _Visit(root, pattern), is_wanted)}
    return root, [files[path] for path in sorted(files)]


def ancestors(path: str) -> Iterator[str]:
    """The folders above a path, the nearest first."""
    while posixpath.dirname(path) not in ("", path):
        path = posixpath.dirname(path)
        yield path


def _walk(filesystem: fs.FileSystem, start: _Visit, is_wanted: FolderFilter | None) -> Iterator[fs.FileInfo]:
    """Files that match the pattern, and all those in folders that match it. A whole depth is listed at once."""
    visits = [start]
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        while visits:
            listings = pool.map(lambda visit: filesystem.get_file_info(fs.FileSelector(visit.folder)), visits)
            found = [
                match
                for visit, entries in zip(visits, listings, strict=True)
                for info in entries
                for match in _matches(info, visit.pattern)
            ]
            yield from (match for match in found if not isinstance(match, _Visit))
            visits = list(dict.fromkeys(match for match in found if isinstance(match, _Visit)))
            if is_wanted and visits:
                visits = list(compress(visits, is_wanted(start.folder, [visit.folder for visit in visits])))


def _matches(info: fs.FileInfo, pattern: tuple[str, ...]) -> Iterator[fs.FileInfo | _Visit]:
    name = info.base_name
    is_folder = info.type == fs.FileType.Directory
    if name in TABLE_MARKERS and is_folder:
        yield info
    # Markers, checksums and work in progress: _SUCCESS, .part.crc, _temporary/. Not _key=value/.
    if name.startswith((".", "_")) and not ("=" in name and is_folder):
        return
    if pattern[:1] == ("**",):
        yield from _matches(info, pattern[1:])
        if is_folder:
            yield _Visit(info.path, pattern)
    elif not pattern or fnmatch.fnmatchcase(name, pattern[0]):
        if is_folder:
            yield _Visit(info.path, pattern[1:])
        elif len(pattern) <= 1 and not name.endswith((".crc", "_$folder$")):
            yield info
