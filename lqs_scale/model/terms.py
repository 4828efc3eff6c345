"""How a table's columns become the model's. Terms are plain data, shared by fit, score, report and the model file."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, product
from typing import Any, Protocol, TypeVar

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.model.absorbed import Effects, factor_name
from lqs_scale.model.bases import polynomial, spline
from lqs_scale.model.formula import ChunkLike, Factor, Formula
from lqs_scale.model.naming import MISSING, Known, is_number
from lqs_scale.model.weights import Weights

T = TypeVar("T")
INTERCEPT = "(intercept)"
MAX_COEFFICIENTS = 1000
_MOST_FEATURES_SHOWN = 8
MAX_LEVELS = 500
"""The work grows with the cube of the coefficients, and a column with more levels is nearly always an ID."""
Codes = dict[str, Array]
"""For each categorical factor, each row's place among its levels, or MISSING, or UNSEEN."""


class Term(Protocol):
    """What makes some of a model's columns from a table's."""

    @property
    def label(self) -> str:
        """The term as a formula spells it."""

    @property
    def names(self) -> list[str]:
        """One for each model column that it makes."""

    @property
    def is_categorical(self) -> bool:
        """Whether it holds a factor that has levels."""

    def fill(self, chunk: ChunkLike, out: Array) -> Codes:
        """Write its model columns into the rows of `out`."""


@dataclass(frozen=True)
class Numeric:
    """A number as it is, or spread over a polynomial or a spline."""

    factor: Factor
    is_categorical = False

    @property
    def label(self) -> str:
        """The factor's label."""
        return self.factor.label

    @property
    def names(self) -> list[str]:
        """The label, numbered if there are several columns."""
        if self.factor.kind == "number":
            return [self.label]
        return [f"{self.label}[{k + 1}]" for k in range(self.factor.size)]

    def fill(self, chunk: ChunkLike, out: Array) -> Codes:
        """Write the values, their powers, or their basis."""
        factor = self.factor
        x = self.factor.values(chunk)
        with np.errstate(all="ignore"):
            if factor.kind == "poly":
                polynomial(x, factor.learned, out)
            elif factor.kind == "bs":
                spline(x, factor.learned, factor.degree, out)
            else:
                out[0] = x
                for k in range(1, len(out)):
                    out[k] = out[k - 1] * x
        return {}


@dataclass(frozen=True)
class Categorical:
    """A factor with levels, as 0/1 columns."""

    factor: Factor
    levels: tuple[str, ...]
    first: int
    """The levels from here on get a 0/1 column: 1 leaves out the reference level."""
    is_typed: bool = False
    """Whether the levels came from typed values, and not from text."""
    is_categorical = True

    @property
    def label(self) -> str:
        """The factor's label."""
        return self.factor.label

    @property
    def names(self) -> list[str]:
        """The label with each coded level."""
        return [f"{self.label}[{level}]" for level in self.levels[self.first :]]

    def fill(self, chunk: ChunkLike, out: Array) -> Codes:
        """Write a 0/1 column for each coded level."""
        codes = self.codes(chunk)
        out[:] = codes == np.arange(self.first, len(self.levels))[:, None]
        return {self.label: codes}

    @property
    def has_named_reference(self) -> bool:
        """Whether the formula names the first level as the reference."""
        return self.factor.reference is not None

    @cached_property
    def _known(self) -> Known:
        return Known(self.levels, self.is_typed)

    def codes(self, chunk: ChunkLike) -> Array:
        """Each row's place among the levels, or MISSING, or UNSEEN."""
        labels = self.factor.labels(chunk)
        # MISSING is −1, and so picks the last entry.
        return np.array([*self._known.places(labels), MISSING])[labels.places]


