"""Which columns a model uses: chosen from a source for a fit, and matched by name for scoring."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import Options
from lqs_scale.data.cells import is_numeric, is_text, is_usable
from lqs_scale.data.source import Source
from lqs_scale.model.terms import MAX_COEFFICIENTS, Design

_MOST_NAMED = 12
"""Skipped columns that a message names. The result holds them all."""


def choose_columns(source: Source, options: Options, control: Control) -> tuple[Design, dict[str, str]]:
    """The design, with the levels of its categorical features still to be found; and why columns were passed over."""
    if source.rows == 0:
        raise InputError(f"too few rows: {source.name} has none; give data with rows in it")
    kinds, passed_over = source.kinds, _passed_over(source)
    weights = None if options.weights is None else source.column(options.weights)
    cluster = None if options.cluster_errors is None else source.column(options.cluster_errors)
    forced = [source.column(name) for name in options.categorical]
    target = (
        _default_target(source, [weights, cluster], passed_over, control)
        if options.target is None
        else source.column(options.target)
    )
    if options.features is None:
        features = [
            name
            for name in kinds
            if name not in (target, weights) and (name in forced or name not in (*passed_over, cluster))
        ]
    else:
        features = list(dict.fromkeys([*(source.column(name) for name in options.features), *forced]))
    if target in features:
        raise InputError(f"the target {target!r} is also a feature; take it out of {option('features')}")
    levels: dict[str, tuple[str, ...]] = {
        name: () for name in features if name in forced or (is_text(kinds[name]) and name not in source.faults)
    }
    check_count(len(features) + options.intercept)
    design = Design(target, tuple(features), options.intercept, levels, weights, cluster=cluster)
    _check_usable(source, design, needed_columns(design), control.tell)
    control.note(f"target {target!r}; features {listing(features, 30) or 'none'}")
    unused = [name for name in kinds if name not in needed_columns(design)]
    if options.features is not None:
        if unused:
            control.note(f"columns not chosen: {listing(unused)}")
        return design, {}
    skipped = {name: passed_over[name] for name in unused}
    if told := [f"{name!r} ({reason})" for name, reason in skipped.items() if name not in source.index_columns]:
        more = f" and {len(told) - _MOST_NAMED} more" * (len(told) > _MOST_NAMED)
        hint = f"name a text column in {option('features')} to use it as a category"
        control.tell(f"skipped columns: {', '.join(told[:_MOST_NAMED])}{more}; {hint}")
    return design, skipped


def _passed_over(source: Source) -> dict[str, str]:
    """The columns that are no default feature, with the reason. One with a faulty cell among numbers is an error."""
    return (
        {
            name: "text" if is_text(kind) else str(kind)
            for name, kind in source.kinds.items()
            if not is_numeric(kind) and name not in source.faults
        }
        | dict.fromkeys(source.mixed_columns, "mixed types")
        | dict.fromkeys(source.empty_columns, "empty")
        | dict.fromkeys(source.index_columns, "row labels")
    )


def _default_target(source: Source, taken: list[str | None], passed_over: dict[str, str], control: Control) -> str:
    if (named := source.find("y")) and named not in passed_over:
        return named
    names = source.schema.names
    stored = [name for name in names if name not in (*taken, *source.index_columns, *source.partition_columns)] or names
    target = next((name for name in stored[::-1] if name not in passed_over), stored[-1])
    if target != (named or stored[-1]):
        control.tell(
            f"the target is taken to be {target!r}, the last column of numbers; choose with {option('target')}"
        )
    return target


def needed_columns(design: Design, target: bool = True) -> list[str]:
    extra = [design.target, design.weights, design.cluster] if target else []
    return list(dict.fromkeys(name for name in [*design.features, *extra] if name is not None))


def match_columns(source: Source, design: Design, tell: Callable[[str], None]) -> tuple[Design, bool]:
    """A model's design under the source's spelling of each name, and whether the target is there."""
    names = {name: source.find(name) for name in design.features}
    if missing := [name for name, found in names.items() if found is None]:
        raise InputError(
            f"{source.name} lacks the model's feature {listing(missing)}; it has {listing(source.schema.names, 12)}"
            "; add or rename the columns"
        )
    target = source.find(design.target)
    if target in names.values():
        target = None
    levels = {str(names[name]): values for name, values in design.levels.items()}
    matched = Design(target or design.target, tuple(map(str, names.values())), design.intercept, levels)
    _check_usable(source, matched, matched.features, tell)
    if target is not None:
        _check_usable(replace(source, gaps={}), matched, [target], tell)
    return matched, target is not None


def _check_usable(source: Source, design: Design, names: Iterable[str], tell: Callable[[str], None]) -> None:
    kinds = source.kinds
    for name in names:
        kind = kinds[name]
        if name in source.gaps:
            raise InputError(f"{source.gaps[name]!r} lacks the column {name!r}; leave out that file or that column")
        as_levels = name in design.levels or (name == design.cluster and name not in design.features)
        if name in source.faults and not as_levels:
            raise InputError(source.faults[name])
        if name in source.remarks:
            tell(source.remarks[name])
        if not is_usable(kind, as_levels):
            remedy = (
                f"choose another with {option('target')}" if name == design.target else "convert it or leave it out"
            )
            raise InputError(f"column {name!r} holds {kind}, not numbers; {remedy}")


def check_count(p: int) -> None:
    if p == 0:
        raise InputError(f"there is nothing to fit: no feature and no intercept; name some with {option('features')}")
    if p > MAX_COEFFICIENTS:
        raise InputError(f"{p} coefficients are over the limit of {MAX_COEFFICIENTS}; name fewer {option('features')}")
