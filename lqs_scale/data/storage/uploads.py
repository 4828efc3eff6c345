"""Files that are sent to their place while the next is made."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Self

import pyarrow as pa

from lqs_scale.data.storage import paths

_UPLOADS_AT_ONCE = 4
"""Each waits as a file in the temporary folder."""


class Uploads:
    """A context that ends once all its files have arrived, and raises the error of any that has not."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_UPLOADS_AT_ONCE, "lqs-scale-upload")
        self._under_way: list[Future[None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._pool.shutdown()
        if kind is None:
            for upload in self._under_way:
                upload.result()

    @contextmanager
    def new_file(self, location: paths.Location) -> Iterator[pa.NativeFile]:
        """As `paths.new_file`, but its end does not wait for the store or the disk."""
        with ExitStack() as writing:
            yield writing.enter_context(paths.new_file(location))
            if len(self._under_way) == _UPLOADS_AT_ONCE:
                self._under_way.pop(0).result()
            self._under_way.append(self._pool.submit(writing.pop_all().close))
