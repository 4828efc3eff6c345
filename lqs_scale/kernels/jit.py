"""The decorators for compiled code.

Kernels are serial and release the GIL, because numba's own threading layers abort after a fork
or when called concurrently.
"""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numba.core import event

NO_CACHE = "set NUMBA_CACHE_DIR to a folder that can be written"
F = TypeVar("F", bound=Callable[..., Any])

# Casts inside kernels, where they yield plain integers. An unsigned index skips numba's check for
# negative ones, and a signed(0) keeps it from compiling a callee once more for the literal 0.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]
single: Callable[[Any], float] = np.float32  # type: ignore[assignment]


def _source_digest() -> str:
    """A digest of every file that holds a kernel."""
    texts = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(t for t in texts if b"@kernel" in t or b"@vectorised" in t)).hexdigest()[:8]


_SOURCE_DIGEST = _source_digest()
_uncached: list[str] = []


def kernel(function: F, fastmath: bool | set[str] = False, nogil: bool = True) -> F:
    """Compile a function on first use, and keep the machine code on disk."""
    # numba files a kernel under its name and watches only its own source file, though its callees are compiled into it.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    settings = {"nogil": nogil, "error_model": "numpy", "fastmath": fastmath}
    try:
        return njit(cache=True, **settings)(function)
    except RuntimeError:  # There is no folder that it can write.
        _uncached.append(function.__name__)
        return njit(**settings)(function)


def is_cached() -> bool:
    """Whether compiled kernels can be kept for later runs."""
    return not _uncached


def vectorised(function: F) -> F:
    """A kernel whose sums may be reordered and fused. Infinity and NaN keep their meaning."""
    return kernel(function, {"reassoc", "contract", "nsz"})


def brief(function: F) -> F:
    """A kernel that holds the GIL, because it runs for less time than taking the GIL back would."""
    return kernel(function, nogil=False)


def inlined(function: F) -> F:
    """A part of a kernel that is called from one place. Compiled apart, it and its callees would be optimised twice."""
    return njit(inline="always")(function)


class _CompileListener(event.Listener):
    def __init__(self, on_compile: Callable[[], None]) -> None:
        self.on_compile = on_compile

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__qualname__.endswith(_SOURCE_DIGEST):
            self.on_compile()

    def on_end(self, ended: Any) -> None:
        """Ignore the end of a compilation."""


def watching(on_compile: Callable[[], None]) -> AbstractContextManager[Any]:
    """A context in which `on_compile` is called whenever a kernel is not in the cache and must be compiled."""
    return event.install_listener("numba:compile", _CompileListener(on_compile))
