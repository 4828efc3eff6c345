"""A table's rows as the model's numbers."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk
from lqs_scale.design.periods import period_keys
from lqs_scale.model.absorbed import BALANCE_TOLERANCE, factor_name, joint_keys
from lqs_scale.model.naming import UNSEEN
from lqs_scale.model.terms import Design, Numeric


def encode(chunk: Chunk, design: Design) -> tuple[Array, dict[str, int]]:
    """The model columns, with NaN in a row that lacks a feature; and per feature, the rows of an unseen level."""
    xt = np.empty((design.whole.p, len(chunk)))
    unseen = {}
    xt[: int(design.intercept)] = 1.0
    for term, span in design.parts:
        for label, codes in term.fill(chunk, xt[span]).items():
            unseen[label] = int((codes == UNSEEN).sum())
            xt[max(span.stop - 1, 0), codes < 0] = np.nan
    if design.aliased:
        incomplete = ~np.isfinite(xt).all(axis=0)
        xt = xt[design.kept]
        xt[0, incomplete] = np.nan
    return xt, unseen


def plain_columns(chunk: Chunk, design: Design) -> list[Array] | None:
    """The model columns in Arrow's own buffers, without a copy. None unless each term is a single numeric column."""
    factors = [term.factor for term, _ in design.parts if isinstance(term, Numeric) and term.factor.kind == "number"]
    if design.aliased or len(factors) < len(design.parts):
        return None
    of_the_intercept = [ones(len(chunk))] if design.intercept else []
    return [*of_the_intercept, *(factor.values(chunk) for factor in factors)]


@lru_cache(4)
def ones(count: int) -> Array:
    """An array of ones. It is shared between blocks, so nothing may write to it."""
    return np.ones(count)


def formula_offset(chunk: Chunk, design: Design) -> Array | float:
    """The sum of the formula's offsets."""
    return sum((factor.values(chunk) for factor in design.variables.offsets), 0.0)


class AbsorbedPart(NamedTuple):
    """The sum of each row's effects."""

    values: Array
    """NaN where a level is missing or unseen, or where no fitted rows link the levels."""
    unseen: dict[str, int]
    """For each factor, the rows of a level that it has no effect for."""
    unlinked: int
    scale_factors: Array | None
    """Each row's factor on the scale, if any level has its own."""


def absorbed_part(chunk: Chunk, design: Design) -> AbsorbedPart:
    """Look up the effects of each row's levels."""
    values = np.zeros(len(chunk))
    balances = np.zeros(len(chunk))
    unseen = {}
    scale_factors = None
    for columns, known in zip(design.absorbed, design.effects, strict=True):
        keys = level_keys(chunk, columns, known.composes)
        places = known.places(keys)
        unseen[factor_name(columns)] = int(((places < 0) & (keys != 0)).sum())
        values += np.where(places < 0, np.nan, known.effects[places])
        balances += known.balances[places]
        if known.scale_factors is not None:
            scale_factors = np.maximum(known.scale_factors[places], 1.0 if scale_factors is None else scale_factors)
    unlinked = np.isfinite(values) & (np.abs(balances) > BALANCE_TOLERANCE)
    values[unlinked] = np.nan
    return AbsorbedPart(values, unseen, int(unlinked.sum()), scale_factors)


def level_keys(chunk: Chunk, columns: Sequence[str], composes: bool = True) -> Array:
    """A hash of each row's level of the factor that has these columns, or 0 where a value is missing."""
    return joint_keys([chunk.hashes(name, composes) for name in columns])


def given_weights(chunk: Chunk, design: Design) -> Array:
    """Each row's weight as the user gave it, or 1."""
    column = design.weights.column
    if column is None:
        return np.ones(len(chunk))
    weights = chunk.numbers(column)
    if (weights < 0).any():
        raise InputError(f"the weights in {column!r} must not be negative; correct them or drop those rows")
    return weights


def cluster_hashes(chunk: Chunk, design: Design) -> Array | None:
    """The rows' hashes in each cluster column, with 0 where its value is missing."""
    if design.is_serial:
        return period_keys(chunk.times(design.clusters[0]))[None]
    return np.array([level_keys(chunk, columns) for columns in design.cluster_factors]) if design.clusters else None
