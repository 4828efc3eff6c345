"""Compiling on several cores. numba takes one kernel at a time, so helper processes fill its cache ahead of a fit."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.control import Control
from lqs_scale.core.problem import Problem
from lqs_scale.kernels import jit
from lqs_scale.runtime.threads import available_cores

_MOST_HELPERS = 3
"""More would only wait for the callees that all kernels share."""


@contextmanager
def compiling(control: Control, threads: int | None) -> Iterator[None]:
    """Once a kernel turns out not to be cached: say so, start the helpers, and show the progress."""
    numbers = count(1)
    with ExitStack() as helpers:

        def on_compile() -> None:
            if (number := next(numbers)) == 1:
                kept = "is kept for later runs" if jit.is_cached() else f"cannot be kept; {jit.NO_CACHE}"
                control.note(f"compiling; this takes up to half a minute, and {kept}")
                spare = min((threads or available_cores()) - 1, _MOST_HELPERS) * jit.is_cached()
                with suppress(OSError):  # Without helpers it only takes longer.
                    for k in range(spare):
                        helpers.enter_context(_helper(k, spare))
            control.on_stage(f"Compiling kernel {number}; a first fit needs about 35")

        with jit.watching(on_compile):
            yield


@contextmanager
def _helper(number: int, helpers: int) -> Iterator[None]:
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(number), str(helpers)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    ) as process:
        try:
            yield
        finally:
            process.kill()


def errands() -> list[Callable[[], object]]:
    """Calls on a toy problem. They reach the kernels of a small fit, but for those that the fit itself begins with.

    The order has one helper meet the fit halfway, so that few kernels are compiled twice.
    """
    from lqs_scale.engine.whitening import Basis
    from lqs_scale.estimators.lqs.exact.boxes import BoxTree
    from lqs_scale.estimators.lqs.exact.rows import RowTree
    from lqs_scale.estimators.lqs.exact.tree import Order
    from lqs_scale.estimators.lqs.search.annealing import restart
    from lqs_scale.inference.bisquare import descend
    from lqs_scale.inference.sandwich import Leverage, Point, SandwichJob
    from lqs_scale.inference.sums import MomentsJob
    from lqs_scale.inference.two_planes import two_planes

    x, beta, unit = np.arange(9.0), np.zeros(2), np.eye(2)
    toy = Problem.of([np.ones(9), x], np.sin(x), 6)
    rows, boxes, block = RowTree.of(toy, beta), BoxTree.of(toy), Block(toy.xt, toy.y, toy.w, np.arange(9))
    basis = Basis(beta, 0.0, unit, beta, 1.0)
    return [
        lambda: rows.explore(Order(rows.roots(), 1.0, beta, 0.0)),
        lambda: MomentsJob(basis, beta, 1.0, np.zeros(0, int)).visit(block, Tally()),
        lambda: SandwichJob(basis, Point(beta, 1.0, beta, 0.95), False, Leverage(unit, 1.0)).visit(block, Tally()),
        lambda: two_planes(toy, beta, 1.0),
        lambda: descend(toy, unit.copy(), 1, 1.0, 0.0, 1.0),
        lambda: boxes.explore(Order(boxes.roots(), 1.0, beta, 0.0)),
        lambda: restart(toy, beta.copy(), 1.0, 1, 0, beta, 1.0),
    ]


if __name__ == "__main__":
    for errand in errands()[int(sys.argv[1]) :: int(sys.argv[2])]:
        errand()
