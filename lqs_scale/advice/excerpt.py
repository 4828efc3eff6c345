"""An excerpt of the data: a few thousand rows from all over it, with the columns that the model does not use."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.accumulator import RowBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk, is_date, is_numeric, is_text, joined
from lqs_scale.data.source import Shard, Source, head_of
from lqs_scale.design.columns import needed_columns
from lqs_scale.kernels.draws import is_drawn
from lqs_scale.model.terms import Design
from lqs_scale.passes.decoding import block_of
from lqs_scale.runtime.base import Runtime
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.runtime.objects import cache_key_of

_ROWS = 5000
"""Enough to see any pattern that involves a few per cent of the rows."""
_MOST_SHARDS = 24
_MOST_ROWS_READ = 1_500_000
"""Of larger data only the starts of some shards are read, so that this never costs a pass."""
_MOST_OTHER_COLUMNS = 100


@dataclass(frozen=True)
class Excerpt:
    """Some complete rows, as the model sees them and by column."""

    block: Block
    numbers: dict[str, Array]
    """With dates in days."""
    labels: dict[str, tuple[list[str], Array]]
    table: Any
    """The same rows in Arrow, for another fit."""


def excerpt_of(source: Source, design: Design, available: Runtimes) -> Excerpt | None:
    """A few thousand complete rows from shards spread over the source, or None if it meets none."""
    kinds = source.kinds
    needed = needed_columns(design)
    readable = [name for name, kind in kinds.items() if is_numeric(kind) or is_text(kind) or is_date(kind)]
    excluded = (*needed, *source.gaps, *source.column_errors)
    others = [name for name in readable if name not in excluded][:_MOST_OTHER_COLUMNS]
    shards = [source.shards[k] for k in np.unique(np.linspace(0, len(source.shards) - 1, _MOST_SHARDS).astype(int))]
    per_shard = _MOST_ROWS_READ // len(shards) if source.rows > _MOST_ROWS_READ else source.rows
    rate = _ROWS / min(per_shard * len(shards), source.rows * len(shards) / len(source.shards))

    drawing = _Drawing(design, [*needed, *others], rate, per_shard)
    heads = [head_of(shard, per_shard) for shard in shards]
    kept = RowBuffer()
    parts = []
    for found in where_the_bytes_are(source, available).map(_drawn_rows, drawing, heads):
        for block, chunk in found:
            kept.append(block)
            parts.append(chunk)
    if not len(kept):
        return None
    shown = [name for name in (*design.features, *others) if name not in design.variables.response.columns]
    chunk = joined(parts, source.schema, [*needed, *others])
    numbers = {}
    labels = {}
    for name in shown:
        if is_date(kinds[name]):
            numbers[name] = chunk.days(name)
        elif is_numeric(kinds[name]):
            numbers[name] = chunk.numbers(name)
        elif is_text(kinds[name]):
            distinct = chunk.labels(name)
            labels[name] = distinct.names, distinct.places
    return Excerpt(kept.block(), numbers, labels, chunk.table())


def where_the_bytes_are(source: Source, available: Runtimes) -> Runtime:
    """A cluster's nodes have cached what they read from a store, which the driver would fetch again."""
    return available.pick() if available.joins_cluster and cache_key_of(source.shards[0]) else available.local


class _Drawing(NamedTuple):
    design: Design
    columns: list[str]
    rate: float
    most_rows: int


def _drawn_rows(drawing: _Drawing, shard: Shard) -> list[tuple[Block, Chunk]]:
    """Draw from the shard's first rows. Returns the complete ones, as numbers and in Arrow."""
    found = []
    first = shard.first
    for batch in shard.batches(drawing.columns):
        drawn = np.flatnonzero(is_drawn(1, np.arange(first, first + len(batch)), drawing.rate))
        if len(drawn):
            chunk = Chunk(batch if drawing.rate >= 1 else batch.take(drawn))
            block = block_of(chunk, drawing.design, 0)
            if len(block.y) < len(chunk):
                chunk = Chunk(chunk.batch.take(block.position))
            found.append((block._replace(position=first + drawn[block.position]), chunk))
        first += len(batch)
        if first >= shard.first + drawing.most_rows:
            break
    return found
