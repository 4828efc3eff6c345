"""Blocks for the passes of a fit, which read Arrow's own memory wherever nothing needs encoding or dropping."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pyarrow as pa

from lqs_scale.core.design import Design
from lqs_scale.core.problem import Array, dense
from lqs_scale.core.rows import Block
from lqs_scale.data.columns import needed_columns
from lqs_scale.data.encoding import complete_rows, floats, numbers, sliced
from lqs_scale.data.source import BATCH_ROWS, Shard
from lqs_scale.kernels.columns import Columns


def views(shard: Shard, design: Design, all_complete: bool) -> Iterator[Block]:
    """The rows of `encoding.blocks`. `all_complete` says that an earlier pass found no value missing."""
    first, ones = shard.first, np.ones(BATCH_ROWS)
    for batch in sliced(shard.batches(needed_columns(design)), design.p):
        block = None
        if not design.levels and design.weights is None and batch.num_rows <= len(ones):
            block = _view(batch, design, first, ones[: batch.num_rows], all_complete)
        yield block or complete_rows(batch, design, first)
        first += batch.num_rows


def _view(batch: pa.RecordBatch, design: Design, first: int, ones: Array, all_complete: bool) -> Block | None:
    arrays, addresses = [ones] * design.intercept, [ones.ctypes.data] * design.intercept
    for name in design.features:
        column = floats(batch.column(name))
        if column.null_count:
            return None
        arrays.append(numbers(column))
        addresses.append(column.buffers()[1].address + 8 * column.offset)
    xt, y = Columns(arrays, addresses), dense(numbers(batch.column(design.target)))
    if not (all_complete or (xt.is_finite() and np.isfinite(y.sum()))):
        return None
    return Block(cast(Array, xt), y, ones, np.arange(first, first + len(y)))
