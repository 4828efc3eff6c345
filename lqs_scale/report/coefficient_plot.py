"""Chosen coefficients with their intervals: one below the other, or a factor's levels as an event study."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from lqs_scale.core.errors import InputError, listing, unknown
from lqs_scale.design.constraints import coefficient_places
from lqs_scale.model.formula import WEEKDAYS
from lqs_scale.model.naming import is_number
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Categorical, Design, Grid
from lqs_scale.report.frames import coefficients_frame, tidy_frame
from lqs_scale.report.plots import GUIDE, INLIER, Plot, finished, only_the_first
from lqs_scale.report.wording import estimator_name, quoted_name, response
from lqs_scale.scoring.intervals import check_level

_MOST_LISTED = 60
"""Coefficients that are drawn one below the other."""
_MOST_LABELLED_LEVELS = 25
_LONGEST_LABEL = 48
_MOST_LEVEL_CHARACTERS = 70
"""The labels of the levels are tilted if they need more room than so many characters."""
_MARKERS: dict[str, dict[str, Any]] = {
    "estimate": {"marker": "o", "color": INLIER},
    "no interval": {"marker": "D", "color": INLIER},
    "reference": {"marker": "o", "color": GUIDE, "markerfacecolor": "white"},
    "aliased": {"marker": "x", "color": GUIDE},
}


class Point(NamedTuple):
    """One coefficient as it is drawn."""

    label: str
    kind: Literal["estimate", "no interval", "reference", "aliased"]
    estimate: float = 0.0
    low: float = math.nan
    high: float = math.nan


class Layout(NamedTuple):
    """The points in their order, and the factor whose levels they are, if there is one."""

    points: list[Point]
    factor: Categorical | None = None
    title: str = "Coefficients"


def coefficient_plot(record: FitRecord, terms: str | Sequence[str] | None, level: float) -> Plot:
    """The figure of the coefficients that `terms` names, with intervals at this level."""
    return finished(_draw(record, layout_of(record, terms, level), level))[0]


def layout_of(record: FitRecord, terms: str | Sequence[str] | None, level: float) -> Layout:
    """What the figure shows."""
    check_level(level, "level")
    design = record.design
    chosen = chosen_coefficients(design, terms)
    points = _points(record, level)
    estimated = [name for name in chosen if name not in record.aliased]
    if not estimated:
        raise InputError(f"there is nothing to draw, since the fit left out {listing(chosen)} as aliased; name others")
    for grid in design.grids:
        if set(chosen) <= grid.cells.keys() and (len(chosen) > 1 or len(grid.cells) == 1):
            axis = _axis_of(grid, estimated)
            if axis is not None:
                return _along_levels(grid, axis, chosen, points, grid.cells[estimated[0]])
    return Layout([points[name] for name in chosen])


def chosen_coefficients(design: Design, terms: str | Sequence[str] | None) -> list[str]:
    """The coefficients that these names stand for, or all slopes."""
    if terms is None:
        return _in_order(design, design.slopes or design.terms)
    texts = [terms] if isinstance(terms, str) else terms
    if not (isinstance(texts, Sequence) and texts and all(isinstance(text, str) for text in texts)):
        raise InputError(
            f"cannot plot {terms!r}; give the name of a column, a term or a coefficient, or a list of them"
        )
    places = coefficient_places(design)
    chosen: list[str] = []
    for text in texts:
        name = re.sub(r"^`([^`]*)`$", r"\1", text.strip())
        named = design.coefficients_named(name, places)
        if named is None:
            choices = dict.fromkeys([*design.features, *(term.label for term, _ in design.parts), *places])
            raise unknown("column or term", name, choices)
        if not named:
            raise InputError(f"{name!r} has no coefficient in this model, so there is nothing to draw; name another")
        chosen += [design.terms[places[one]] for one in _in_order(design, named)]
    return list(dict.fromkeys(chosen))


def _in_order(design: Design, names: list[str]) -> list[str]:
    """Term by term, with each factor's levels in their natural order. The model sorts them as text."""
    keys = {}
    for place, grid in enumerate(design.grids):
        ranks = {k: _ranks(factor) for k, factor in grid.factors.items()}
        for name, cell in grid.cells.items():
            within = [ranks[k][grid.factors[k].first + j] if k in ranks else j for k, j in enumerate(cell)]
            keys[name] = [place, *within[::-1]]
    return sorted(names, key=lambda name: keys.get(name, []))


def _ranks(factor: Categorical) -> list[int]:
    """Each level's place in the natural order."""
    order = WEEKDAYS.index if factor.factor.steps[-1][0] == "weekday" else _natural_order
    rank = {level: k for k, level in enumerate(sorted(factor.levels, key=order))}
    return [rank[level] for level in factor.levels]


def _points(record: FitRecord, level: float) -> dict[str, Point]:
    frame = coefficients_frame(record) if record.quoted is None else tidy_frame(record, level)
    values = frame[["estimate", "low", "high"]].to_numpy().tolist()
    references = {
        name
        for grid in record.design.grids
        for k, factor in grid.factors.items()
        if factor.has_named_reference
        for name in grid.at_reference(k)
    }
    points = {}
    for name, label, (estimate, low, high) in zip(record.design.terms, frame.index, values, strict=True):
        if name in record.aliased:
            points[name] = Point(label, "reference" if name in references else "aliased")
        else:
            points[name] = Point(label, "estimate" if math.isfinite(low) else "no interval", estimate, low, high)
    return points


def _axis_of(grid: Grid, estimated: list[str]) -> int | None:
    """The place of the one categorical part in which the coefficients differ, if they differ in no other."""
    varying = [k for k in range(len(grid.parts)) if len({grid.cells[name][k] for name in estimated}) > 1]
    named = [k for k, part in grid.factors.items() if part.has_named_reference]
    candidates = varying or named or list(grid.factors)
    return candidates[0] if len(candidates) == 1 and candidates[0] in grid.factors else None


