"""What must be known of all rows before any can be encoded: the levels, and what the weights mean."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import BatchCells, is_integer
from lqs_scale.data.source import Shard, Source
from lqs_scale.design.columns import check_count, needed_columns
from lqs_scale.design.encoding import given_weights
from lqs_scale.model.terms import MAX_LEVELS, MISSING, Design


class Census(NamedTuple):
    """Of the complete rows whose weight is positive."""

    levels: dict[str, set[str]]
    weights: Array
    """The rows' number, their weight, and how many weights are not whole."""


def needs_census(source: Source, design: Design, weight_kind: str | None) -> bool:
    unclear = design.weights is not None and weight_kind is None and not is_integer(source.kinds[design.weights])
    return bool(design.levels) or unclear or weight_kind == "relative"


def census(design: Design, shard: Shard) -> Census:
    """Reading stops once a column has too many levels."""
    found = Census({name: set() for name in design.levels}, np.zeros(3))
    for cells in map(BatchCells, shard.batches(needed_columns(design))):
        weights = given_weights(cells, design)
        complete = np.all([weights > 0, *(_present(cells, design, name) for name in needed_columns(design))], axis=0)
        found.weights[:] += complete.sum(), weights[complete].sum(), np.count_nonzero(weights[complete] % 1)
        for name, levels in found.levels.items():
            labels, places = cells.labels(name)
            levels.update(normalize("NFC", labels[k]) for k in np.unique(places[complete])[: MAX_LEVELS + 1])
            if len(levels) > MAX_LEVELS:
                return found
    return found


def learned(
    design: Design, source: Source, parts: Iterable[Census], weight_kind: str | None, tell: Callable[[str], None]
) -> Design:
    """The design with its levels and the unit of its weights, given the census of every shard."""
    found, sums = {name: set[str]() for name in design.levels}, np.zeros(3)
    for part in parts:
        sums += part.weights
        for name, levels in part.levels.items():
            found[name] |= levels
            _check_levels(name, found[name], source.rows)
    rows, total, fractions = sums
    if not rows:
        raise too_few_complete(source, design)
    if not np.isfinite(total):
        raise InputError(f"the weights in {design.weights!r} add up to more than float64 holds; scale them down")
    if weight_kind is None and fractions:
        other = f"give {option('weight_kind', 'frequency')} if they count rows"
        tell(f"the weights in {design.weights!r} are not all whole, so they are read as relative; {other}")
    unit = total / rows if weight_kind == "relative" or (weight_kind is None and fractions) else None
    design = replace(design, levels={name: tuple(sorted(levels)) for name, levels in found.items()}, weight_unit=unit)
    check_count(design.p)
    if repeated := [name for name, count in Counter(design.terms).items() if count > 1]:
        raise InputError(f"two coefficients would be named {listing(repeated)}; rename one of the columns")
    return design


def _check_levels(name: str, levels: set[str], rows: int) -> None:
    if len(levels) > MAX_LEVELS or len(levels) > max(10, rows / 2):
        count = f"over {MAX_LEVELS}" if len(levels) > MAX_LEVELS else str(len(levels))
        raise InputError(
            f"column {name!r} has {count} distinct values and looks like an ID, not a category; "
            f"take it out of {option('features')} or group its values"
        )


def warn_of_odd_levels(design: Design, warn: Callable[[str], None]) -> None:
    for name, levels in design.levels.items():
        spellings = defaultdict(list)
        for level in levels:
            spellings[re.sub(r"[\s\u200b\ufeff]+", "", normalize("NFKC", level)).casefold().rstrip(".。")].append(level)
        if alike := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
            warn(
                f"column {name!r} has levels that differ only in case, spacing, a final full stop or Unicode form: "
                f"{'; '.join(alike)}. They are fitted apart; if they are one level, spell them alike"
            )
        if len(levels) == 1 and not design.parts[design.features.index(name)][0].names:
            warn(f"column {name!r} is constant, with the one level {levels[0]!r}, so it gets no term")


def too_few_complete(source: Source, design: Design) -> InputError:
    """Names the needed column with the most missing values in the first rows."""
    cells = BatchCells(next(source.shards[0].batches(needed_columns(design))))
    present = {name: _present(cells, design, name).sum() for name in needed_columns(design)}
    if present[column := min(present, key=present.__getitem__)] == len(cells) and design.weights:
        return InputError(f"too few rows are complete and have a positive weight in {design.weights!r}; give more")
    return InputError(f"too few rows are complete, and column {column!r} misses the most; fill it or leave it out")


def _present(cells: BatchCells, design: Design, name: str) -> Array:
    if name == design.cluster and name not in design.features:
        return cells.hashes(name) != 0
    return cells.labels(name)[1] != MISSING if name in design.levels else np.isfinite(cells.numbers(name))
