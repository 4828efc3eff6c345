"""Which columns a model uses: chosen from a source for a fit, and matched by name for scoring."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, listing, option, shortened
from lqs_scale.core.lists import split_combined, split_entries, split_names
from lqs_scale.core.options import DataOptions, as_number, placeholders
from lqs_scale.data.chunks import is_date, is_integer, is_numeric, is_text, is_usable, special_kind
from lqs_scale.data.source import Source
from lqs_scale.design.expansion import expand, named_columns
from lqs_scale.design.surprises import surprises
from lqs_scale.design.syntax import parse_absorbed
from lqs_scale.model.absorbed import factor_name
from lqs_scale.model.formula import CALENDAR, Factor, Formula
from lqs_scale.model.terms import MAX_COEFFICIENTS, Design
from lqs_scale.model.weights import Weights

_MOST_NAMED = 12
"""Skipped columns that a message names. The result holds them all."""


class Columns(NamedTuple):
    """The columns that a fit uses, and those that it skips."""

    design: Design
    """The design, with the levels of its categorical features still to be found."""
    skipped: dict[str, str]
    """The reason why each skipped column was skipped."""
    kinds: dict[str, str]
    """The design's booleans, durations and narrow floats."""


def choose_columns(source: Source, options: DataOptions, control: Control, keys: Sequence[str] = ()) -> Columns:
    """The design that the options ask for. The `keys` of groups are never a default target or feature."""
    if source.rows == 0:
        raise InputError(f"too few rows: {source.name} has none; give data with rows in it")
    weights = _weights(source, options)
    clusters = _clusters(source, options)
    absorbed = _absorbed(source, options)
    taken = [weights.column, *keys, *(name for columns in (*clusters, *absorbed) for name in columns)]
    forced = [source.column(name) for name in options.categorical]
    skip_reasons = _skip_reasons(source) | dict.fromkeys(keys, "key")
    if options.formula is None:
        design = _from_feature_list(source, options, taken, forced, skip_reasons, control)
    else:
        # The dot of a formula takes in text and dates.
        kinds = source.kinds
        skip_reasons = {name: why for name, why in skip_reasons.items() if why != "text" and not is_date(kinds[name])}
        others = [name for name in kinds if name not in (*taken, *skip_reasons)]
        design = _from_formula(*expand(options.formula, source, others, forced), options)
    steps = [step for factor in design.variables.variables for step in factor.steps]
    dates = tuple(dict.fromkeys(str(name) for kind, name in steps if kind in ("days", *CALENDAR)))
    design = replace(
        design,
        weights=weights,
        clusters=tuple(map(factor_name, clusters)),
        combined_clusters=tuple(columns for columns in clusters if len(columns) > 1),
        dates=dates,
        is_serial=options.serial_errors is not None,
        clustering_factor=None if options.cluster_errors is False else 0,
    )
    if absorbed:
        design = replace(design, absorbed=absorbed, intercept=False)
        _check_absorbed(design)
    design = replace(design, missing=_missing(source, design, options, control.tell))

    check_count(len(design.variables.terms) + design.intercept)
    _check_usable(source, design, design.variables.variables, control.tell)
    _check_usable(source, design, other_factors(design), control.tell)
    for surprise in surprises(source, design):
        control.tell(surprise)
    control.note(f"target {design.target!r}; features {listing(design.features, 30) or 'none'}")
    unused = [name for name in source.schema.names if name not in (*needed_columns(design), *keys)]
    named_kinds = {name: special_kind(source.kinds[name]) for name in needed_columns(design)}
    special = {name: kind for name, kind in named_kinds.items() if kind}
    all_are_named = options.features is not None or (
        options.formula and named_columns(options.formula).named is not None
    )
    if all_are_named:
        if unused:
            control.note(f"columns not chosen: {listing(unused)}")
        return Columns(design, {}, special)
    skipped = {name: skip_reasons[name] for name in unused if name in skip_reasons}
    if told := [f"{name!r} ({reason})" for name, reason in skipped.items() if name not in source.index_columns]:
        hint = f"name a text or date column in {option('features')} to use it"
        control.tell(f"skipped columns: {shortened(told, _MOST_NAMED)}; {hint}")
    return Columns(design, skipped, special)


def _weights(source: Source, options: DataOptions) -> Weights:
    """The weights. Unless the user says, integers are frequencies, and the kind of any other is found in a pass."""
    if options.weights is None:
        return Weights()
    column = source.column(options.weights)
    if options.weight_kind == "relative":
        return Weights(column, "relative")
    if options.weight_kind == "precision":
        return Weights(column, "precision")
    are_frequencies = options.weight_kind == "frequency" or is_integer(source.kinds[column])
    return Weights(column, "frequency" if are_frequencies else None)


