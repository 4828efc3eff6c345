"""A thread pool for kernels that release the GIL. Results keep the order of the inputs."""

import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from typing import Self, TypeVar

from threadpoolctl import ThreadpoolController

from lqs_scale.core.cores import available_cores

T = TypeVar("T")
R = TypeVar("R")


def child_environment() -> dict[str, str]:
    """The environment in which a child Python finds the same modules as this process."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


class Threads:
    """A pool of `count` threads, which start when they are first given work."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or available_cores()
        self.pool = ThreadPoolExecutor(self.count, "lqs-scale")

    def map(self, function: Callable[[T], R], items: Iterable[T], worthwhile: bool = True) -> list[R]:
        """The function's value for each item. Pass `worthwhile=False` for work too short to repay handing it over."""
        if worthwhile and self.count > 1:
            return list(self.pool.map(function, items))
        return [function(item) for item in items]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.pool.shutdown(cancel_futures=True)


class _OneBlasThread:
    """Keeps BLAS to one thread from the start of the first fit under way to the end of the last.

    Our matrices are small, and BLAS's own threads would only fight with ours. The limit belongs to the whole
    process, so fits that overlap must share it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._fits = 0
        self._limits = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._fits += 1
            self._limits.enter_context(_blas_libraries(len(sys.modules)).limit(limits=1))

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._fits -= 1
            if not self._fits:
                self._limits.close()


@lru_cache(1)
def _blas_libraries(modules: int) -> ThreadpoolController:
    """The loaded BLAS libraries. Finding them takes milliseconds, so it is cached by the number of `modules`.

    An OpenMP build is left alone: its limit belongs to one thread, and another could not lift it.
    """
    found = ThreadpoolController().select(user_api="blas")
    return found.select(filepath=[one["filepath"] for one in found.info() if one.get("threading_layer") != "openmp"])


one_blas_thread = _OneBlasThread()
