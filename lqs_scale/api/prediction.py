"""Applying one model, or a table of groups, to the user's data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lqs_scale.api.sources import Applicable, a_record_of, open_for, taus_of
from lqs_scale.api.warning import warn_of
from lqs_scale.core.control import Control
from lqs_scale.core.options import TextFormat
from lqs_scale.core.problem import Array
from lqs_scale.data.formats.frames import as_table
from lqs_scale.data.source import Source
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.quantiles import QuantileRecord
from lqs_scale.model.record import FitRecord, fit_to_apply
from lqs_scale.scoring.quantiles import QuantilesScorer, check_for_several_quantiles
from lqs_scale.scoring.scorer import Scorer
from lqs_scale.scoring.wanted import Wanted

if TYPE_CHECKING:
    import pandas as pd

    from lqs_scale.data.tables import Table


def scorer_for(model: Applicable, source: Source, wanted: Wanted, control: Control) -> Scorer:
    """The model, matched to the source's columns."""
    taus = taus_of(model)
    if isinstance(model, QuantileRecord):
        each: list[FitRecord | GroupTable] = [*model.fits]
    elif isinstance(model, GroupTable) and taus:
        each = [model.of_quantile(place) for place in range(len(taus))]
    else:
        return _scorer_of_one(model, source, wanted, control)
    check_for_several_quantiles(wanted)
    return QuantilesScorer.of_each(taus or [], [_scorer_of_one(one, source, wanted, control) for one in each])


def _scorer_of_one(model: FitRecord | GroupTable, source: Source, wanted: Wanted, control: Control) -> Scorer:
    if isinstance(model, FitRecord):
        return Scorer.of(model, source, wanted, control.tell)
    from lqs_scale.groups.scoring import GroupScorer  # It imports Arrow's compute functions, which is slow.

    return GroupScorer.of_groups(model, source, wanted, control)


def predictions(model: Applicable, data: Any, wanted: Wanted) -> "Array | Table":
    """An array of predictions, with a column for each of several quantiles; or with an interval an Arrow table."""
    control = Control()
    source = open_for(model, data, TextFormat(), control)
    scorer = scorer_for(model, source, wanted, control).without_target()
    columns = scorer.in_memory(source, control.warn)
    warn_of(control)
    if taus_of(model):
        return np.column_stack(list(columns.values()))
    return columns["prediction"] if wanted.interval is None else as_table(columns)


def augmented(model: Applicable, data: Any, use: str | None) -> "pd.DataFrame":
    """The columns of `score` as a pandas frame, with the robustness weights if the model has them."""
    from lqs_scale.report.frames import augmented_frame

    control = Control()
    record = a_record_of(model)
    source = open_for(model, data, TextFormat(), control)
    has_target = all(map(source.find, record.design.variables.response.columns))
    has_weights = has_target and record.tau is None and record.quoted is not None
    wanted = Wanted(fit_to_apply(record, use, prefers_mm=True), robustness_weights=has_weights)
    columns = scorer_for(model, source, wanted, control).in_memory(source, control.warn)
    warn_of(control)
    return augmented_frame(columns, data)
