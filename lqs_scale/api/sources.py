"""Opening the user's data, with its columns typed for the work at hand."""

from collections.abc import Sequence
from typing import Any

from lqs_scale.core.control import Control
from lqs_scale.core.options import DataOptions, TextFormat
from lqs_scale.data.formats.opening import open_source
from lqs_scale.data.source import ColumnHints, Source
from lqs_scale.design.expansion import NamedColumns, named_columns
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.naming import is_number
from lqs_scale.model.record import FitRecord


def open_to_fit(data: Any, options: DataOptions, control: Control, by: Sequence[str] = ()) -> Source:
    """The data for a fit with these options, and these keys of groups."""
    if options.formula is None:
        columns = NamedColumns([], [], [*(options.features or ()), *filter(None, [options.target])])
    else:
        columns = named_columns(options.formula)
    categories = [*options.categorical, *columns.categories]
    categories += [name for name in options.possible_absorbed if name not in (columns.named or ())]
    # A cluster's name is text even if it looks like a number: 1.10 and 1.1 are two clusters.
    categories += [name for name in options.possible_clusters if name not in (columns.named or ())]
    request = ColumnHints(categories, [options.target, options.weights, *columns.numbers], dates=columns.named, keys=by)
    return open_source(data, options.text, control.tell, request)


def open_for(model: FitRecord | GroupTable, data: Any, text: TextFormat, control: Control) -> Source:
    """The data with its columns typed as the model needs them, and the others left as they are."""
    record = model if isinstance(model, FitRecord) else model.first_model()
    variables = record.design.variables.variables
    plain_levels = [factor for factor in variables if factor.is_plain and factor.kind == "levels"]
    numbers = [name for factor in variables if factor not in plain_levels for name in factor.columns]
    categories = [name for name in (*record.features, *record.design.absorbed_columns) if name not in numbers]
    codes = [factor.columns[0] for factor in plain_levels if all(map(is_number, record.levels[factor.label]))]
    codes += [] if isinstance(model, FitRecord) else model.numeric_keys
    request = ColumnHints(
        categories, [*numbers, record.weights], passthrough_rest=True, dates=record.dates, codes=codes
    )
    return open_source(data, text, control.tell, request)
