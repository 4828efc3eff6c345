"""Features that lie apart in memory, as Arrow's buffers do. Copying them together would cost a third of a pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from lqs_scale.core.problem import Array, dense
from lqs_scale.kernels.jit import leaf, signed, unsigned, vectorised


class Columns:
    """Stands in for the `xt` of a block. Any numpy function may take it, at the price of a copy."""

    def __init__(self, arrays: Sequence[Array], addresses: Sequence[int] | Array) -> None:
        """The arrays are contiguous float64, of one length, and start at those addresses."""
        self._arrays = arrays
        self.addresses = np.array([*addresses, len(arrays[0])], np.int64)
        """What a kernel takes for `xt`, and reads by `feature`. It is valid only while this object lives."""

    @staticmethod
    def of(xt: "Array | Columns") -> "Columns":
        if isinstance(xt, Columns):
            return xt
        xt = dense(xt)
        return Columns(list(xt), xt.ctypes.data + 8 * xt.shape[1] * np.arange(len(xt)))

    def __len__(self) -> int:
        return len(self._arrays)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._arrays, dtype)

    def __getitem__(self, terms: Array) -> Array:
        return np.array([self._arrays[j] for j in terms]).reshape(len(terms), len(self._arrays[0]))

    def take(self, rows: Array, axis: int) -> Array:
        if axis != 1 or (len(rows) and not 0 <= rows.min() <= rows.max() < self.addresses[-1]):
            raise IndexError("only rows of the block can be taken")
        taken = np.empty((len(self), len(rows)))
        _gather(self.addresses, rows, taken)
        return taken

    def is_finite(self) -> bool:
        """False also if their sum overflows."""
        return bool(np.isfinite(_total(self.addresses)))


@intrinsic
def feature(typing_context: Any, xt: Any, j: Any, start: Any) -> Any:
    """Inside a kernel: xt[j, start:], of a dense matrix or of `Columns.addresses`. Nothing is checked."""
    if xt.layout != "C" or xt.dtype != (types.float64 if xt.ndim == 2 else types.int64):
        return None

    def locate_in_matrix(xt: Array, j: int, start: int) -> tuple[int, int]:
        return signed(xt.ctypes.data) + 8 * (j * xt.shape[1] + start), xt.shape[1] - start

    def locate_by_address(xt: Array, j: int, start: int) -> tuple[int, int]:
        return xt[unsigned(j)] + 8 * start, xt[-1] - start

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        locate = locate_in_matrix if xt.ndim == 2 else locate_by_address
        found = context.compile_internal(builder, locate, types.UniTuple(types.int64, 2)(*signature.args), arguments)
        address, length = (builder.extract_value(found, k) for k in range(2))
        array, size = context.make_array(signature.return_type)(context, builder), context.get_constant(types.intp, 8)
        data = builder.inttoptr(address, array.data.type)
        context.populate_array(array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return types.float64[::1](xt, types.int64, types.int64), build


@leaf
def _gather(xt: Array, rows: Array, taken: Array) -> None:
    for j in range(len(taken)):
        source, target = feature(xt, j, 0), taken[j]
        for i in range(len(rows)):
            target[i] = source[unsigned(rows[i])]


@vectorised
def _total(xt: Array) -> float:
    total = 0.0
    for j in range(len(xt) - 1):
        values = feature(xt, j, 0)
        for i in range(len(values)):
            total += values[i]
    return total