@dataclass(frozen=True)
class Interaction:
    """Every product of one column from each part, the first part's varying fastest."""

    parts: tuple[Term, ...]

    @property
    def label(self) -> str:
        """The parts' labels, with colons between them."""
        return ":".join(part.label for part in self.parts)

    @property
    def names(self) -> list[str]:
        """The name of each product."""
        return [":".join(names[::-1]) for names in product(*(part.names for part in self.parts[::-1]))]

    @property
    def is_categorical(self) -> bool:
        """Whether any part has levels."""
        return any(part.is_categorical for part in self.parts)

    def fill(self, chunk: ChunkLike, out: Array) -> Codes:
        """Write the products of the parts' columns."""
        codes = Codes()
        products = np.ones((1, len(chunk)))
        for part in self.parts:
            columns = np.empty((len(part.names), len(chunk)))
            codes |= part.fill(chunk, columns)
            with np.errstate(all="ignore"):
                products = (columns[:, None] * products).reshape(-1, len(chunk))
        out[:] = products
        return codes


@dataclass(frozen=True)
class Grid:
    """A term's columns, by the column of each part that they multiply."""

    term: Term
    parts: tuple[Term, ...]

    @cached_property
    def cells(self) -> dict[str, tuple[int, ...]]:
        """For each of the term's columns, its place among the columns of each part."""
        places = product(*(range(len(part.names)) for part in self.parts[::-1]))
        return {name: cell[::-1] for name, cell in zip(self.term.names, places, strict=True)}

    @cached_property
    def factors(self) -> dict[int, Categorical]:
        """The parts that have levels, by their place."""
        return {k: part for k, part in enumerate(self.parts) if isinstance(part, Categorical)}

    @property
    def has_named_reference(self) -> bool:
        """Whether the formula names the reference of any part."""
        return any(part.has_named_reference for part in self.factors.values())

    @property
    def has_reference_period(self) -> bool:
        """Whether a named reference is a number or a date, as in an event study."""
        named = (part for part in self.factors.values() if part.has_named_reference)
        return any(part.is_typed or is_number(part.levels[0]) for part in named)

    @property
    def is_plain_effects(self) -> bool:
        """Whether it is dummies alone, as an absorbed factor would be, and names no reference."""
        return len(self.factors) == len(self.parts) and not self.has_named_reference

    def at_reference(self, k: int) -> list[str]:
        """The columns at the reference level of the k-th part. There are none if its coding leaves that level out."""
        return [] if self.factors[k].first else [name for name, cell in self.cells.items() if not cell[k]]


