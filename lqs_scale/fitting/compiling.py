"""Compiling on several cores. numba takes one kernel at a time, so helper processes fill its cache ahead of a fit."""

import subprocess
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.cores import available_cores
from lqs_scale.core.problem import Problem
from lqs_scale.estimation.estimator import Stage
from lqs_scale.kernels import jit
from lqs_scale.kernels.ranges import split_rows
from lqs_scale.runtime.threads import child_environment

_MOST_HELPERS = 3
"""More would only wait for the callees that all kernels share."""


@contextmanager
def announcing(control: Control) -> Iterator[None]:
    """Once a kernel turns out not to be cached, say so and show the progress."""
    numbers = count(1)

    def on_compile() -> None:
        number = next(numbers)
        if number == 1:
            kept = "is kept for later runs" if jit.is_cached() else f"cannot be kept; {jit.NO_CACHE}"
            control.note(f"compiling; this usually takes less than a minute, and {kept}")
        control.on_stage(f"Compiling kernel {number}")

    with jit.watching(on_compile):
        yield


@contextmanager
def helping(stages_ahead: Callable[[], Collection[Stage]], threads: int | None) -> Iterator[None]:
    """Once a kernel turns out not to be cached, have the spare cores compile the stages that the fit will reach."""
    numbers = count(1)
    with ExitStack() as helpers:

        def on_compile() -> None:
            if next(numbers) == 1:
                _start_helpers(helpers, stages_ahead(), threads or available_cores())

        with jit.watching(on_compile):
            yield


def _start_helpers(helpers: ExitStack, stages: Collection[Stage], cores: int) -> None:
    """Start a helper on each spare core. They hand their work over through the cache, so there must be one."""
    spare = min(cores - 1, _MOST_HELPERS) if stages and jit.is_cached() else 0
    with suppress(OSError):  # Without helpers it only takes longer.
        for number in range(spare):
            helpers.enter_context(_helper(number, spare, stages))


@contextmanager
def _helper(number: int, helpers: int, stages: Collection[Stage]) -> Iterator[None]:
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(number), str(helpers), *stages],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=child_environment(),
    ) as process:
        try:
            yield
        finally:
            process.kill()


def warm_up_calls(stages: Collection[str]) -> list[Callable[[], object]]:
    """Calls on a toy problem. They reach these stages' kernels, but for those that a fit begins with.

    The order has one helper meet the fit halfway, so that few kernels are compiled twice.
    """
    from lqs_scale.estimators.lqs.exact.boxes import BoxTree
    from lqs_scale.estimators.lqs.exact.rows import RowTree
    from lqs_scale.estimators.lqs.exact.tree import NodeBatch
    from lqs_scale.estimators.lqs.search.annealing import restart
    from lqs_scale.estimators.mm.bisquare import S_LOSS
    from lqs_scale.estimators.mm.descent import ScaleProblem, lower_scale
    from lqs_scale.estimators.mm.two_planes import two_planes

    x = np.arange(9.0)
    beta = np.zeros(2)
    toy = Problem.of([np.ones(9), x], np.sin(x), 6)
    rows = RowTree.of(toy, beta)
    boxes = BoxTree.of(toy)
    block = Block(toy.xt, toy.y, toy.w, np.arange(9))
    calls: list[tuple[Stage, Callable[[], object]]] = [
        ("proof", lambda: rows.explore(NodeBatch(rows.roots(), 1.0, beta, 0.0))),
        ("mm", lambda: split_rows(block, beta, 0.0, 1.0)),
        ("mm", lambda: S_LOSS.at(x)),
        ("mm", lambda: two_planes(toy.sample, beta, 1.0)),
        ("mm", lambda: lower_scale(ScaleProblem(toy.sample, 3.5), [beta], 1, 1.0)),
        ("proof", lambda: boxes.explore(NodeBatch(boxes.roots(), 1.0, beta, 0.0))),
        ("restarts", lambda: restart(toy, beta.copy(), 1.0, 1, 0, beta, 1.0)),
    ]
    return [call for stage, call in calls if stage in stages]


if __name__ == "__main__":
    own_number, of_so_many, *wanted = sys.argv[1:]
    for call in warm_up_calls(wanted)[int(own_number) :: int(of_so_many)]:
        call()
