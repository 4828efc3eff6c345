"""From a shard's batches to blocks of complete rows. All the jobs of a pass share each block."""

from collections.abc import Iterator

import numpy as np

from lqs_scale.core.blocks import Block, Features
from lqs_scale.core.problem import dense
from lqs_scale.data.chunks import Chunk, sliced
from lqs_scale.data.source import Shard
from lqs_scale.design.columns import needed_columns
from lqs_scale.design.encoding import (
    absorbed_part,
    cluster_hashes,
    encode,
    formula_offset,
    given_weights,
    ones,
    plain_columns,
)
from lqs_scale.kernels.columns import ColumnArrays, are_complete
from lqs_scale.model.terms import Design


def blocks(shard: Shard, design: Design, all_complete: bool = False, in_place: bool = False) -> Iterator[Block]:
    """The complete rows of a shard. `all_complete` says that an earlier pass found no value missing."""
    first = shard.first
    for chunk in sliced(shard.batches(needed_columns(design)), design.whole.p):
        yield block_of(chunk, design, first, all_complete, in_place)
        first += len(chunk)


def block_of(chunk: Chunk, design: Design, first: int, all_complete: bool = False, in_place: bool = False) -> Block:
    """The complete rows, the first of which has the position `first`. `in_place` spares the features a copy if it can.

    Rows of weight 0 are left out without being counted as dropped.
    """
    chunk = chunk.without(design.missing)
    given = given_weights(chunk, design) if design.weights.column else ones(len(chunk))
    w = dense(design.weights.working(given))
    y = design.variables.response.values(chunk) - formula_offset(chunk, design)
    scale_factors = None
    if design.effects:
        absorbed = absorbed_part(chunk, design)
        y -= absorbed.values
        scale_factors = absorbed.scale_factors
    features: Features
    if design.weights.are_precisions:
        roots = np.sqrt(given)
        with np.errstate(invalid="ignore", over="ignore"):
            features = encode(chunk, design)[0] * roots
            y *= roots
    else:
        columns = plain_columns(chunk, design) if in_place else None
        features = ColumnArrays(columns) if columns else encode(chunk, design)[0]
    cluster = cluster_hashes(chunk, design)
    if cluster is not None:
        y[(cluster == 0).any(axis=0)] = np.nan
    block = Block(features, y, w, np.arange(first, first + len(y)), 0, cluster, scale_factors)
    if all_complete and design.weights.column is None:
        return block
    complete = are_complete(block)
    counts = complete & (w > 0)
    if counts.all():
        return block
    return block.take(np.flatnonzero(counts))._replace(dropped=int((~complete & (w != 0)).sum()))
