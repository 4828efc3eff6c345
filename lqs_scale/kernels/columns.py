"""Features as separate arrays, left in Arrow's buffers. A kernel indexes `xt[j]` as it would a matrix."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numba import types
from numba.typed import List

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, dense
from lqs_scale.kernels.jit import brief, kernel, unsigned, vectorised

_COLUMN = types.Array(types.float64, 1, "C", readonly=True)


class ColumnArrays:
    """`Features` held as one array for each term, all of the same length."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self._arrays = arrays
        self.compiled = _no_columns()
        for array in arrays:
            _append(self.compiled, array)

    @cached_property
    def _matrix(self) -> Array:
        return np.array(self._arrays)

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Array:
        return self._matrix.copy() if copy else self._matrix

    def take(self, indices: Array, /, *, axis: int) -> Array:
        """A matrix of the observations at these indices, which must not be negative."""
        assert axis == 1
        taken = np.empty((len(self._arrays), len(indices)))
        _gather(self.compiled, indices, taken)
        return taken


def columns_of(block: Block) -> Any:
    """A block's features, in a form that kernels take."""
    return block.features.compiled if isinstance(block.features, ColumnArrays) else dense(block.features)


def are_complete(block: Block) -> Array:
    """For each row, whether its features, its response and its weight are all finite."""
    if not isinstance(block.features, ColumnArrays):
        return np.isfinite(block.xt).all(axis=0) & np.isfinite(block.y) & np.isfinite(block.w)
    complete = np.isfinite(block.y) & np.isfinite(block.w)
    _clear_incomplete(block.features.compiled, complete)
    return complete


# The list's own methods would be compiled anew in every process.
@brief
def _no_columns() -> Any:
    return List.empty_list(_COLUMN)


@brief
def _append(columns: Any, column: Array) -> None:
    columns.append(column)


@kernel
def _gather(columns: Any, rows: Array, out: Array) -> None:
    for j in range(len(out)):
        source = columns[j]
        target = out[j]
        for i in range(len(rows)):
            target[i] = source[unsigned(rows[i])]


@vectorised
def _clear_incomplete(columns: Any, complete: Array) -> None:
    for column in columns:
        # One sum tells whether every value is finite, far sooner than a test of each. With reordered sums
        # `np.isfinite` is compiled to a constant, so sizes are compared instead.
        total = 0.0
        for i in range(len(column)):
            total += column[i]
        if not abs(total) < np.inf:
            for i in range(len(column)):
                complete[i] &= abs(column[i]) < np.inf