def _along_levels(grid: Grid, axis: int, chosen: list[str], points: dict[str, Point], cell: tuple[int, ...]) -> Layout:
    """The chosen levels and the reference. The other parts stay as they are in `cell`."""
    factor = grid.factors[axis]
    reference = factor.levels[0]
    shown = {reference: Point(reference, "reference")} if factor.first else {}
    for name, other in grid.cells.items():
        if any(other[k] != cell[k] for k in range(len(cell)) if k != axis):
            continue
        level = factor.levels[factor.first + other[axis]]
        if level == reference and points[name].kind == "reference":
            shown[level] = Point(level, "reference")
        elif name in chosen:
            shown[level] = points[name]._replace(label=level)
    rank = dict(zip(factor.levels, _ranks(factor), strict=True))
    title = ":".join(part.label if k == axis else part.names[cell[k]] for k, part in enumerate(grid.parts))
    return Layout([shown[level] for level in sorted(shown, key=rank.__getitem__)], factor, title)


def _natural_order(level: str) -> tuple[float, list[str | int]]:
    """Numbers by their value, and then texts by their letters and the numbers in them, which also orders dates."""
    if is_number(level):
        return float(level), []
    pieces = re.split(r"((?:(?<!\d)-)?\d{1,18})", level)
    return math.inf, [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def _draw(record: FitRecord, layout: Layout, level: float) -> Iterator[tuple[str, str, Any]]:
    if layout.factor is None:
        shown = layout.points[:_MOST_LISTED]
        axes = _list_axes(shown)
        more = only_the_first(_MOST_LISTED, len(layout.points))
    else:
        shown = layout.points
        axes = _level_axes(shown, layout.factor, layout.title)
        more = ""
    is_upright = layout.factor is not None
    coverage = f"{100 * level:g}% interval"
    has_intervals = any(point.kind == "estimate" for point in shown)
    label = f"effect on {_short(response(record).removesuffix(' - effects'))}"
    if has_intervals:
        label += f",\nwith its {coverage}"
    axes.set(**{"ylabel" if is_upright else "xlabel": label})
    _mark(axes, shown, is_upright)
    yield layout.title, _caption(record, shown, coverage) + more, axes


def _list_axes(points: list[Point]) -> Any:
    axes = Figure((7.5, 1.2 + 0.28 * len(points)), layout="constrained").subplots()
    axes.set_yticks(range(len(points)), [_short(point.label) for point in points])
    axes.set_ylim(len(points) - 0.5, -0.5)
    axes.axvline(0, color=GUIDE, linewidth=1)
    return axes


def _level_axes(points: list[Point], factor: Categorical, title: str) -> Any:
    """The levels are evenly spaced, so that a code such as −1000 for "never" does not squeeze the others."""
    axes = Figure((6.5, 4.0), layout="constrained").subplots()
    step = math.ceil(len(points) / _MOST_LABELLED_LEVELS)
    reference = next((k for k, point in enumerate(points) if point.kind == "reference"), 0)
    ticks = range(reference % step, len(points), step)
    labels = [_short(points[k].label, _LONGEST_LABEL // 2) for k in ticks]
    is_crowded = len(labels) * (1 + max(map(len, labels))) > _MOST_LEVEL_CHARACTERS
    axes.set_xticks(ticks, labels, rotation=45 if is_crowded else 0, ha="right" if is_crowded else "center")
    axes.set_xlim(-0.5, len(points) - 0.5)
    axes.set_xlabel(_short(factor.factor.columns[0] if factor.factor.is_plain else factor.label))
    axes.set_title(_short(title), fontsize=10)
    axes.axhline(0, color=GUIDE, linewidth=1)
    return axes


def _mark(axes: Any, points: list[Point], is_upright: bool) -> None:
    """Draw the intervals and the points, with a legend if any point is not a plain estimate."""
    values = np.array([(point.estimate, point.low, point.high) for point in points])
    lines = axes.vlines if is_upright else axes.hlines
    lines(range(len(points)), values[:, 1], values[:, 2], color=INLIER, linewidth=1.8)
    for kind, style in _MARKERS.items():
        if places := [k for k, point in enumerate(points) if point.kind == kind]:
            x, y = (places, values[places, 0]) if is_upright else (values[places, 0], places)
            axes.plot(x, y, linestyle="", markersize=6, label=kind, **style)
    if any(point.kind != "estimate" for point in points):
        axes.figure.legend(frameon=False, ncols=len(_MARKERS), loc="outside lower center", handletextpad=0.2)


def _caption(record: FitRecord, points: list[Point], coverage: str) -> str:
    labels = {kind: [point.label for point in points if point.kind == kind] for kind in _MARKERS}
    if record.quoted is None:
        sentences = [f"The {estimator_name(record.estimator)} estimate. This fit has no errors, and so no intervals."]
    else:
        sentences = [f"The {quoted_name(record)} estimate with its {coverage}."]
        if labels["no interval"]:
            sentences.append(f"No interval is drawn where the error is withheld: {listing(labels['no interval'])}.")
    if labels["reference"]:
        sentences.append(f"The reference level {listing(labels['reference'])} is at 0.")
    if labels["aliased"]:
        sentences.append(f"A cross marks what is aliased, and so held at 0: {listing(labels['aliased'])}.")
    return " ".join(sentences)


def _short(text: str, most: int = _LONGEST_LABEL) -> str:
    """A long text loses its middle, since the names of one term's coefficients differ near their ends."""
    return text if len(text) <= most else f"{text[: most // 3]}…{text[-2 * most // 3 :]}"
