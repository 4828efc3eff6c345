"""Blocks for the passes of a fit, which read Arrow's own memory wherever nothing needs encoding or dropping."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pyarrow as pa

from lqs_scale.core.design import Design
from lqs_scale.core.problem import Array, dense
from lqs_scale.core.rows import Block
from lqs_scale.data.encoding import blocks, floats
from lqs_scale.data.source import BATCH_ROWS, Shard
from lqs_scale.kernels.columns import Columns


def views(shard: Shard, design: Design, all_complete: bool) -> Iterator[Block]:
    """The rows of `encoding.blocks`. `all_complete` says that an earlier pass found no value missing."""
    if design.levels or design.weights is not None:
        return blocks(shard, design)
    ones, names = np.ones(BATCH_ROWS), [*design.features, design.target]
    address_of_ones = ones.ctypes.data

    def view(batch: pa.RecordBatch, first: int) -> Block | None:
        n = batch.num_rows
        if n > len(ones):
            return None
        arrays, addresses = [ones[:n]] * design.intercept, [address_of_ones] * design.intercept
        for column in map(floats, (batch if batch.schema.names == names else batch.select(names)).columns):
            if column.null_count:
                return None
            memory, offset = column.buffers()[1], 8 * column.offset
            arrays.append(np.frombuffer(memory, np.float64, n, offset))
            addresses.append(memory.address + offset)
        xt, y = Columns(arrays[:-1], addresses[:-1]), dense(arrays[-1])
        if not (all_complete or (xt.is_finite() and np.isfinite(y.sum()))):
            return None
        return Block(cast(Array, xt), y, ones[:n], np.arange(first, first + n))

    return blocks(shard, design, view)
