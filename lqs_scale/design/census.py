"""What must be known of all rows before any can be encoded: the levels, the knots, and what the weights mean."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any
from unicodedata import normalize

import numpy as np

from lqs_scale.core.accumulator import Accumulator, ArrayBuffer, Largest
from lqs_scale.core.errors import InputError, listing, option, unknown
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk
from lqs_scale.data.source import Shard, Source, is_among
from lqs_scale.design.columns import check_count, needed_columns, other_factors
from lqs_scale.design.encoding import given_weights
from lqs_scale.design.numbers_as_text import doubt_about
from lqs_scale.kernels.draws import is_drawn
from lqs_scale.model.bases import learn_polynomial, learn_spline
from lqs_scale.model.formula import Factor
from lqs_scale.model.naming import MISSING, UNSEEN, Known, Labels, meaning, merged
from lqs_scale.model.terms import MAX_LEVELS, Design
from lqs_scale.model.weights import Weights

_LEARNING_ROWS = 200_000
"""Knots and polynomials are learned from all rows up to this many, and from a sample of this size beyond."""
_KINDS_WITH_A_BASIS = ("poly", "bs")
_MOST_SPELLINGS = 10
"""Sets of alike values that a warning shows."""


@dataclass
class _Values(Accumulator):
    """The values of a factor whose basis is learned from the rows."""

    ends: Largest = field(default_factory=lambda: Largest(np.full(2, -np.inf)))
    """The least value with its sign changed, and the greatest."""
    drawn: ArrayBuffer = field(default_factory=ArrayBuffer)


@dataclass
class Census:
    """The levels and values of the complete rows whose weight is positive. The dicts go by the factors' labels."""

    levels: dict[str, set[str]]
    values: dict[str, _Values]
    undefined: Counter[str] = field(default_factory=Counter)
    """For each function, the rows that have its columns but no value of it."""
    rows: int = 0
    weight: float = 0.0
    has_fractional_weights: bool = False
    typed: set[str] = field(default_factory=set)
    """The factors whose levels came from typed values."""
    weightless: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """The levels of the rows whose weight is 0."""

    @staticmethod
    def of_no_rows(design: Design) -> "Census":
        """A census with an empty entry for each factor that has something to learn."""
        values = {factor.label: _Values() for factor in design.variables.factors if factor.kind in _KINDS_WITH_A_BASIS}
        return Census({name: set() for name in design.levels}, values)

    def absorb(self, later: "Census") -> None:
        """Add that of the following rows."""
        for name, levels in later.levels.items():
            self.levels[name] |= levels
        for name, values in later.values.items():
            self.values[name] += values
        for name, levels in later.weightless.items():
            self.weightless[name] |= levels
        self.typed |= later.typed
        self.undefined.update(later.undefined)
        self.rows += later.rows
        self.weight += later.weight
        self.has_fractional_weights |= later.has_fractional_weights


def needs_census(design: Design) -> bool:
    """Whether the design has anything to learn from the rows."""
    weights_need_it = design.weights.column is not None and design.weights.kind in (None, "relative")
    computed = any(not factor.is_plain or factor.kind in _KINDS_WITH_A_BASIS for factor in design.variables.variables)
    return bool(design.levels) or computed or weights_need_it


def census(work: tuple[Design, int], shard: Shard) -> Census:
    """The census of a shard, which stops at too many levels. `work` is the design and the number of all rows."""
    design, all_rows = work
    found = Census.of_no_rows(design)
    first = shard.first
    for batch in shard.batches(needed_columns(design)):
        _add_rows(found, Chunk(batch), design, np.arange(first, first + len(batch)), _LEARNING_ROWS / all_rows)
        if any(len(levels) > MAX_LEVELS for levels in found.levels.values()):
            break
        first += len(batch)
    return found


