"""What a run has fetched from a store, kept on the disk of each machine that fetched it.

The cache is only ever a shortcut. Whatever cannot be written or read again is fetched once more.
"""

import hashlib
import os
import re
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from lqs_scale.data.storage import leases
from lqs_scale.data.storage.paths import Listed
from lqs_scale.data.storage.ranges import Range

_FREE_SHARE = 0.1
_MOST_FREE_BYTES = 20 * 2**30
_LEAST_FREE_BYTES = 2**30
"""The cache leaves a tenth of its disk free, within these limits."""
_ENTRY = re.compile(rb"\[(\d+) (\d+)\]")


@dataclass(frozen=True)
class Cache:
    """One run's cache. It travels with the shards, and names the same folder on every machine."""

    parent: str | None
    """Where that folder is made. None means each machine's temporary folder."""
    name: str

    @property
    def folder(self) -> Path:
        """Its folder on this machine."""
        return Path(self.parent or tempfile.gettempdir(), self.name)

    def of_file(self, listed: Listed) -> "CachedFile | None":
        """What this machine has of a file. None if it can keep nothing."""
        try:
            leases.hold(self.folder)
            return CachedFile(self.folder / hashlib.sha256(repr(listed).encode()).hexdigest()[:32], listed.size)
        except OSError:
            return None


@contextmanager
def cache_of_a_run(parent: str | None) -> Iterator[Cache]:
    """A new cache, whose folder on this machine goes when the block ends. Those on others go with their workers."""
    cache = Cache(parent, f"lqs-scale-cache-{secrets.token_hex(12)}")
    try:
        yield cache
    finally:
        leases.remove(cache.folder)


class CachedFile:
    """A sparse copy of one file: each fetched range lies at its own offset, and a list of them follows the end."""

    def __init__(self, path: Path, size: int) -> None:
        self._path = path
        self._writing = threading.Lock()
        with path.open("ab+") as file:
            if file.tell() < size:
                file.truncate(size)
            file.seek(size)
            entries = _ENTRY.findall(file.read())
        self.ranges = sorted(Range(int(start), int(end)) for start, end in entries)
        """Those that were there when it was opened."""

    def opened_if_it_has(self, wanted: Iterable[Range]) -> pa.NativeFile | None:
        """The copy itself, which Arrow reads as quickly as any local file."""
        if not any(any(one.without(self.ranges)) for one in wanted):
            with suppress(OSError):
                return pa.OSFile(str(self._path))
        return None

    def first_bytes_of(self, wanted: Range) -> bytes | None:
        """As many of the first bytes as one range holds, if any does."""
        found = next((one for one in self.ranges if one.holds(wanted.start)), None)
        if found is None:
            return None
        with suppress(OSError), self._path.open("rb", buffering=0) as file:
            file.seek(wanted.start)
            return file.read(min(wanted.end, found.end) - wanted.start)
        return None

    def add(self, fetched: Range, content: memoryview) -> None:
        """Keep these bytes, if there is room. They are listed only once all are written."""
        import fcntl

        with self._writing, suppress(OSError), self._path.open("rb+", buffering=0) as file:
            if _has_room(self._path, len(content)) and os.pwrite(file.fileno(), content, fetched.start) == len(content):
                fcntl.flock(file, fcntl.LOCK_EX)
                file.seek(0, os.SEEK_END)
                file.write(f"[{fetched.start} {fetched.end}]".encode())


def _has_room(path: Path, size: int) -> bool:
    disk = shutil.disk_usage(path)
    return disk.free - size > min(max(_FREE_SHARE * disk.total, _LEAST_FREE_BYTES), _MOST_FREE_BYTES)