def _clusters(source: Source, options: DataOptions) -> tuple[tuple[str, ...], ...]:
    """The columns of each dimension to cluster by. Serial errors begin as clusters, of one period each."""
    if options.serial_errors is not None:
        return ((source.column(options.serial_errors),),)
    clusters = _distinct_factors(source, _factors_in(source, options.cluster_errors or ()))
    if len(clusters) > 2:
        names = listing(map(factor_name, clusters))
        raise InputError(f"{option('cluster_errors')} takes one or two columns, not {names}; name fewer")
    return clusters


def _absorbed(source: Source, options: DataOptions) -> tuple[tuple[str, ...], ...]:
    """The columns of each absorbed factor."""
    after_the_bar = [[node.value for node in names] for names in parse_absorbed(options.formula or "")]
    return _distinct_factors(source, [*_factors_in(source, options.absorb or ()), *after_the_bar])


def _factors_in(source: Source, entries: str | Sequence[str]) -> list[list[str]]:
    """The names in each factor of an option. A sign separates names, unless the source has a column so named."""
    if isinstance(entries, str):
        listed = split_names(entries)
        are_columns = all(map(source.find, listed)) and bool(listed)
        entries = [entries] if source.find(entries) else listed if are_columns else split_entries(entries) or [entries]
    return [[entry] if source.find(entry) else split_combined(entry) for entry in entries]


def _distinct_factors(source: Source, factors: list[list[str]]) -> tuple[tuple[str, ...], ...]:
    distinct: dict[frozenset[str], tuple[str, ...]] = {}
    for names in factors:
        columns = tuple(dict.fromkeys(map(source.column, names)))
        distinct.setdefault(frozenset(columns), columns)
    return tuple(distinct.values())


def _check_absorbed(design: Design) -> None:
    if design.target in design.absorbed_columns:
        raise InputError(f"the target {design.target!r} is also an absorbed factor; take it out of those")
    if not design.variables.terms:
        raise InputError("there is nothing to fit: the model has absorbed factors but no feature; name one")


def _missing(
    source: Source, design: Design, options: DataOptions, tell: Callable[[str], None]
) -> dict[str, tuple[float | str, ...]]:
    """The placeholders of each column that the model reads. One with no column is for the target and the features."""
    found: dict[str, list[float | str]] = {}
    for name, value in placeholders(options.missing):
        columns = [*design.variables.response.columns, *design.features] if name is None else [source.column(name)]
        for column in dict.fromkeys(columns):
            number = as_number(value) if is_numeric(source.kinds[column]) else None
            is_text_for_numbers = name is not None and number is None and is_numeric(source.kinds[column])
            if is_text_for_numbers and value not in source.missing_marks.get(column, ()):
                tell(f"column {column!r} holds numbers, and {value!r} was not found among them")
            if column in needed_columns(design):
                found.setdefault(column, []).append(value if number is None else number)
    for column in needed_columns(design):
        found.setdefault(column, []).extend(source.missing_marks.get(column, ()))
    return {column: tuple(dict.fromkeys(values)) for column, values in found.items() if values}


def _from_formula(formula: Formula, has_intercept: bool, options: DataOptions) -> Design:
    features = tuple(dict.fromkeys(name for factor in formula.variables[1:] for name in factor.columns))
    levels: dict[str, tuple[str, ...]] = {factor.label: () for factor in formula.factors if factor.kind == "levels"}
    return Design(formula.response.label, features, has_intercept and options.intercept, levels, formula=formula)


def _from_feature_list(
    source: Source,
    options: DataOptions,
    taken: list[str | None],
    forced: list[str],
    skip_reasons: dict[str, str],
    control: Control,
) -> Design:
    """The design of a target and a list of features. `forced` are the columns that were named as categories."""
    kinds = source.kinds
    if options.target is None:
        target = _default_target(source, taken, skip_reasons, control)
    else:
        target = source.column(options.target)
    if options.features is None:
        features = [
            name for name in kinds if name != target and (name in forced or name not in (*skip_reasons, *taken))
        ]
    else:
        features = list(dict.fromkeys([*(source.column(name) for name in options.features), *forced]))
    if target in features:
        raise InputError(f"the target {target!r} is also a feature; take it out of {option('features')}")
    levels: dict[str, tuple[str, ...]] = {
        name: () for name in features if name in forced or (is_text(kinds[name]) and name not in source.column_errors)
    }
    dates = tuple(name for name in (target, *features) if is_date(kinds[name]) and name not in levels)
    return Design(target, tuple(features), options.intercept, levels, dates=dates)


def other_factors(design: Design) -> list[Factor]:
    """The weights, the clusters and the absorbed columns."""
    weights = [] if design.weights.column is None else [Factor.of(design.weights.column)]
    return weights + [Factor.of(name, "levels") for name in (*design.cluster_columns, *design.absorbed_columns)]


