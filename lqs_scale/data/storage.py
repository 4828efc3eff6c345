"""Paths on the local disk or on S3."""

import fnmatch
import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pyarrow as pa
from pyarrow import fs

from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.core.files import check_writable, replacing

TABLE_MARKERS = ("_delta_log", ".hoodie")
"""Folders that are listed along with the files, since they say that not every file is data."""
_GLOB = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Location:
    filesystem: fs.FileSystem
    path: str
    text: str
    """As the user wrote it."""
    has_settings: bool = False
    """Whether the URI carried its own endpoint or credentials."""

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)


def locate(where: str | PathLike[str]) -> Location:
    text = os.fspath(where)
    scheme = re.match(r"([a-zA-Z][a-zA-Z0-9+.-]*)://", text)
    if scheme is None or scheme[1] == "file":
        path = os.path.expanduser(text.removeprefix("file://"))
        return Location(fs.LocalFileSystem(), os.path.abspath(path), text)
    if scheme[1] != "s3":
        raise InputError(f"cannot open {text!r}: only local paths and s3:// are supported; copy the data there")
    with reporting("open", text):
        if re.search(r"\?\w+=", text):
            filesystem, path = fs.FileSystem.from_uri(text)
            return Location(filesystem, path, text.partition("?")[0], has_settings=True)
        path, env = text.removeprefix("s3://").rstrip("/"), os.environ.get
        endpoint = env("AWS_ENDPOINT_URL_S3") or env("AWS_ENDPOINT_URL")
        region = env("AWS_REGION") or env("AWS_DEFAULT_REGION")
        # Only a bucket with neither is looked up at AWS.
        region = region or ("us-east-1" if endpoint else fs.resolve_s3_region(path.partition("/")[0]))
        return Location(fs.S3FileSystem(region=region, endpoint_override=endpoint), path, text)


@contextmanager
def reporting(verb: str, name: str, remedy: str = "check the path and your access to it") -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException, UnicodeError) as error:
        raise InputError(f"cannot {verb} {name!r} ({first_line(error)}); {remedy}") from error


def list_files(location: Location) -> tuple[str, list[fs.FileInfo]]:
    """The files that a file, folder or glob names, in path order, and the folder that they lie under."""
    filesystem = location.filesystem
    with reporting("read", location.text):
        root, found = location.path, [filesystem.get_file_info(location.path)]
        if found[0].type == fs.FileType.File:
            return posixpath.dirname(root), found
        # A name that exists is taken as it is, whatever characters it holds.
        while filesystem.get_file_info(root).type == fs.FileType.NotFound and _GLOB.search(root):
            root = posixpath.dirname(root)
        if filesystem.get_file_info(root).type != fs.FileType.Directory:
            raise InputError(f"{location.text!r} does not exist; check the path")
        pattern = [part for part in location.path[len(root) :].split("/") if part]
        files = {info.path: info for info in _walk(filesystem, root, pattern)}
    if not files:
        raise InputError(f"no data files match {location.text!r}; check the path")
    return root, [files[path] for path in sorted(files)]


def _walk(filesystem: fs.FileSystem, folder: str, pattern: list[str]) -> Iterator[fs.FileInfo]:
    """Files that match the pattern, and all those in folders that match it."""
    if pattern[:1] == ["**"]:
        yield from _walk(filesystem, folder, pattern[1:])
    for info in filesystem.get_file_info(fs.FileSelector(folder)):
        name = info.base_name
        if name in TABLE_MARKERS and info.type == fs.FileType.Directory:
            yield info
        # Markers, checksums and work in progress: _SUCCESS, .part.crc, _temporary/. Not _key=value/.
        if name.startswith((".", "_")) and not ("=" in name and info.type == fs.FileType.Directory):
            continue
        if pattern[:1] == ["**"]:
            if info.type == fs.FileType.Directory:
                yield from _walk(filesystem, info.path, pattern)
        elif not pattern or fnmatch.fnmatchcase(name, pattern[0]):
            if info.type == fs.FileType.Directory:
                yield from _walk(filesystem, info.path, pattern[1:])
            elif len(pattern) <= 1 and not name.endswith((".crc", "_$folder$")):
                yield info


def open_unchanged(filesystem: fs.FileSystem, path: str, size: int) -> pa.NativeFile:
    """A file that was listed earlier, perhaps by another machine."""
    try:
        stream = filesystem.open_input_file(path)
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(
            f"a worker cannot see {path!r}; keep the data in place during the run, and on a "
            "cluster use shared storage (s3://, or a file system mounted at the same path on every node)"
        ) from error
    if stream.size() != size:
        raise InputError(f"{path!r} changed while it was being read; run again once it is complete")
    return stream


def read_bytes(location: Location, most: int | None = None) -> bytes:
    with reporting("read", location.text), location.filesystem.open_input_stream(location.path, None) as stream:
        return stream.read(most)


def check_destination(location: Location, inputs: Sequence[str] = ()) -> None:
    """Fail before the work if the result would have nowhere to go, or would replace an input."""
    if os.path.realpath(location.path) in map(os.path.realpath, inputs):
        raise InputError(f"{option('out')} {location.text!r} is one of the inputs; name another file")
    if location.is_local:
        return check_writable(Path(location.path))
    with reporting("write", location.text):
        bucket = location.filesystem.get_file_info(location.path.partition("/")[0])
    if bucket.type == fs.FileType.NotFound:
        raise InputError(f"cannot write {location.text!r}: the bucket does not exist; create it first")


@contextmanager
def new_file(location: Location) -> Iterator[pa.NativeFile]:
    """A stream whose content appears at the location all at once, and only if the block succeeds."""
    if location.is_local:
        with replacing(Path(location.path)) as draft, pa.OSFile(str(draft), "wb") as stream:
            yield stream
        return
    folder, name = posixpath.split(location.path)
    staged = f"{folder}/.{name}.{os.urandom(4).hex()}.tmp"
    with reporting("write", location.text):
        try:
            with location.filesystem.open_output_stream(staged, None) as stream:
                yield stream
            location.filesystem.copy_file(staged, location.path)
        finally:
            if location.filesystem.get_file_info(staged).is_file:
                location.filesystem.delete_file(staged)


def write_text(location: Location, text: str) -> None:
    with new_file(location) as stream:
        stream.write(text.encode())
