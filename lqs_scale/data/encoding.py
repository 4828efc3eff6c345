"""Arrow batches as the model's numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lqs_scale.core.design import MAX_LEVELS, Design
from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import WEIGHT_UNIT, Array
from lqs_scale.core.rows import Block
from lqs_scale.data.columns import needed_columns
from lqs_scale.data.source import Shard
from lqs_scale.data.storage import reporting

_MOST_CELLS = 2**21
_FLOAT = pa.float64()


class Terms(NamedTuple):
    xt: Array
    """NaN where a feature is missing or a level is unknown."""
    unseen: dict[str, int]


def floats(column: pa.Array) -> pa.Array:
    if column.type == _FLOAT:
        return column
    if pa.types.is_decimal(column.type):
        # The direct cast can be an ulp off the nearest float; the one through text is not.
        column = column.cast(pa.string())
    return column.cast(_FLOAT, safe=False)


def numbers(column: pa.Array) -> Array:
    """float64 with NaN for null. The result may be a read-only view."""
    column = floats(column)
    if isinstance(column, pa.Array) and len(column) and not column.null_count:
        # `to_numpy` would make every worker import pandas.
        return np.frombuffer(column.buffers()[1], np.float64, len(column), 8 * column.offset)
    return column.to_numpy(zero_copy_only=False)


def require_complete(table: pa.Table) -> None:
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count or (pa.types.is_floating(column.type) and not np.isfinite(numbers(column)).all()):
            raise InputError(f"Input X contains NaN or infinity in {name!r}; drop or impute those rows")


def _labels(batch: pa.RecordBatch, name: str) -> pa.Array:
    import pyarrow.compute as pc  # Slow to import, and numeric columns do without it.

    column = batch.column(name)
    with reporting("use as a category the column", name, "convert it to text"):
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_finite(column), column, None)
        return column.cast(pa.string())


def _codes(labels: pa.Array, levels: Sequence[str]) -> pa.Array:
    import pyarrow.compute as pc

    return pc.index_in(labels, pa.array(levels, pa.string()))


def encode(batch: pa.RecordBatch, design: Design) -> Terms:
    xt, unseen, row = np.empty((design.p, batch.num_rows)), {}, int(design.intercept)
    xt[:row] = 1.0
    for name in design.features:
        if name not in design.levels:
            xt[row] = numbers(batch.column(name))
            row += 1
            continue
        labels, levels, coded = _labels(batch, name), design.levels[name], len(design.coded_levels(name))
        codes = _codes(labels, levels)
        unseen[name] = codes.null_count - labels.null_count
        index = codes.fill_null(-1).to_numpy()
        xt[row : row + coded] = index == np.arange(len(levels) - coded, len(levels))[:, None]
        row += coded
        xt[max(row - 1, 0), index < 0] = np.nan
    return Terms(xt, unseen)


def sliced(batches: Iterator[pa.RecordBatch], p: int) -> Iterator[pa.RecordBatch]:
    """Batches short enough that their terms stay small, however many levels they expand into."""
    size = _MOST_CELLS // p
    for batch in batches:
        if 0 < batch.num_rows <= size:
            yield batch
        else:
            yield from (batch.slice(start, size) for start in range(0, batch.num_rows, size))


def _weights(batch: pa.RecordBatch, design: Design) -> Array:
    if design.weights is None:
        return np.ones(batch.num_rows)
    weights = numbers(batch.column(design.weights))
    if ((weights < 0) | (np.isfinite(weights) & (weights > 1e12))).any():
        raise InputError(f"the weights in {design.weights!r} must lie between 0 and 1e12; a weight counts rows")
    return np.ceil(weights / WEIGHT_UNIT) * WEIGHT_UNIT


def blocks(shard: Shard, design: Design, all_complete: bool = False) -> Iterator[Block]:
    """The complete rows of a shard. `all_complete` says that an earlier pass found no value missing."""
    first = shard.first
    for batch in sliced(shard.batches(needed_columns(design)), design.p):
        xt, y, w = encode(batch, design).xt, np.array(numbers(batch.column(design.target))), _weights(batch, design)
        block = Block(xt, y, w, np.arange(first, first + len(y)))
        first += len(y)
        if design.weights is None and (all_complete or np.isfinite(np.einsum("ji->", xt) + y.sum())):
            yield block
            continue
        # Rows of weight 0 are left out without being counted as dropped.
        complete = np.isfinite(xt).all(axis=0) & np.isfinite(y) & np.isfinite(w)
        yield block.take(np.flatnonzero(complete & (w > 0)))._replace(dropped=int((~complete).sum()))


def emptiest_column(design: Design, shard: Shard) -> str:
    """The needed column with the most missing values in the first rows."""
    batch = next(shard.batches(needed_columns(design)))
    return min(needed_columns(design), key=lambda name: _present(batch, design, name).sum())


def _present(batch: pa.RecordBatch, design: Design, name: str) -> Array:
    if name in design.levels:
        return np.asarray(_labels(batch, name).is_valid())
    return np.isfinite(numbers(batch.column(name)))


def levels_in(design: Design, shard: Shard) -> dict[str, set[str]]:
    """The levels that occur in complete rows. Reading stops once a column has too many."""
    found: dict[str, set[str]] = {name: set() for name in design.levels}
    for batch in shard.batches(needed_columns(design)):
        complete = _weights(batch, design) > 0
        for name in needed_columns(design):
            complete &= _present(batch, design, name)
        for name, levels in found.items():
            levels.update(_labels(batch, name).filter(complete).unique()[: MAX_LEVELS + 1].to_pylist())
            if len(levels) > MAX_LEVELS:
                return found
    return found