def _skip_reasons(source: Source) -> dict[str, str]:
    """The columns that are no default feature, with the reason. One with a faulty cell among numbers is an error."""
    return (
        {
            name: "text" if is_text(kind) else str(kind)
            for name, kind in source.kinds.items()
            if not is_numeric(kind) and name not in source.column_errors
        }
        | dict.fromkeys(source.mixed_columns, "mixed types")
        | dict.fromkeys(source.empty_columns, "empty")
        | dict.fromkeys(source.index_columns, "row labels")
    )


def _default_target(source: Source, taken: list[str | None], skip_reasons: dict[str, str], control: Control) -> str:
    named = source.find("y")
    if named and named not in skip_reasons:
        return named
    names = source.schema.names
    stored = [name for name in names if name not in (*taken, *source.index_columns, *source.partition_columns)] or names
    target = next((name for name in stored[::-1] if name not in skip_reasons), stored[-1])
    if target != (named or stored[-1]):
        control.tell(
            f"the target is taken to be {target!r}, the last column of numbers; choose with {option('target')}"
        )
    return target


def needed_columns(design: Design, target: bool = True) -> list[str]:
    """The columns to read for this design. Without the `target`, only those that a prediction needs."""
    extra = [*design.variables.response.columns, design.weights.column, *design.cluster_columns] if target else []
    names = [*design.features, *design.absorbed_columns, *extra]
    return list(dict.fromkeys(name for name in names if name is not None))


def match_columns(source: Source, design: Design, tell: Callable[[str], None]) -> tuple[Design, bool]:
    """A model's design under the source's spelling of each name, and whether the target is there."""
    found = {name: source.find(name) for name in needed_columns(design, target=False)}
    if missing := [name for name, spelt in found.items() if spelt is None]:
        raise InputError(
            f"{source.name} lacks the model's feature {listing(missing)}; it has {listing(source.schema.names, 12)}"
            "; add or rename the columns"
        )
    targets = {name: source.find(name) for name in design.variables.response.columns if name not in found}
    has_target = all(spelt is not None and spelt not in found.values() for spelt in targets.values())
    names = {name: str(spelt) for name, spelt in (found | (targets if has_target else {})).items()}
    formula = design.variables.mapped(lambda factor: factor.renamed(names))
    # Only precisions matter after the fit: they say how far off each row may lie.
    precisions = source.find(design.weights.column or "") if design.weights.are_precisions else None
    matched = replace(
        design,
        features=tuple(names[name] for name in design.features),
        absorbed=tuple(tuple(names[name] for name in columns) for columns in design.absorbed),
        weights=Weights(precisions, "precision") if design.weights.are_precisions else Weights(),
        formula=formula,
        missing={source.find(name) or name: values for name, values in design.missing.items()},
    )
    _check_usable(source, matched, other_factors(matched), tell)
    _check_usable(source, matched, formula.variables[1:], tell)
    if has_target:
        _check_usable(replace(source, gaps={}), matched, [formula.response], tell)
    return matched, has_target


def _check_usable(source: Source, design: Design, factors: Iterable[Factor], tell: Callable[[str], None]) -> None:
    kinds = source.kinds
    uses = dict[tuple[str, str], Factor]()
    for factor in factors:
        as_levels = factor.kind == "levels" and factor.is_plain
        for use, operand in factor.steps:
            if use not in ("number", "call"):
                uses[str(operand), "levels" if as_levels else use] = factor
    for name in dict.fromkeys(name for name, _ in uses if name in source.column_notes):
        tell(source.column_notes[name])
    for (name, use), factor in uses.items():
        kind = kinds[name]
        if name in source.gaps:
            raise InputError(f"{source.gaps[name]!r} lacks the column {name!r}; leave out that file or that column")
        if name in source.column_errors and use != "levels":
            raise InputError(source.column_errors[name])
        if use not in ("levels", "column"):
            if not (is_date(kind) or is_text(kind) or str(kind) == "null"):
                raise InputError(f"column {name!r} holds {kind}, but the model has dates there; convert it to dates")
        elif not is_usable(kind, use == "levels"):
            is_target = factor is design.variables.response and factor.is_plain
            remedy = f"choose another with {option('target')}" if is_target else "convert it or leave it out"
            raise InputError(f"column {name!r} holds {kind}, not numbers; {remedy}")


def check_count(p: int) -> None:
    """Refuse a model with no coefficient, or with too many."""
    if p == 0:
        raise InputError(f"there is nothing to fit: no feature and no intercept; name some with {option('features')}")
    if p > MAX_COEFFICIENTS:
        raise InputError(f"{p} coefficients are over the limit of {MAX_COEFFICIENTS}; name fewer {option('features')}")
