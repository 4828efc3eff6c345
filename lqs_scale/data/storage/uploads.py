"""Files that are sent to their place while the next is made."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Self

import pyarrow as pa

from lqs_scale.data.storage import paths


class Uploads:
    """A context that ends once all its files have arrived, and raises the error of any that has not."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, "lqs-scale-upload")
        self._under_way: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._pool.shutdown()
        if kind is None:
            self._wait()

    @contextmanager
    def new_file(self, location: paths.Location) -> Iterator[pa.NativeFile]:
        """As `paths.new_file`, but its end does not wait for the store or the disk."""
        with ExitStack() as writing:
            yield writing.enter_context(paths.new_file(location))
            self._wait()
            self._under_way = self._pool.submit(writing.pop_all().close)

    def _wait(self) -> None:
        """One file is sent at a time, since Arrow may hold all of it in memory meanwhile."""
        if self._under_way is not None:
            self._under_way.result()
