"""Naming the one pattern in a fit's misfit that best explains it."""

from bisect import bisect_right

import numpy as np

from lqs_scale.advice.excerpt import excerpt_of
from lqs_scale.advice.formula_check import FitOther, FormulaCheck
from lqs_scale.advice.hot_spots import HotSpot, hot_spot
from lqs_scale.advice.remedies import rewritten, transformed
from lqs_scale.advice.shapes import best_curve, loss_with, spread_grows
from lqs_scale.core.blocks import Block
from lqs_scale.core.errors import listing
from lqs_scale.core.problem import Array, Sample, predict
from lqs_scale.data.chunks import is_date
from lqs_scale.data.source import Source
from lqs_scale.data.text.hive import short_name
from lqs_scale.design.syntax import quoted
from lqs_scale.estimators.mm.two_planes import TwoPlanes, two_planes
from lqs_scale.model.own_scales import LevelScales
from lqs_scale.model.record import Advice, FitRecord, as_vector, counted_outliers, noisy_levels
from lqs_scale.model.terms import Design
from lqs_scale.passes.rows import Rows

_FEWEST_ROWS = 40
_FEWEST_ROWS_PER_TERM = 8
"""With fewer rows no pattern can be told from chance."""
_MOST_TERMS = 100
"""With more, looking would cost as much as the fit."""
_LEAST_FLAGGED_SHARE = 0.04
_FEWEST_FLAGGED = 8
"""Outliers are worth explaining from this share and this number. Gaussian noise has about 1.5%."""
_FEWEST_VALUES_TO_BEND = 8
"""A column with fewer distinct values is not taken to be continuous."""
_GROSS_FROM_SCALES = 6
_EXPLAINING_SHARE = 0.55
"""If this share of a hot spot is outliers, it explains them, and no second population is needed."""


def advise(rows: Rows, record: FitRecord, fit_other: FitOther) -> Advice | None:
    """Look for a second population, a curve, a growing spread and a hot spot, in that order.

    A formula is suggested only if `fit_other` shows on the excerpt that it helps.
    """
    design = rows.design
    mm = record.inference.mm
    enough_rows = rows.count >= max(_FEWEST_ROWS, _FEWEST_ROWS_PER_TERM * design.p)
    if mm is None or not enough_rows or design.p > _MOST_TERMS or rows.control.stopped:
        return None
    if design.weights.are_precisions:
        # The rows are scaled, so their patterns are not those of the user's columns.
        return None
    excerpt = excerpt_of(rows.reader.source, design, rows.runtimes)
    if excerpt is None or len(excerpt.block.y) < _FEWEST_ROWS:
        return None

    block = excerpt.block
    flagging, _ = counted_outliers(record)
    misfit = block.y - predict(block.xt, as_vector(mm if flagging == "mm" else record, design))
    misfit /= LevelScales.of(noisy_levels(record, flagging), design.terms).of_rows(block.xt)
    scale = min(mm.noise, record.inference.scale * record.inference.threshold_factor)
    features, _ = rows.whitening.rows(block.xt, block.y)
    residuals = Sample.of(features, np.clip(misfit / scale, -1e50, 1e50))
    flagged = np.abs(misfit) > record.outlier_threshold(use=flagging)
    many_flagged = flagged.sum() >= max(_FEWEST_FLAGGED, _LEAST_FLAGGED_SHARE * len(flagged))
    spot = hot_spot(excerpt, flagged) if many_flagged else None
    check = FormulaCheck(record, excerpt, flagged, fit_other)

    if many_flagged and not _explains_outliers(spot, flagged, design):
        planes = two_planes(residuals, np.zeros(design.p), 1.0)
        if planes is not None:
            return _about_second_population(planes)

    continuous = _continuous_terms(design, block)
    # A spline could reach out to any cluster of bad leverage, and would only absorb it.
    near = _within_the_inliers_span(block.xt[list(continuous.values())], flagged)
    of_near = residuals.take(np.flatnonzero(near))
    curve = best_curve(of_near, {name: block.xt[j, near] for name, j in continuous.items()})
    if curve and (spot is None or curve.loss < loss_with(of_near, [spot.inside[near].astype(float)])):
        text = f"The residuals bend along {curve.column!r}, so a straight line is the wrong model."
        formula = check.first_that_helps(transformed(design, block, continuous, curve.column))
        return Advice(cause="curve", column=curve.column, text=text, formula=formula)

    # Gross outliers with leverage have both a large residual and a large fit, but are no spread.
    ordinary = np.abs(residuals.y) < _GROSS_FROM_SCALES
    if spot is not None:
        ordinary &= ~spot.inside
    fitted = predict(block.xt, as_vector(mm, design))
    if spread_grows(np.abs(block.y - fitted)[near], fitted[near], ordinary[near]):
        text = "The spread grows with the fit, so large values are flagged too readily. The MM errors allow for it."
        formula = check.first_that_helps(transformed(design, block, continuous, None))
        return Advice(cause="spread", column=None, text=text, formula=formula)
    return None if spot is None else _about_hot_spot(spot, check, rows)


