"""A table's rows as the model's numbers."""

import numpy as np

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import BatchCells
from lqs_scale.model.naming import UNSEEN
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


def cluster_hashes(cells: BatchCells, design: Design) -> Array | None:
    """A line for each cluster column, with 0 where its value is missing."""
    return np.array([cells.hashes(name) for name in design.clusters]) if design.clusters else None
