"""What must be known of all rows before any can be encoded: the levels, the knots, and what the weights mean."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from lqs_scale.core.blocks import Tally
from lqs_scale.core.errors import InputError, listing, option, unknown
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import BatchCells, is_integer
from lqs_scale.data.source import Shard, Source
from lqs_scale.design.columns import check_count, needed_columns, other_factors
from lqs_scale.design.encoding import given_weights
from lqs_scale.kernels.draws import uniforms
from lqs_scale.model.bases import learn_polynomial, learn_spline
from lqs_scale.model.formula import MISSING, Factor
from lqs_scale.model.terms import MAX_LEVELS, Design

_LEARNING_ROWS = 200_000
"""Knots and polynomials are learned from all rows up to this many, and from a sample of this size beyond."""
_LEARNS = ("poly", "bs")
_MOST_SPELLINGS = 10
"""Sets of alike values that a warning shows."""


class Census(NamedTuple):
    """Of the complete rows whose weight is positive."""

    levels: dict[str, set[str]]
    tally: Tally
    """The rows' number, their weight and how many weights are not whole; and the values that bases are learned from."""
    undefined: Counter[str]
    """For each function, the rows that have its columns but no value of it."""


def needs_census(source: Source, design: Design, weight_kind: str | None) -> bool:
    unclear = design.weights is not None and weight_kind is None and not is_integer(source.kinds[design.weights])
    computed = any(not factor.is_plain or factor.kind in _LEARNS for factor in design.variables.variables)
    return bool(design.levels) or computed or unclear or weight_kind == "relative"


def census(work: tuple[Design, int], shard: Shard) -> Census:
    """`work` is the design and the number of all rows. Reading stops once a column has too many levels."""
    (design, rows), first = work, shard.first
    found = Census({name: set() for name in design.levels}, Tally(), Counter())
    for cells in map(BatchCells, shard.batches(needed_columns(design))):
        weights, values = given_weights(cells, design), dict[Factor, Any]()
        complete = (
            np.isfinite(weights)
            & (weights > 0)
            & (True if design.cluster is None else cells.hashes(design.cluster) != 0)
        )
        for factor in design.variables.variables:
            values[factor] = factor.labels(cells) if factor.kind == "levels" else factor.values(cells)
            present = _present(values[factor])
            if not (factor.is_plain or present.all()):
                given = np.all(
                    [_present(Factor("", (step,)).values(cells)) for step in factor.steps if step[0] != "call"], axis=0
                )
                found.undefined[factor.label] += int((given & ~present).sum())
            complete &= present
        kept = weights[complete]
        found.tally.absorb(
            Tally({"weights": np.array([len(kept), kept.sum(), np.count_nonzero(kept != np.floor(kept))])})
        )
        for k, factor in enumerate(design.variables.factors):
            if factor.kind in _LEARNS and len(kept):
                drawn = complete & (uniforms(0, np.arange(first, first + len(cells))) < _LEARNING_ROWS / rows)
                x = values[factor][complete]
                found.tally.absorb(
                    Tally(maxima={str(k): np.array([-x.min(), x.max()])}, rows={str(k): [values[factor][drawn]]})
                )
            elif factor.kind == "levels":
                (labels, places), levels = values[factor], found.levels[factor.label]
                levels.update(
                    normalize("NFC", labels[j]) for j in np.flatnonzero(np.bincount(places[complete]))[: MAX_LEVELS + 1]
                )
                if len(levels) > MAX_LEVELS:
                    return found
        first += len(cells)
    return found


