"""A thread pool for kernels that release the GIL. Results keep the order of the inputs."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    def __init__(self, count: int | None = None) -> None:
        self.count = count or available_cores()
        self.pool = ThreadPoolExecutor(self.count, "lqs-scale")

    def map(self, function: Callable[[T], R], items: Iterable[T], worthwhile: bool = True) -> list[R]:
        """Pass `worthwhile=False` for work too short to repay handing it over."""
        return list((self.pool.map if worthwhile and self.count > 1 else map)(function, items))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.pool.shutdown(cancel_futures=True)
