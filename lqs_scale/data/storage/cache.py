"""What a run has fetched from a store, kept on the disk of each machine that fetched it.

The cache is only ever a shortcut. Whatever cannot be written or read again is fetched once more.
"""

import hashlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from lqs_scale.data.storage import leases
from lqs_scale.data.storage.paths import Listed
from lqs_scale.data.storage.ranges import Range

_FREE_SHARE = 0.1
_MOST_FREE_BYTES = 20 * 2**30
_LEAST_FREE_BYTES = 2**30
"""The cache leaves a tenth of its disk free, within these limits."""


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
            return CachedFile(self.folder / hashlib.sha256(repr(listed).encode()).hexdigest()[:32])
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
    """Some ranges of one file, each in a file that is named after it."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        self._folder = folder
        names = (name.partition("-") for name in os.listdir(folder) if not name.startswith("."))
        self.ranges = sorted(Range(int(start), int(end)) for start, _, end in names)
        """Those that were there when it was opened."""

    def first_bytes_of(self, wanted: Range) -> bytes | None:
        """As many of the first bytes as one range holds, if any does."""
        found = next((one for one in self.ranges if one.holds(wanted.start)), None)
        if found is None:
            return None
        with suppress(OSError), self._path_of(found).open("rb", buffering=0) as file:
            file.seek(wanted.start - found.start)
            return file.read(wanted.size)
        return None

    def add(self, fetched: Range, content: memoryview) -> None:
        """Keep these bytes, if there is room. Other processes see all of them or none."""
        draft = self._folder / f".{secrets.token_hex(8)}"
        try:
            if _has_room(self._folder, len(content)):
                draft.write_bytes(content)
                draft.replace(self._path_of(fetched))
        except OSError:
            with suppress(OSError):
                draft.unlink()

    def _path_of(self, one: Range) -> Path:
        return self._folder / f"{one.start}-{one.end}"


def _has_room(folder: Path, size: int) -> bool:
    disk = shutil.disk_usage(folder)
    return disk.free - size > min(max(_FREE_SHARE * disk.total, _LEAST_FREE_BYTES), _MOST_FREE_BYTES)