def _add_rows(found: Census, chunk: Chunk, design: Design, positions: Array, learning_rate: float) -> None:
    chunk = chunk.without(design.missing)
    weights = given_weights(chunk, design)
    complete = np.isfinite(weights) & (weights > 0)
    for name in (*design.cluster_columns, *design.absorbed_columns):
        complete &= chunk.is_present(name)
    values: dict[Factor, Any] = {}
    for factor in design.variables.variables:
        values[factor] = _values_or_labels(factor, chunk)
        present = _present(values[factor])
        if not (factor.is_plain or present.all()):
            found.undefined[factor.label] += int((_has_operands(factor, chunk) & ~present).sum())
        complete &= present

    kept = weights[complete]
    found.rows += len(kept)
    found.weight += kept.sum()
    found.has_fractional_weights |= bool((kept != np.floor(kept)).any())
    for factor in design.variables.factors:
        if factor.kind in _KINDS_WITH_A_BASIS and len(kept):
            x = values[factor][complete]
            drawn = x[is_drawn(0, positions[complete], learning_rate)]
            found.values[factor.label] += _Values(Largest(np.array([-x.min(), x.max()])), ArrayBuffer([drawn]))
        elif factor.kind == "levels":
            labels = values[factor]
            found.levels[factor.label] |= _levels_in(labels, complete)
            if labels.values is not None:
                found.typed.add(factor.label)
            if len(found.weightless[factor.label]) <= MAX_LEVELS:
                found.weightless[factor.label] |= _levels_in(labels, (weights == 0) & _present(labels))


def _levels_in(labels: Labels, chosen: Array) -> set[str]:
    used = np.flatnonzero(np.bincount(labels.places[chosen]))[: MAX_LEVELS + 1]
    return {normalize("NFC", labels.names[j]) for j in used}


def _values_or_labels(factor: Factor, chunk: Chunk) -> Array | Labels:
    return factor.labels(chunk) if factor.kind == "levels" else factor.values(chunk)


def _has_operands(factor: Factor, chunk: Chunk) -> Array:
    operands = [Factor("", (step,)) for step in factor.steps if step[0] != "call"]
    return np.all([np.isfinite(operand.values(chunk)) for operand in operands], axis=0)


def learned(
    design: Design, source: Source, parts: Iterable[Census], tell: Callable[[str], None]
) -> tuple[Design, dict[str, int]]:
    """The design with its levels, its bases and the kind of its weights; and the undefined rows of each function."""
    whole = Census.of_no_rows(design)
    for part in parts:
        whole.absorb(part)
        for name in whole.levels:
            _check_levels(name, whole, source)
    for name in whole.levels:
        if doubt := _doubt(name, whole, source):
            tell(f"column {name!r} is read as a category, though {doubt}")
    undefined = {label: count for label, count in whole.undefined.items() if count}
    if undefined:
        counts = ", ".join(f"{label!r} on {count} rows" for label, count in undefined.items())
        if not whole.rows:
            raise InputError(f"too few rows are left, because terms are undefined: {counts}; change those terms")
        tell(f"rows where a term is undefined are dropped: {counts}")
    if not whole.rows:
        raise too_few_complete(source, design)

    weights = _learned_weights(design.weights, whole, tell)
    factors = design.variables.factors
    ordered = {factor.label: _ordered(factor, whole, tell) for factor in factors if factor.kind == "levels"}
    typed = tuple(label for label in ordered if label in whole.typed)
    formula = design.formula and replace(
        design.formula, factors=tuple(_with_basis(factor, whole) for factor in factors)
    )
    design = replace(design, levels=ordered, typed_levels=typed, weights=weights, formula=formula)
    check_count(design.size)
    if repeated := [name for name, count in Counter(design.terms).items() if count > 1]:
        raise InputError(f"two coefficients would be named {listing(repeated)}; rename one of the columns")
    return design, undefined


def _learned_weights(weights: Weights, whole: Census, tell: Callable[[str], None]) -> Weights:
    if not np.isfinite(whole.weight):
        raise InputError(f"the weights in {weights.column!r} add up to more than float64 holds; scale them down")
    if weights.column is None or weights.kind in ("frequency", "precision"):
        return weights
    if weights.kind is None:
        if not whole.has_fractional_weights:
            return replace(weights, kind="frequency")
        other = (
            f"give {option('weight_kind', 'frequency')} if they count rows, "
            f"or {option('weight_kind', 'precision')} if they are inverse variances"
        )
        tell(f"the weights in {weights.column!r} are not all whole, so they are read as relative; {other}")
    return Weights(weights.column, "relative", float(whole.weight / whole.rows))


def _ordered(factor: Factor, whole: Census, tell: Callable[[str], None]) -> tuple[str, ...]:
    """The factor's levels, each in one spelling, with the reference first."""
    levels = sorted(set(merged(whole.levels[factor.label]).values()))
    meanings = set(map(meaning, levels))
    weightless = sorted(level for level in whole.weightless[factor.label] if meaning(level) not in meanings)
    if weightless:
        tell(f"levels of {factor.label!r} whose rows have no weight are left out: {listing(weightless)}")
    if factor.reference is None:
        return factor.ordered(levels)
    known = Known(levels, factor.label in whole.typed)
    (place,) = known.places(Labels([factor.reference], np.zeros(1, int)))
    if factor.reference in weightless:
        raise InputError(f"in the term {factor.label!r}, the reference level has no weight; name another")
    if place == UNSEEN:
        raise InputError(f"in the term {factor.label!r}: {unknown('level', factor.reference, levels)}")
    return replace(factor, reference=levels[place]).ordered(levels)


