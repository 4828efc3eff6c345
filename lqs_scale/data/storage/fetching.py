"""Reading files in a store ahead of their use, with many requests in flight and within a budget of memory."""

import io
import mmap
import threading
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import pyarrow as pa
from pyarrow import fs

from lqs_scale.data.storage.cache import Cache, CachedFile
from lqs_scale.data.storage.paths import Listed
from lqs_scale.data.storage.ranges import Range, Request, requests_for

_REQUESTS_IN_FLIGHT = 12
"""For each reader. These threads wait for the store, so their number does not go by the cores."""


@dataclass(eq=False)
class _Piece:
    """A request, on its way from being planned to having been read."""

    file: "StoreFile"
    range: Range
    unread: int
    content: Future[memoryview] | None = None


class Fetcher:
    """Fetches what one reader will need, in the order of its files. It holds about `budget` bytes at most."""

    def __init__(self, filesystem: fs.FileSystem, cache: Cache | None, budget: int) -> None:
        self._filesystem = filesystem
        self._cache = cache
        self._budget = budget
        self._pool = ThreadPoolExecutor(_REQUESTS_IN_FLIGHT, "lqs-scale-fetch")
        self._planned: deque[_Piece] = deque()
        self._checks: dict[StoreFile, Future[None]] = {}
        """Whether each file is still as it was listed. That is asked beside its first request."""
        self._held = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        # A reader that stops early leaves pieces behind, which would otherwise wait for the garbage collector.
        for file in self._checks:
            for piece in file.pieces:
                piece.content = None

    def open(self, listed: Listed, stages: Sequence[Sequence[Range]]) -> "StoreFile":
        """The file, of which these ranges will be read once each: stage by stage, and side by side within a stage."""
        cached = self._cache.of_file(listed) if self._cache else None
        requests = requests_for(stages, cached.ranges if cached else [], self._budget)
        file = StoreFile(self, self._filesystem, listed, cached, requests)
        self._planned.extend(file.pieces)
        self._fetch_ahead()
        return file

    def content_of(self, piece: _Piece) -> memoryview:
        """Wait for a piece. One that is needed before its turn is fetched even beyond the budget."""
        content = (piece.content or self._started(piece)).result()
        self._checks[piece.file].result()
        return content

    def release(self, piece: _Piece) -> None:
        """Forget a piece, and fetch others in its place."""
        if piece.content is not None:
            self._held -= piece.range.size
        piece.content = None
        piece.unread = 0
        self._fetch_ahead()

    def _fetch_ahead(self) -> None:
        while self._planned and self._held + self._planned[0].range.size <= self._budget:
            piece = self._planned.popleft()
            if piece.unread and piece.content is None:
                self._started(piece)

    def _started(self, piece: _Piece) -> Future[memoryview]:
        if piece.file not in self._checks:
            self._checks[piece.file] = self._pool.submit(piece.file.listed.check, self._filesystem)
        self._held += piece.range.size
        piece.content = self._pool.submit(piece.file.fetch, piece.range)
        return piece.content


class StoreFile(io.RawIOBase):
    """A file in a store, read from what was fetched ahead or from the cache. Anything else is fetched on demand."""

    def __init__(
        self,
        fetcher: Fetcher,
        filesystem: fs.FileSystem,
        listed: Listed,
        cached: CachedFile | None,
        requests: list[Request],
    ) -> None:
        self._fetcher = fetcher
        self._filesystem = filesystem
        self.listed = listed
        self._cached = cached
        self._stream: pa.NativeFile | None = None
        self._opening = threading.Lock()
        self._position = 0
        self.pieces = [_Piece(self, request.range, request.wanted) for request in requests]
        self._by_start = sorted(self.pieces, key=lambda piece: piece.range.start)

    def readable(self) -> bool:
        """Always."""
        return True

    def seekable(self) -> bool:
        """Always."""
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to a position, and return it."""
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self.listed.size}[whence]
        return self._position

    def read(self, size: int = -1) -> bytes | memoryview:
        """So many bytes, or all that are left. Where one piece has them all, they are not copied."""
        end = self.listed.size if size < 0 else min(self._position + size, self.listed.size)
        parts = []
        while self._position < end:
            parts.append(self._first_bytes_of(Range(self._position, end)))
            self._position += len(parts[-1])
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def for_arrow(self, wanted: Iterable[Range]) -> pa.NativeFile:
        """A stream from which Arrow can read these ranges, and no others."""
        local = self._cached.opened_if_it_has(wanted) if self._cached else None
        return pa.PythonFile(self, "r") if local is None else local

    def finish(self) -> None:
        """Give up whatever was not read, so that the next file has the whole budget."""
        for piece in self.pieces:
            piece.unread = 0
        for piece in self.pieces:
            self._fetcher.release(piece)

    def fetch(self, wanted: Range) -> memoryview:
        """One request to the store, whose answer goes into the cache too. Any thread may call this."""
        with self._opening:
            if self._stream is None:
                self._stream = self.listed.open_unchecked(self._filesystem)
        content = _mapped_memory(wanted.size)
        if self._stream.get_stream(wanted.start, wanted.size).readinto(content) < wanted.size:
            raise self.listed.changed()
        if self._cached:
            self._cached.add(wanted, content)
        return content

    def _first_bytes_of(self, wanted: Range) -> bytes | memoryview:
        content = self._cached.first_bytes_of(wanted) if self._cached else None
        if content:
            return content
        place = bisect_right(self._by_start, wanted.start, key=lambda piece: piece.range.start)
        piece = self._by_start[place - 1] if place else None
        if piece is None or not (piece.unread and piece.range.holds(wanted.start)):
            return self.fetch(wanted)
        first = wanted.start - piece.range.start
        part = self._fetcher.content_of(piece)[first : first + wanted.size]
        piece.unread -= len(part)
        if piece.unread <= 0:
            self._fetcher.release(piece)
        return part


def _mapped_memory(size: int) -> memoryview:
    """It goes back to the system once it is read. What many threads free to the allocator does not."""
    memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    # Touching small pages for the first time costs more than receiving their bytes. Only Linux has this advice.
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)
