"""Paths on the local disk or in an object store."""

import os
import posixpath
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import pyarrow as pa
from pyarrow import fs

from lqs_scale.core.errors import InputError, StoreUnreachable, first_line, option
from lqs_scale.core.files import check_writable, is_within, replacing
from lqs_scale.data.storage import leases, remote

_BYTES_READ_AT_ONCE = 2**24
_LEAST_BYTES_READ = 2**12
"""A store's refusal is written into the same buffer, and is lost if it does not fit."""
REQUESTS_AT_ONCE = 24
"""For listings and other small requests. These threads wait for storage, so their number does not go by the cores."""
_PASSWORD = re.compile(r"(?<=://)[^/@:]*:[^@]*@")


@dataclass(frozen=True)
class Location:
    """A path on some file system."""

    filesystem: fs.FileSystem
    path: str
    text: str
    """The path as the user wrote it, for messages."""
    has_settings: bool = False
    """Whether the URI carried its own endpoint or credentials."""

    @property
    def is_local(self) -> bool:
        """Whether it is on this machine's own file systems."""
        return isinstance(self.filesystem, fs.LocalFileSystem)

    @property
    def origin(self) -> str:
        """The path as a record keeps it: in full, and without credentials."""
        return self.path if self.is_local else self.text

    def child(self, name: str) -> "Location":
        """A file in this folder. Messages still name the folder."""
        return replace(self, path=f"{self.path}/{name}")


def local_path(text: str, flavour: ModuleType = os.path) -> str:
    """A path or a file URI as an absolute path with forward slashes, which is how Arrow lists files on Windows too."""
    path = text.removeprefix("file://")
    if path != text and flavour.splitdrive(path.removeprefix("/"))[0]:
        path = path.removeprefix("/")
    return flavour.abspath(flavour.expanduser(path)).replace(flavour.sep, "/")


def locate(where: str | PathLike[str]) -> Location:
    """Where a local path or a URI points."""
    text = os.fspath(where)
    scheme = re.match(r"([a-zA-Z][a-zA-Z0-9+.-]+)://", text)
    if scheme is None or scheme[1] == "file":
        return Location(fs.LocalFileSystem(), local_path(text), text)
    if scheme[1] not in remote.SCHEMES:
        raise InputError(f"cannot open {text!r}; give a local path, s3://, gs:// or abfs://, or copy the data there")
    # Settings may hold secrets, which no message should show.
    shown = _PASSWORD.sub("", text.partition("?")[0] if remote.has_settings(text) else text, count=1)
    with reporting("open", shown):
        return Location(*remote.connect(text), shown, remote.has_settings(text))


@contextmanager
def reporting(verb: str, name: str, remedy: str = "check the path and your access to it") -> Iterator[None]:
    """Turn a failure to read or write into an error that names the cause and the remedy."""
    try:
        yield
    except (OSError, pa.ArrowException, UnicodeError) as error:
        remedy = remote.remedy_for(error) or remedy
        kind = StoreUnreachable if remedy == remote.NO_ANSWER else InputError
        raise kind(f"cannot {verb} {name!r} ({first_line(error)}); {remedy}") from error


def contents(folder: Location) -> list[fs.FileInfo]:
    """All files under a folder that need not exist. In a store this takes no right but that to list it."""
    listed = folder.filesystem.get_file_info(fs.FileSelector(folder.path, allow_not_found=True, recursive=True))
    return [info for info in listed if info.is_file]


def file_infos(location: Location, paths: Sequence[str]) -> list[fs.FileInfo]:
    """What is at each of these paths of the location's file system. A store is asked for several at once."""
    with reporting("read", location.text), ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        return list(pool.map(location.filesystem.get_file_info, paths))