@dataclass(frozen=True)
class Design:
    """A model's terms, and the columns that give its weights and clusters."""

    target: str
    features: tuple[str, ...]
    intercept: bool
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The levels of each categorical feature, the reference level first."""
    weights: Weights = field(default_factory=Weights)
    clusters: tuple[str, ...] = ()
    """The one or two columns within whose values errors may be correlated."""
    aliased: tuple[str, ...] = ()
    """Terms that are left out of β as linearly dependent."""
    dates: tuple[str, ...] = ()
    """The columns that hold dates, moments or durations."""
    formula: Formula | None = None
    """If there is one, `target` is its response as typed, and `features` are the columns that its other side reads."""
    missing: dict[str, tuple[float | str, ...]] = field(default_factory=dict)
    """For some columns, the placeholders that stand for a missing value."""
    typed_levels: tuple[str, ...] = ()
    """The categorical features whose levels came from numbers, dates or booleans."""
    absorbed: tuple[tuple[str, ...], ...] = ()
    """The columns of each absorbed factor. The effects take the place of an intercept."""
    effects: tuple[Effects, ...] = ()
    """The effects of each absorbed factor, once a fitted model is applied to rows."""
    is_serial: bool = False
    """Whether the one column in `clusters` is a time, along which errors may be correlated too."""
    clustering_factor: int | None = 0
    """The place of the absorbed factor that gives the clusters if none are named. With None the rows stand alone."""
    combined_clusters: tuple[tuple[str, ...], ...] = ()
    """The columns of those of `clusters` that are combinations, such as state:year."""

    @property
    def cluster_factors(self) -> list[tuple[str, ...]]:
        """The columns of each of `clusters`."""
        combined = {factor_name(columns): columns for columns in self.combined_clusters}
        return [combined.get(name, (name,)) for name in self.clusters]

    @property
    def cluster_columns(self) -> list[str]:
        """The columns of all of `clusters`."""
        return list(dict.fromkeys(name for columns in self.cluster_factors for name in columns))

    @property
    def absorbed_columns(self) -> list[str]:
        """The columns of all absorbed factors."""
        return list(dict.fromkeys(name for columns in self.absorbed for name in columns))

    @cached_property
    def variables(self) -> Formula:
        """The formula, or else the one that lists the features."""
        if self.formula is not None:
            return self.formula
        factors = [
            Factor.of(name, "levels" if name in self.levels else "number", name in self.dates) for name in self.features
        ]
        return Formula(
            "",
            Factor.of(self.target, is_date=self.target in self.dates),
            tuple(factors),
            tuple((name,) for name in self.features),
        )

    @property
    def text(self) -> str:
        """The formula for people to read, with a long list of features cut short."""
        if self.formula is None:
            shown = list(self.features[:_MOST_FEATURES_SHOWN])
            if len(self.features) > _MOST_FEATURES_SHOWN:
                shown.append("...")
            text = formula_text(self.target, shown, self.intercept or bool(self.absorbed))
        else:
            text = " ".join(self.formula.text.split())
        return f"{text} | {' + '.join(map(factor_name, self.absorbed))}" if self.absorbed else text

    @cached_property
    def coded_terms(self) -> list[list[Term]]:
        """Each term's parts, under R's rules.

        A categorical factor leaves out its reference level where the term without that factor is part of an earlier
        one, or is the intercept. With no intercept, the first categorical factor keeps all its levels.
        """
        factors = {factor.label: factor for factor in self.variables.factors}
        earlier = [set[str]()]
        coded = []
        stands_for_intercept = not (self.intercept or self.absorbed)
        for labels in self.variables.terms:
            parts: list[Term] = []
            for label in labels:
                if factors[label].kind != "levels":
                    parts.append(Numeric(factors[label]))
                    continue
                contrasts = not stands_for_intercept and any({*labels} - {label} <= other for other in earlier)
                parts.append(
                    Categorical(factors[label], self.levels[label], int(contrasts), label in self.typed_levels)
                )
                stands_for_intercept = False
            earlier.append({*labels})
            coded.append(parts)
        return coded

    @cached_property
    def parts(self) -> list[tuple[Term, slice]]:
        """Each term, and its place in the whole design."""
        terms = [parts[0] if len(parts) == 1 else Interaction(tuple(parts)) for parts in self.coded_terms]
        ends = list(accumulate((len(term.names) for term in terms), initial=int(self.intercept)))
        return list(zip(terms, map(slice, ends, ends[1:]), strict=True))

    @property
    def grids(self) -> list[Grid]:
        """Each term with its parts."""
        return [Grid(term, tuple(parts)) for (term, _), parts in zip(self.parts, self.coded_terms, strict=True)]

    @property
    def precedence(self) -> list[int]:
        """The places in β, in such an order that the last of some dependent columns is the one to be aliased.

        It is β's own order unless the formula names a reference. In a term that does, the columns at a reference level
        go last, and those at a named one last of all. Plain dummies go before a term with a reference period, as they
        would if they were absorbed.
        """
        named = Counter[str]()
        unnamed = Counter[str]()
        is_deferred: dict[str, bool] = {}
        follows_periods = False
        for grid in self.grids:
            follows_periods |= grid.has_reference_period
            is_deferred |= dict.fromkeys(grid.term.names, follows_periods and not grid.is_plain_effects)
            if grid.has_named_reference:
                for k, part in grid.factors.items():
                    (named if part.has_named_reference else unnamed).update(grid.at_reference(k))
        ranks = [(named[name], unnamed[name], is_deferred.get(name, False)) for name in self.terms]
        return sorted(range(self.p), key=ranks.__getitem__)

    @property
    def size(self) -> int:
        """The number of all terms, without making their names, of which an interaction may have billions."""
        return self.intercept + sum(math.prod(len(part.names) for part in parts) for parts in self.coded_terms)

    @cached_property
    def whole(self) -> "Design":
        """This design with no term left out as aliased."""
        return replace(self, aliased=()) if self.aliased else self

    @cached_property
    def kept(self) -> list[int]:
        """Where the terms that are not aliased sit among all."""
        return [j for j, name in enumerate(self.whole.terms) if name not in self.aliased]

    def places(self, term: Term) -> dict[str, int]:
        """Where a term's columns sit in β, the aliased ones aside."""
        place = {name: j for j, name in enumerate(self.terms)}
        return {name: place[name] for name in term.names if name in place}

    def categorical(self, factor: Factor) -> Categorical:
        """A factor that has levels, with no column for any. It serves to find each row's level."""
        levels = self.levels[factor.label]
        return Categorical(factor, levels, len(levels), factor.label in self.typed_levels)

    def columns_holding(self, labels: Collection[str]) -> list[str]:
        """The coefficients, the aliased ones aside, of every term that holds any of these factors."""
        pairs = zip(self.variables.terms, self.parts, strict=True)
        holding = (term for factors, (term, _) in pairs if any(label in labels for label in factors))
        return [name for term in holding for name in self.places(term)]

    def coefficients_named(self, name: str, known: Collection[str]) -> list[str] | None:
        """The coefficients of every term that holds this column or factor; else of this term; else this `known` one."""
        factors = self.variables.factors
        if labels := [factor.label for factor in factors if name == factor.label or name in factor.columns]:
            return self.columns_holding(labels)
        for term, _ in self.parts:
            if term.label.replace(" ", "") == name.replace(" ", ""):
                return term.names
        return [name] if name in known else None

    @cached_property
    def slopes(self) -> list[str]:
        """Names of the coefficients other than the intercept."""
        return [name for term, _ in self.parts for name in term.names if name not in self.aliased]

    @cached_property
    def terms(self) -> list[str]:
        """Names of all coefficients, in the order of β."""
        return [INTERCEPT, *self.slopes] if self.intercept else self.slopes

    @property
    def table_names(self) -> list[str]:
        """All terms, the aliased ones too, as tables name them."""
        return table_names(self.whole.slopes, self.intercept)

    @property
    def has_ones(self) -> bool:
        """Whether the first column of a block is all ones. Precision weights scale the intercept's too."""
        return self.intercept and not self.weights.are_precisions

    @cached_property
    def p(self) -> int:
        """The number of coefficients, the aliased ones aside."""
        return len(self.terms)

    def spread(self, values: Sequence[T], filler: T) -> list[T]:
        """One value for each kept term, as one for each term of the whole design."""
        spread = [filler] * self.whole.p
        for place, value in zip(self.kept, values, strict=True):
            spread[place] = value
        return spread

    def spread_known(self, values: Sequence[T], known: Array) -> list[T | None]:
        """One value for each term of the whole design, with None where the term is aliased or not `known`."""
        shown = [value if is_known else None for value, is_known in zip(values, known.tolist(), strict=True)]
        return self.spread(shown, None)

    def named(self, beta: Array) -> dict[str, Any]:
        """The fields `intercept` and `coefficients` of a result. An aliased term gets 0."""
        values = self.spread(beta.tolist(), 0.0)
        slopes = dict(zip(self.whole.slopes, values[int(self.intercept) :], strict=True))
        return {"intercept": values[0] if self.intercept else None, "coefficients": slopes}


def table_names(slopes: Collection[str], intercept: bool) -> list[str]:
    """`intercept` first, and a column of that name in backticks."""
    if not intercept:
        return list(slopes)
    return ["intercept", *(f"`{name}`" if name == "intercept" else name for name in slopes)]


def formula_text(response: str, terms: Sequence[str], intercept: bool) -> str:
    """A formula as R writes it."""
    text = f"{response} ~ {' + '.join(terms) or '1'}"
    return text if intercept else f"{text} - 1"
