"""Opening the user's data, with its columns typed for the work at hand."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from lqs_scale.core.control import Control
from lqs_scale.core.options import DataOptions, Options, Selection, TextFormat, as_number, placeholders
from lqs_scale.data.chunks import is_text
from lqs_scale.data.formats.opening import open_source
from lqs_scale.data.source import ColumnHints, Source
from lqs_scale.data.storage.cache import Cache
from lqs_scale.design.expansion import NamedColumns, named_columns
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.naming import is_number
from lqs_scale.model.quantiles import QuantileRecord, Record, first_fit
from lqs_scale.model.record import FitRecord
from lqs_scale.runtime.choice import cluster_address

Applicable = Record | GroupTable
_ALL_ROWS = Selection()


def open_to_fit(
    data: Any, options: DataOptions, control: Control, cache: Cache | None, by: Sequence[str] = ()
) -> Source:
    """The data for a fit with these options, and these keys of groups."""
    if options.formula is None:
        columns = NamedColumns([], [], [*(options.features or ()), *filter(None, [options.target])])
    else:
        columns = named_columns(options.formula)
    categories = [name for name in options.possible_absorbed if name not in (columns.named or ())]
    # A cluster's name is text even if it looks like a number: 1.10 and 1.1 are two clusters.
    categories += [name for name in options.possible_clusters if name not in (columns.named or ())]
    times = [] if options.serial_errors is None else [options.serial_errors]
    # A time that is also absorbed is still read as numbers or dates, since its order matters.
    categories = [*options.categorical, *columns.categories, *(name for name in categories if name not in times)]
    dates = None if columns.named is None else [*columns.named, *times]
    request = ColumnHints(categories, [options.target, options.weights, *columns.numbers], dates=dates, keys=by)
    request = replace(request, marks=_texts_among(placeholders(options.missing)))
    return _opened(data, options.text, control, request, options.selection, cache)


def _texts_among(codes: Iterable[tuple[str | None, float | str]]) -> list[tuple[str | None, str]]:
    """The placeholders that are no numbers, each with its column."""
    return [
        (name, code.strip())
        for name, code in codes
        if isinstance(code, str) and as_number(code) is None and code.strip()
    ]


def _opened(
    data: Any,
    text: TextFormat,
    control: Control,
    request: ColumnHints,
    selection: Selection,
    cache: Cache | None = None,
) -> Source:
    source = open_source(data, text, control.tell, request, selection, cache)
    if not any(map(is_text, source.schema.types)):
        return source
    from lqs_scale.data.text.marks import with_marked_numbers  # Its imports are slow.

    return with_marked_numbers(source, request)


def open_for(
    models: Applicable | list[Applicable],
    data: Any,
    text: TextFormat,
    control: Control,
    selection: Selection = _ALL_ROWS,
) -> Source:
    """The data with its columns typed as one or several models need them, and the others left as they are."""
    each = [_hints_of(model) for model in (models if isinstance(models, list) else [models])]
    kinds = ("categories", "numbers", "dates", "codes", "marks", "fitted_numbers")
    joined: dict[str, Any] = {kind: [name for hints in each for name in getattr(hints, kind)] for kind in kinds}
    return _opened(data, text, control, ColumnHints(passthrough_rest=True, **joined), selection)


def a_record_of(model: Applicable) -> FitRecord:
    """The model itself, or that of one group. All the groups' models read the same columns."""
    return model.first_model() if isinstance(model, GroupTable) else first_fit(model)


def taus_of(model: Applicable) -> list[float] | None:
    """The quantiles of a model that holds several."""
    if isinstance(model, GroupTable):
        return model.header.taus
    return model.taus if isinstance(model, QuantileRecord) else None


def _hints_of(model: Applicable) -> ColumnHints:
    record = a_record_of(model)
    variables = record.design.variables.variables
    plain_levels = [factor for factor in variables if factor.is_plain and factor.kind == "levels"]
    numbers = [name for factor in variables if factor not in plain_levels for name in factor.columns]
    categories = [name for name in (*record.features, *record.design.absorbed_columns) if name not in numbers]
    codes = [factor.columns[0] for factor in plain_levels if all(map(is_number, record.levels[factor.label]))]
    codes += model.numeric_keys if isinstance(model, GroupTable) else []
    hints = ColumnHints(categories, [*numbers, record.weights], dates=record.dates, codes=codes)
    marks = _texts_among((name, code) for name, codes in record.missing.items() for code in codes)
    return replace(hints, marks=marks, fitted_numbers=[name for name in numbers if name not in record.dates])


def ray_for(source: Source, setting: str | None, control: Control) -> str | None:
    """The option `ray`, unless it names a cluster whose nodes could not see this source."""
    if source.spool is None or cluster_address(setting, Control()) is None:
        return setting
    control.announce("the rows of a stream lie on this machine, so the cluster is not used; to use it, give files")
    return "off"


def suited_to(source: Source, options: Options, control: Control) -> Options:
    """The options, with a Ray that can read this source."""
    return replace(options, run=replace(options.run, ray=ray_for(source, options.run.ray, control)))