class Listed(NamedTuple):
    """A file as it was when the work began."""

    path: str
    size: int
    modified: int
    """The time of its last change, in nanoseconds."""

    @staticmethod
    def of(info: fs.FileInfo) -> "Listed":
        """The file as this listing has it."""
        return Listed(info.path, info.size, info.mtime_ns or 0)

    def open(self, filesystem: fs.FileSystem) -> pa.NativeFile:
        """Open it, perhaps on another machine than the one that listed it, unless it has changed since."""
        stream = self.open_unchecked(filesystem)
        self.check(filesystem)
        return stream

    def open_unchecked(self, filesystem: fs.FileSystem) -> pa.NativeFile:
        """Open it, and leave it to the caller to `check` it."""
        try:
            return filesystem.open_input_file(self.path)
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(
                f"a worker cannot see {self.path!r}; keep the data in place during the run, and on a "
                "cluster use shared storage (s3://, or a file system mounted at the same path on every node)"
            ) from error

    def check(self, filesystem: fs.FileSystem) -> None:
        """Refuse it if it has changed."""
        if not self.matches(filesystem, filesystem.get_file_info(self.path)):
            raise self.changed()

    def matches(self, filesystem: fs.FileSystem, info: fs.FileInfo) -> bool:
        """Whether the file is as it was."""
        # A store gives fractions of a second in a listing, but not for a single file.
        tick = 1 if filesystem.type_name == "local" else 10**9
        now = Listed.of(info)
        return now.size == self.size and abs(now.modified - self.modified) < tick

    def changed(self) -> InputError:
        """The error to raise if it is not."""
        return InputError(f"{self.path!r} changed while it was being read; run again once it is complete")


def require_unchanged(filesystem: fs.FileSystem, files: Sequence[Listed]) -> None:
    """Refuse a result if one of its files has changed or gone. A folder of many files is listed in a few requests."""
    by_folder = defaultdict(list)
    for file in files:
        by_folder[posixpath.dirname(file.path)].append(file)

    def check(folder: str) -> None:
        own = by_folder[folder]
        with reporting("read", folder):
            selector = fs.FileSelector(folder, allow_not_found=True) if len(own) > 1 else [own[0].path]
            found = {info.path: info for info in filesystem.get_file_info(selector)}
        for file in own:
            if file.path not in found or not file.matches(filesystem, found[file.path]):
                raise file.changed()

    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        list(pool.map(check, by_folder))


def read_bytes(location: Location, most: int | None = None) -> bytes:
    """A file's content, or at most its first `most` bytes."""
    with reporting("read", location.text), location.filesystem.open_input_stream(location.path, None) as stream:
        if most is None:
            return stream.read()
        # Arrow would set aside room for the most, however short the file is.
        blocks = []
        left = max(most, _LEAST_BYTES_READ)
        while block := stream.read(min(left, _BYTES_READ_AT_ONCE)):
            blocks.append(block)
            left -= len(block)
        return b"".join(blocks)[:most]


def check_destination(location: Location, inputs: Sequence[str] = ()) -> None:
    """Fail before the work if the result would have nowhere to go, or would replace an input."""
    if any(is_within(path, location.path) if location.is_local else path == location.path for path in inputs):
        raise InputError(f"{option('out')} {location.text!r} is or holds one of the inputs; name another file")
    if location.is_local:
        check_writable(Path(location.path))
        return
    # The right to write under a prefix does not include that to ask about its bucket.
    with suppress(OSError):
        if location.filesystem.get_file_info(location.path.partition("/")[0]).type == fs.FileType.NotFound:
            raise InputError(f"cannot write {location.text!r}: the bucket does not exist; create it first")


@contextmanager
def new_file(location: Location) -> Iterator[pa.NativeFile]:
    """A stream whose content appears at the location all at once, and only if the block succeeds."""
    if location.is_local:
        with replacing(Path(location.path)) as draft, pa.OSFile(str(draft), "wb") as stream:
            yield stream
        return
    # Closing a stream to a store publishes whatever it holds, so the file is finished on disk before it is sent.
    with (
        reporting("write", location.text),
        tempfile.TemporaryDirectory(prefix="lqs-scale-", dir=leases.scratch()) as folder,
    ):
        staged = os.path.join(folder, "draft")
        with pa.OSFile(staged, "wb") as stream:
            yield stream
        fs.copy_files(staged, location.path, fs.LocalFileSystem(), location.filesystem)


def write_text(location: Location, text: str) -> None:
    """Write a file as UTF-8, whole or not at all."""
    with new_file(location) as stream:
        stream.write(text.encode())
