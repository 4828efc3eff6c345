"""Files that are sent to their place while the next is made."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Self

import pyarrow as pa

from lqs_scale.data.storage import paths

_MOST_FILES = 16
_MOST_BYTES = 2**26
"""More are not sent at once, since Arrow may hold them all in memory meanwhile."""


class Uploads:
    """A context that ends once all its files have arrived, and raises the error of any that has not."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_MOST_FILES, "lqs-scale-upload")
        self._under_way: deque[tuple[Future[None], int]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._pool.shutdown()
        if kind is None:
            for upload, _ in self._under_way:
                upload.result()

    @contextmanager
    def new_file(self, location: paths.Location) -> Iterator[pa.NativeFile]:
        """As `paths.new_file`, but its end does not wait for the store or the disk."""
        with ExitStack() as writing:
            stream = writing.enter_context(paths.new_file(location))
            yield stream
            size = stream.tell()
            while self._under_way and not self._has_room_for(size):
                self._under_way.popleft()[0].result()
            self._under_way.append((self._pool.submit(writing.pop_all().close), size))

    def _has_room_for(self, size: int) -> bool:
        return len(self._under_way) < _MOST_FILES and size + sum(size for _, size in self._under_way) <= _MOST_BYTES
