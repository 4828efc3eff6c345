"""A table's rows as the model's numbers."""

from collections.abc import Iterator

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import BatchCells, sliced
from lqs_scale.data.source import Shard
from lqs_scale.design.columns import needed_columns
from lqs_scale.model.formula import UNSEEN
from lqs_scale.model.terms import Design


def encode(cells: BatchCells, design: Design) -> tuple[Array, dict[str, int]]:
    """The model columns, with NaN in a row that lacks a feature; and per feature, the rows of an unseen level."""
    xt = np.empty((design.whole.p, len(cells)))
    unseen = {}
    xt[: int(design.intercept)] = 1.0
    for term, span in design.parts:
        for label, codes in term.fill(cells, xt[span]).items():
            unseen[label] = int((codes == UNSEEN).sum())
            xt[max(span.stop - 1, 0), codes < 0] = np.nan
    if design.aliased:
        incomplete = ~np.isfinite(xt).all(axis=0)
        xt = xt[design.kept]
        xt[0, incomplete] = np.nan
    return xt, unseen


def offset(cells: BatchCells, design: Design) -> Array | float:
    """The part of the prediction that has no coefficient."""
    return sum((factor.values(cells) for factor in design.variables.offsets), 0.0)


def given_weights(cells: BatchCells, design: Design) -> Array:
    """Each row's weight as the user gave it, or 1."""
    column = design.weights.column
    if column is None:
        return np.ones(len(cells))
    weights = cells.numbers(column)
    if (weights < 0).any():
        raise InputError(f"the weights in {column!r} must not be negative; correct them or drop those rows")
    return weights


def blocks(shard: Shard, design: Design, all_complete: bool = False) -> Iterator[Block]:
    """The complete rows of a shard. `all_complete` says that an earlier pass found no value missing."""
    first = shard.first
    for cells in sliced(shard.batches(needed_columns(design)), design.whole.p):
        yield block_of(cells, design, first, all_complete)
        first += len(cells)


def block_of(cells: BatchCells, design: Design, first: int, all_complete: bool = False) -> Block:
    """The complete rows, the first of which has the position `first`.

    Rows of weight 0 are left out without being counted as dropped.
    """
    cells = cells.without(design.missing)
    xt = encode(cells, design)[0]
    given = given_weights(cells, design)
    w = design.weights.working(given)
    y = design.variables.response.values(cells) - offset(cells, design)
    if design.weights.are_precisions:
        roots = np.sqrt(given)
        with np.errstate(invalid="ignore", over="ignore"):
            xt *= roots
            y *= roots
    cluster = cluster_hashes(cells, design)
    if cluster is not None:
        y[(cluster == 0).any(axis=0)] = np.nan
    block = Block(xt, y, w, np.arange(first, first + len(y)), 0, cluster)
    # One sum tells whether every value is finite, far sooner than a test of each.
    if design.weights.column is None and (all_complete or np.isfinite(np.einsum("ji->", xt) + y.sum())):
        return block
    complete = np.isfinite(xt).all(axis=0) & np.isfinite(y) & np.isfinite(w)
    return block.take(np.flatnonzero(complete & (w > 0)))._replace(dropped=int((~complete).sum()))


def cluster_hashes(cells: BatchCells, design: Design) -> Array | None:
    """A line for each cluster column, with 0 where its value is missing."""
    return np.array([cells.hashes(name) for name in design.clusters]) if design.clusters else None
