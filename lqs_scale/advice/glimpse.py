"""A few thousand rows from all over the data, with the columns that the model does not use."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import BatchCells, is_date, is_numeric, is_text, joined
from lqs_scale.data.source import Shard, Source
from lqs_scale.design.columns import needed_columns
from lqs_scale.design.encoding import block_of
from lqs_scale.kernels.draws import uniforms
from lqs_scale.model.terms import Design
from lqs_scale.runtime.threads import Threads

_ROWS = 5000
"""Enough to see any pattern that involves a few per cent of the rows."""
_SHARDS, _ROWS_READ = 24, 1_500_000
"""Of larger data only the starts of so many shards are read, so that this never costs a pass."""
_MOST_COLUMNS = 100


@dataclass(frozen=True)
class Glimpse:
    block: Block
    numbers: dict[str, Array]
    """By column, with dates in days."""
    labels: dict[str, tuple[list[str], Array]]


def glimpse(source: Source, design: Design, threads: Threads) -> Glimpse | None:
    """None if it met no complete row."""
    kinds, needed = source.kinds, needed_columns(design)
    readable = [name for name, kind in kinds.items() if is_numeric(kind) or is_text(kind) or is_date(kind)]
    others = [name for name in readable if name not in (*needed, *source.gaps, *source.faults)][:_MOST_COLUMNS]
    shards = [source.shards[k] for k in np.unique(np.linspace(0, len(source.shards) - 1, _SHARDS).astype(int))]
    most = _ROWS_READ // len(shards) if source.rows > _ROWS_READ else source.rows
    rate = _ROWS / min(most * len(shards), source.rows * len(shards) / len(source.shards))

    def read(shard: Shard) -> list[tuple[Block, BatchCells]]:
        first, found = shard.first, []
        for batch in shard.batches([*needed, *others]):
            drawn = np.flatnonzero(uniforms(1, np.arange(first, first + len(batch))) < rate)
            if len(drawn):
                block = block_of(cells := BatchCells(batch if rate >= 1 else batch.take(drawn)), design, 0)
                kept = cells if len(block.y) == len(cells) else BatchCells(cells.batch.take(block.position))
                found.append((block._replace(position=first + drawn[block.position]), kept))
            if (first := first + len(batch)) >= shard.first + most:
                break
        return found

    tally, parts = Tally(), [part for some in threads.map(read, shards, len(shards) > 1) for part in some]
    for block, _ in parts:
        tally.absorb(Tally(rows=block.parts()))
    if not parts or not len(tally.joined("y")):
        return None
    shown = [name for name in (*design.features, *others) if name not in design.variables.response.columns]
    cells = joined([cells for _, cells in parts], source.schema, shown)
    numbers = {
        name: (cells.days if is_date(kinds[name]) else cells.numbers)(name)
        for name in shown
        if is_numeric(kinds[name]) or is_date(kinds[name])
    }
    return Glimpse(tally.block(), numbers, {name: cells.labels(name) for name in shown if is_text(kinds[name])})
