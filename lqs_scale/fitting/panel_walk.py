"""The walk of a fit with absorbed factors: Source → Panel → estimate → record."""

from lqs_scale.core.control import Control
from lqs_scale.core.errors import option
from lqs_scale.core.options import Options
from lqs_scale.data.source import Source
from lqs_scale.design.census import too_few_complete
from lqs_scale.design.columns import Columns
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.fitting.reading import reader_for
from lqs_scale.fitting.recording import of_the_design
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Design
from lqs_scale.panels.fitting import PanelEstimate, estimate_panel
from lqs_scale.panels.reading import read_panel
from lqs_scale.passes.reading import learned_design, what_dropped_rows_have
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.runtime.objects import ObjectLost

_MOST_SHUFFLES = 3
"""A node that goes takes its parts with it, and the rows must then be shuffled again."""


def panel_walk(
    source: Source, columns: Columns, estimator: Estimator, options: Options, control: Control, available: Runtimes
) -> FitRecord:
    """Learn the design, fit the panel, and record it."""
    if options.run.checkpoint is not None:
        control.warn(f"a panel's fit saves no progress, so {option('checkpoint')} has no effect")
    reader = reader_for(source, len(columns.design.features), False, None, control, available)
    design, undefined = learned_design(reader, columns.design, control)
    for shuffles in range(1, _MOST_SHUFFLES + 1):
        try:
            estimate, dropped = _fitted(source, design, estimator, options, control, available)
            break
        except ObjectLost:
            if shuffles == _MOST_SHUFFLES:
                raise
            control.note("a node has gone with some of the rows, so the fit begins again")
    design = estimate.design
    counts = estimate.counts
    n = design.weights.in_user_units(counts.weight)
    return FitRecord(
        **of_the_design(design, estimate.beta, columns, options.settings),
        n=n,
        q=n,
        rows_used=counts.rows,
        rows_dropped=dropped,
        undefined=undefined,
        objective=estimate.objective,
        lower_bound=estimate.objective if estimate.is_optimal else 0.0,
        bound_scope="global",
        status="optimal" if estimate.is_optimal else "feasible",
        stopped=control.stopped,
        method=estimate.history.method,
        seed=options.run.seed,
        passes=reader.passes + shuffles,
        aggregation=None,
        candidates=estimate.history.candidates,
        winner=0,
        inference=estimate.inference,
        warnings=list(dict.fromkeys([*control.warnings, *control.told])),
        absorbed=estimate.absorbed,
    )


def _fitted(
    source: Source, design: Design, estimator: Estimator, options: Options, control: Control, available: Runtimes
) -> tuple[PanelEstimate, int]:
    """The estimate, and the number of incomplete rows."""
    with read_panel(source, design, available, control) as read:
        if not len(read.levels[read.inner].keys):
            raise too_few_complete(source, design)
        if read.dropped:
            control.tell(f"dropped {read.dropped} of {source.rows} rows with {what_dropped_rows_have(design)}")
        return estimate_panel(read, design, estimator, options, available.local), read.dropped
