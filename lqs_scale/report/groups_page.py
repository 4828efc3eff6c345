"""The page for a groups file."""

import math
from base64 import b64encode
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lqs_scale.groups.table import GroupTable
from lqs_scale.report import groups
from lqs_scale.report.html import rendered
from lqs_scale.report.plots import GUIDE, INLIER, OUTLIER, finished, only_the_first

_GROUPS_LISTED = 15
_MOST_PANELS = 12
_MOST_POINTS = 2000
_AXIS_MARGIN = 4
"""A panel's axis extends this many times the range of the middle 80% beyond that range."""


def render(table: GroupTable) -> str:
    """The report of a fit by groups, as HTML."""
    with np.errstate(over="ignore", invalid="ignore"):
        return rendered(
            "groups.html",
            outcomes=groups.outcomes(table),
            messages=[*table.header.notes, *groups.messages(table)],
            spread=groups.spread_rows(table),
            figures=[(plot, b64encode(plot.png).decode()) for plot in finished(_ranked(groups.across(table)))],
            differing=groups.differing_rows(table, _GROUPS_LISTED),
            outliers=groups.outlier_rows(table, _GROUPS_LISTED),
        )


def _ranked(terms: list[groups.Across]) -> Iterator[tuple[str, str, Any]]:
    shown = terms[:_MOST_PANELS]
    if not shown:
        return
    panel_columns = min(len(shown), 3)
    panel_rows = math.ceil(len(shown) / panel_columns)
    figure = Figure((11.2, 3.2 * panel_rows), layout="constrained")
    for k, one in enumerate(shown):
        axes = figure.add_subplot(panel_rows, panel_columns, k + 1, xlabel="groups, ranked", title=one.term[:40])
        ranks = np.unique(np.linspace(0, len(one.present) - 1, _MOST_POINTS).astype(int))
        chosen = np.argsort(one.values)[ranks]
        values = np.clip(one.values[chosen], -1e100, 1e100)
        half = 2 * np.nan_to_num(one.errors[chosen])
        low, high = np.quantile(values, [0.1, 0.9])
        margin = _AXIS_MARGIN * (high - low + np.median(half)) or np.inf
        low = low - margin
        high = high + margin
        bottom, top = np.clip([values - half, values + half], low, high)
        axes.vlines(ranks + 1, bottom, top, color=INLIER, alpha=0.25, linewidth=1)
        beyond = (values < low) | (values > high)
        axes.plot(ranks[~beyond] + 1, values[~beyond], ".", color=INLIER, markersize=4)
        axes.plot(ranks[beyond] + 1, np.clip(values[beyond], low, high), "^", color=OUTLIER)
        axes.axhline(np.median(values), color=GUIDE, linestyle=":")
        axes.locator_params("x", integer=True, nbins=5)
    caption = (
        "Each bar is two standard errors either way. The dotted line is the median, and a triangle is off the scale."
    )
    if len(one.values) > _MOST_POINTS:
        caption += f" Of more than {_MOST_POINTS} groups, evenly spaced ranks are drawn."
    caption += only_the_first(_MOST_PANELS, len(terms))
    yield "Each term's estimate in every group", caption, axes
