"""Coefficients against τ, each with its band and the line of least squares."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from lqs_scale.core.errors import InputError, listing
from lqs_scale.model.quantiles import QuantileRecord
from lqs_scale.report.coefficient_plot import chosen_coefficients
from lqs_scale.report.frames import quantiles_frame
from lqs_scale.report.plots import INLIER, OUTLIER, Plot, finished, only_the_first

_MOST_PANELS = 18
_PANELS_IN_A_ROW = 3
_LONGEST_TITLE = 40


def quantile_plot(record: QuantileRecord, terms: str | Sequence[str] | None, level: float) -> Plot:
    """The figure of the coefficients that `terms` names, with intervals at this level."""
    first = record.fits[0]
    chosen = chosen_coefficients(first.design, terms)
    names = dict(zip(first.design.terms, first.term_names, strict=True))
    estimated = [names[term] for term in chosen if term not in first.aliased]
    if not estimated:
        raise InputError(f"there is nothing to draw, since the fit left out {listing(chosen)} as aliased; name others")
    return finished(_draw(record, estimated, level))[0]


def _draw(record: QuantileRecord, names: list[str], level: float) -> Iterator[tuple[str, str, Any]]:
    table = quantiles_frame(record, level)
    shown = names[:_MOST_PANELS]
    columns = min(len(shown), _PANELS_IN_A_ROW)
    rows = math.ceil(len(shown) / columns)
    figure = Figure((max(3.7 * columns, 6.5), 3.2 * rows if columns > 1 else 4), layout="constrained")
    for place, name in enumerate(shown, 1):
        own = table.xs(name, level="term")
        axes = figure.add_subplot(rows, columns, place, xlabel="τ", title=name[:_LONGEST_TITLE])
        axes.fill_between(own.index, own.low, own.high, color=INLIER, alpha=0.2, linewidth=0)
        # A band needs two neighbours, so each interval is drawn as a line too.
        axes.vlines(own.index, own.low, own.high, color=INLIER, alpha=0.3, linewidth=1)
        axes.plot(own.index, own.estimate, ".-", color=INLIER)
        if record.least_squares:
            axes.axhline(record.least_squares[name], color=OUTLIER, linestyle="--", linewidth=1)
    caption = f"The band holds each quantile's own {100 * level:g}% interval."
    if record.least_squares:
        caption += " The dashed line is least squares."
    yield "Coefficients by quantile", caption + only_the_first(_MOST_PANELS, len(names)), axes