def _with_basis(factor: Factor, whole: Census) -> Factor:
    if factor.kind not in _KINDS_WITH_A_BASIS:
        return factor
    values = whole.values[factor.label]
    negated_low, high = values.ends.values
    # The two ends make up for a sample that is nearly empty.
    x = values.drawn.joined() if len(values.drawn) > 1 else np.array([-negated_low, high])
    if len(np.unique(x)) <= (factor.size if factor.kind == "poly" else 1):
        raise InputError(
            f"the term {factor.label!r} has too few distinct values to work on; lower its degree or drop it"
        )
    if factor.kind == "poly":
        factor = replace(factor, learned=learn_polynomial(x, factor.size, whole.rows))
    else:
        factor = replace(factor, learned=learn_spline(x, (-negated_low, high), factor.size, factor.degree))
    if not np.isfinite(factor.learned).all():
        raise InputError(f"the term {factor.label!r} overflows; rescale its column, and make placeholders null")
    return factor


def _doubt(name: str, whole: Census, source: Source) -> str | None:
    """Why a column of plain text, which nobody named as a category, may be none."""
    is_a_guess = name in source.schema.names and not is_among(name, source.named_as_categories)
    return doubt_about(name, whole.levels[name]) if is_a_guess and name not in whole.typed else None


def _check_levels(name: str, whole: Census, source: Source) -> None:
    levels = whole.levels[name]
    if len(levels) > MAX_LEVELS or len(levels) > max(10, source.rows / 2):
        count = f"over {MAX_LEVELS}" if len(levels) > MAX_LEVELS else str(len(levels))
        if doubt := _doubt(name, whole, source):
            raise InputError(f"column {name!r} has {count} distinct values, too many for a category, and {doubt}")
        raise InputError(
            f"column {name!r} has {count} distinct values and looks like an ID, not a category; "
            f"take it out of {option('features')}, group its values, or name it in {option('absorb')}"
        )


def warn_of_spellings(name: str, kind: str, values: Iterable[str], warn: Callable[[str], None]) -> None:
    """Warn of values that are probably one, typed differently.

    `kind` is what one of the column's distinct values is called.
    """
    spellings = defaultdict(list)
    for value in values:
        spellings[re.sub(r"[\s\u200b\ufeff]+", "", normalize("NFKC", value)).casefold().rstrip(".。")].append(value)
    if alike := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        shown = "; ".join(alike[:_MOST_SPELLINGS])
        if len(alike) > _MOST_SPELLINGS:
            shown += "; and more"
        warn(
            f"column {name!r} has {kind}s that differ only in case, spacing, a final full stop or Unicode form: "
            f"{shown}. They are fitted apart; if they are one {kind}, spell them alike"
        )


def warn_of_odd_levels(design: Design, warn: Callable[[str], None]) -> None:
    """Warn of levels that are spelt nearly alike, and of a category with only one."""
    for name, levels in design.levels.items():
        warn_of_spellings(name, "level", levels, warn)
        if len(levels) == 1 and not any(term.label == name and term.names for term, _ in design.parts):
            warn(f"column {name!r} is constant, with the one level {levels[0]!r}, so it gets no term")


def too_few_complete(source: Source, design: Design) -> InputError:
    """The error for data with too few complete rows. It names the variable that the first rows lack most."""
    chunk = Chunk(next(source.shards[0].batches(needed_columns(design)))).without(design.missing)
    present = {
        factor.label: _present(_values_or_labels(factor, chunk)).sum()
        for factor in [*design.variables.variables, *other_factors(design)]
    }
    column = min(present, key=present.__getitem__)
    weights = design.weights.column
    if present[column] == len(chunk) and weights:
        return InputError(f"too few rows are complete and have a positive weight in {weights!r}; give more")
    return InputError(f"too few rows are complete, and column {column!r} misses the most; fill it or leave it out")


def _present(values: Array | Labels) -> Array:
    return values.places != MISSING if isinstance(values, Labels) else np.isfinite(values)