def learned(
    design: Design, source: Source, parts: Iterable[Census], weight_kind: str | None, tell: Callable[[str], None]
) -> tuple[Design, dict[str, int]]:
    """The design with its levels, its bases and the unit of its weights; and the undefined rows of each function."""
    whole = Census({name: set() for name in design.levels}, Tally({"weights": np.zeros(3)}), Counter())
    for part in parts:
        whole.tally.absorb(part.tally)
        whole.undefined.update(part.undefined)
        for name, levels in part.levels.items():
            whole.levels[name] |= levels
            _check_levels(name, whole.levels[name], source.rows)
    (rows, total, fractions), undefined = whole.tally.sums["weights"], dict(+whole.undefined)
    if undefined:
        counts = ", ".join(f"{label!r} on {count} rows" for label, count in undefined.items())
        if not rows:
            raise InputError(f"too few rows are left, because terms are undefined: {counts}; change those terms")
        tell(f"rows where a term is undefined are dropped: {counts}")
    if not rows:
        raise too_few_complete(source, design)
    if not np.isfinite(total):
        raise InputError(f"the weights in {design.weights!r} add up to more than float64 holds; scale them down")
    if weight_kind is None and fractions:
        other = f"give {option('weight_kind', 'frequency')} if they count rows"
        tell(f"the weights in {design.weights!r} are not all whole, so they are read as relative; {other}")
    unit = total / rows if weight_kind == "relative" or (weight_kind is None and fractions) else None
    factors = design.variables.factors
    ordered = {f.label: _ordered(f, whole.levels[f.label]) for f in factors if f.kind == "levels"}
    factors = tuple(
        _with_basis(f, whole.tally, str(k), rows) if f.kind in _LEARNS else f for k, f in enumerate(factors)
    )
    design = replace(
        design, levels=ordered, weight_unit=unit, formula=design.formula and replace(design.formula, factors=factors)
    )
    check_count(design.size)
    if repeated := [name for name, count in Counter(design.terms).items() if count > 1]:
        raise InputError(f"two coefficients would be named {listing(repeated)}; rename one of the columns")
    return design, undefined


def _ordered(factor: Factor, levels: set[str]) -> tuple[str, ...]:
    if factor.reference is not None and factor.reference not in levels:
        raise InputError(f"in the term {factor.label!r}: {unknown('level', factor.reference, sorted(levels))}")
    return factor.ordered(list(levels))


def _with_basis(factor: Factor, tally: Tally, key: str, rows: float) -> Factor:
    negated_low, high = tally.maxima[key]
    # The two ends make up for a sample that is nearly empty.
    x = tally.joined(key) if len(tally.joined(key)) > 1 else np.array([-negated_low, high])
    if len(np.unique(x)) <= (factor.size if factor.kind == "poly" else 1):
        raise InputError(
            f"the term {factor.label!r} has too few distinct values to work on; lower its degree or drop it"
        )
    if factor.kind == "poly":
        factor = replace(factor, learned=learn_polynomial(x, factor.size, rows))
    else:
        factor = replace(factor, learned=learn_spline(x, (-negated_low, high), factor.size, factor.degree))
    if not np.isfinite(factor.learned).all():
        raise InputError(f"the term {factor.label!r} overflows; rescale its column, and make placeholders null")
    return factor


def _check_levels(name: str, levels: set[str], rows: int) -> None:
    if len(levels) > MAX_LEVELS or len(levels) > max(10, rows / 2):
        count = f"over {MAX_LEVELS}" if len(levels) > MAX_LEVELS else str(len(levels))
        raise InputError(
            f"column {name!r} has {count} distinct values and looks like an ID, not a category; "
            f"take it out of {option('features')} or group its values"
        )


def warn_of_spellings(name: str, kind: str, values: Iterable[str], warn: Callable[[str], None]) -> None:
    """`kind` is what one of the column's distinct values is called."""
    spellings = defaultdict(list)
    for value in values:
        spellings[re.sub(r"[\s\u200b\ufeff]+", "", normalize("NFKC", value)).casefold().rstrip(".。")].append(value)
    if alike := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        shown = "; ".join(alike[:_MOST_SPELLINGS]) + "; and more" * (len(alike) > _MOST_SPELLINGS)
        warn(
            f"column {name!r} has {kind}s that differ only in case, spacing, a final full stop or Unicode form: "
            f"{shown}. They are fitted apart; if they are one {kind}, spell them alike"
        )


def warn_of_odd_levels(design: Design, warn: Callable[[str], None]) -> None:
    for name, levels in design.levels.items():
        warn_of_spellings(name, "level", levels, warn)
        if len(levels) == 1 and not any(term.label == name and term.names for term, _ in design.parts):
            warn(f"column {name!r} is constant, with the one level {levels[0]!r}, so it gets no term")


def too_few_complete(source: Source, design: Design) -> InputError:
    """Names the variable with the most missing values in the first rows."""
    cells = BatchCells(next(source.shards[0].batches(needed_columns(design))))
    present = {
        factor.label: _present(factor.labels(cells) if factor.kind == "levels" else factor.values(cells)).sum()
        for factor in [*design.variables.variables, *other_factors(design)]
    }
    if present[column := min(present, key=present.__getitem__)] == len(cells) and design.weights:
        return InputError(f"too few rows are complete and have a positive weight in {design.weights!r}; give more")
    return InputError(f"too few rows are complete, and column {column!r} misses the most; fill it or leave it out")


def _present(values: Array | tuple[list[str], Array]) -> Array:
    return values[1] != MISSING if isinstance(values, tuple) else np.isfinite(values)
