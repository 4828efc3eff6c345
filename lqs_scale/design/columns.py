"""Which columns a model uses: chosen from a source for a fit, and matched by name for scoring."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import Options
from lqs_scale.data.cells import is_numeric, is_text, is_usable
from lqs_scale.data.source import Source
from lqs_scale.model.terms import MAX_COEFFICIENTS, MAX_LEVELS, Design


def choose_columns(source: Source, options: Options, note: Callable[[str], None]) -> Design:
    """The design, with the levels of its categorical features still to be found."""
    if source.rows == 0:
        raise InputError(f"too few rows: {source.name} has none; give data with rows in it")
    kinds = source.kinds
    weights = None if options.weights is None else source.column(options.weights)
    forced = [source.column(name) for name in options.categorical]
    plain = [name for name in kinds if name not in source.index_columns and name != weights]
    stored = [name for name in plain if name not in source.partition_columns] or list(kinds)
    target = source.column(options.target) if options.target is not None else source.find("y") or stored[-1]
    if options.features is None:
        features = [
            name
            for name in plain
            if name != target and (is_numeric(kinds[name]) or name in forced or name in source.faults)
        ]
    else:
        features = list(dict.fromkeys([*(source.column(name) for name in options.features), *forced]))
    if target in features:
        raise InputError(f"the target {target!r} is also a feature; take it out of {option('features')}")
    levels: dict[str, tuple[str, ...]] = {
        name: () for name in features if name in forced or (is_text(kinds[name]) and name not in source.faults)
    }
    _check_count(len(features) + options.intercept)
    design = Design(target, tuple(features), options.intercept, levels, weights)
    _check_usable(source, design, needed_columns(design))
    note(f"target {target!r}; features {listing(features, 30) or 'none'}")
    if skipped := [name for name in kinds if name not in (target, weights, *features)]:
        reasons = dict.fromkeys(source.index_columns, "row labels")
        unchosen = options.features is not None
        described = [f"{name!r} ({'not chosen' if unchosen else reasons.get(name, kinds[name])})" for name in skipped]
        hint = "" if unchosen else f"; name a text column in {option('features')} to use it as a category"
        note(f"skipped columns: {', '.join(described)}{hint}")
    return design


def needed_columns(design: Design, target: bool = True) -> list[str]:
    extra = [design.target, design.weights] if target else []
    return list(dict.fromkeys(name for name in [*design.features, *extra] if name is not None))


def check_levels(found: dict[str, set[str]], rows: int) -> None:
    for name, levels in found.items():
        if len(levels) > MAX_LEVELS or len(levels) > max(10, rows / 2):
            count = f"over {MAX_LEVELS}" if len(levels) > MAX_LEVELS else str(len(levels))
            raise InputError(
                f"column {name!r} has {count} distinct values and looks like an ID, not a category; "
                f"take it out of {option('features')} or group its values"
            )


def with_levels(design: Design, found: dict[str, set[str]]) -> Design:
    design = replace(design, levels={name: tuple(sorted(levels)) for name, levels in found.items()})
    _check_count(design.p)
    if repeated := [name for name, count in Counter(design.terms).items() if count > 1]:
        raise InputError(f"two coefficients would be named {listing(repeated)}; rename one of the columns")
    return design


def match_columns(source: Source, design: Design) -> tuple[Design, bool]:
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
    _check_usable(source, matched, matched.features)
    if target is not None:
        _check_usable(replace(source, gaps={}), matched, [target])
    return matched, target is not None


def _check_usable(source: Source, design: Design, names: Iterable[str]) -> None:
    kinds = source.kinds
    for name in names:
        kind = kinds[name]
        if name in source.gaps:
            raise InputError(f"{source.gaps[name]!r} lacks the column {name!r}; leave out that file or that column")
        if name in source.faults and name not in design.levels:
            raise InputError(source.faults[name])
        if not is_usable(kind, name in design.levels):
            remedy = (
                f"choose another with {option('target')}" if name == design.target else "convert it or leave it out"
            )
            raise InputError(f"column {name!r} holds {kind}, not numbers; {remedy}")


def _check_count(p: int) -> None:
    if p == 0:
        raise InputError(f"there is nothing to fit: no feature and no intercept; name some with {option('features')}")
    if p > MAX_COEFFICIENTS:
        raise InputError(f"{p} coefficients are over the limit of {MAX_COEFFICIENTS}; name fewer {option('features')}")
