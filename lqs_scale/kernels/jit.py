"""The decorators for compiled code.

Kernels are serial and release the GIL, because numba's own threading layers abort after a fork
or when called concurrently. numba's cache does not notice a change to a callee in another file:
after editing a kernel, delete the `__pycache__` folders.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Casts inside kernels, where they yield plain integers. An unsigned index skips numba's check for
# negative ones, and a signed(0) keeps it from compiling a callee once more for the literal 0.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]
single: Callable[[Any], float] = np.float32  # type: ignore[assignment]


def kernel(function: F, fastmath: bool | set[str] = False) -> F:
    return njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)(function)


def vectorised(function: F) -> F:
    """A kernel whose sums may be reordered and fused. Infinity and NaN keep their meaning."""
    return kernel(function, {"reassoc", "contract", "nsz"})


class _Announcer(event.Listener):
    def __init__(self, note: Callable[[str], None]) -> None:
        self.note, self.said = note, False

    def on_start(self, started: Any) -> None:
        if not self.said:
            self.said = True
            self.note("compiling; this takes about half a minute, and is kept for later runs")

    def on_end(self, ended: Any) -> None:
        """Only the start is news."""


def announcing_compilation(note: Callable[[str], None]) -> AbstractContextManager[Any]:
    return event.install_listener("numba:compile", _Announcer(note))