def _within_the_inliers_span(xt: Array, flagged: Array) -> Array:
    """The rows that in no column lie farther from the inliers than those span."""
    if flagged.all():
        return flagged
    low = xt[:, ~flagged].min(axis=1, keepdims=True)
    high = xt[:, ~flagged].max(axis=1, keepdims=True)
    span = high - low
    return ((xt >= low - span) & (xt <= high + span)).all(axis=0)


def _explains_outliers(spot: HotSpot | None, flagged: Array, design: Design) -> bool:
    """Whether the hot spot accounts for the outliers, so that no second population need be sought.

    A span of a feature counts only if most of it is outliers: it may be just where a second plane lies far off.
    """
    if spot is None:
        return False
    is_span_of_a_feature = spot.level is None and spot.column in design.features
    return not is_span_of_a_feature or flagged[spot.inside].mean() > _EXPLAINING_SHARE


def _continuous_terms(design: Design, block: Block) -> dict[str, int]:
    """The factors that are one column with many values, and their places."""

    def has_many_values(values: Array) -> bool:
        # The first rows usually show it.
        return any(len(np.unique(some)) >= _FEWEST_VALUES_TO_BEND for some in (values[:200], values))

    labels = [factor.label for factor in design.variables.factors if factor.label in design.terms]
    places = {label: design.terms.index(label) for label in labels}
    return {label: j for label, j in places.items() if has_many_values(block.xt[j])}


def _about_second_population(planes: TwoPlanes) -> Advice:
    text = (
        f"About {1 - planes.belongs.mean():.0%} of the rows lie on a plane of their own: a second linear population. "
        "Flag them, and fit them apart."
    )
    return Advice(cause="second population", column=None, text=text, formula=None)


def _about_hot_spot(spot: HotSpot, check: FormulaCheck, rows: Rows) -> Advice:
    """The advice that names a hot spot. A span gets no formula, since a dummy would only absorb its outliers."""
    excerpt = check.excerpt
    flagged = check.flagged
    design = rows.design
    source = rows.reader.source
    name = spot.column
    formula = None
    if name is None:
        positions = excerpt.block.position[spot.inside]
        where = _in_rows(source, positions.min(), positions.max())
    elif spot.level is not None:
        where = f"where {name!r} is {spot.level!r}"
        if name not in design.features:
            formula = check.first_that_helps([rewritten(design, {}, [f"C({quoted(name)})"])])
    else:
        values = excerpt.numbers[name][spot.inside]
        low = np.nanmin(values)
        high = np.nanmax(values)
        where = f"where {name!r} is from {_as_read(low, source, name)} to {_as_read(high, source, name)}"
    inside = flagged[spot.inside].mean()
    outside = flagged[~spot.inside].mean()
    text = f"The outliers gather {where}: {inside:.0%} of those rows are outliers, against {outside:.0%} of the rest."
    return Advice(cause="span" if spot.level is None else "level", column=name, text=text, formula=formula)


def _as_read(value: float, source: Source, column: str) -> str:
    return str(np.datetime64(round(value), "D")) if is_date(source.kinds[column]) else f"{value:.6g}"


def _in_rows(source: Source, first: int, last: int) -> str:
    where = f"in rows {first + 1} to {last + 1}"
    if len(source.file_starts) <= 1:
        return where
    files = source.files[bisect_right(source.file_starts, first) - 1 : bisect_right(source.file_starts, last)]
    return f"{where}, which lie in {listing((short_name(file.path) for file in files), 3)}"
