"""Saying when the model is the problem: how the rows that miss the fit lie, and what to try next."""

from bisect import bisect_right

import numpy as np

from lqs_scale.advice import shapes
from lqs_scale.advice.gathering import Gathering, gathering
from lqs_scale.advice.glimpse import Glimpse, glimpse
from lqs_scale.advice.remedies import rewritten, transformed
from lqs_scale.core.errors import listing
from lqs_scale.core.problem import Array, Problem, predict
from lqs_scale.data.cells import is_date
from lqs_scale.design.syntax import quoted
from lqs_scale.engine.rows import Rows
from lqs_scale.inference.two_planes import two_planes
from lqs_scale.model.result import Advice, FitResult

_FEWEST_ROWS, _ROWS_PER_TERM, _MOST_TERMS = 40, 8, 100
"""With fewer rows no pattern can be told from chance, and with more terms looking would cost as much as the fit."""
_MANY, _FEWEST_FLAGGED = 0.04, 8
"""Outliers count as many from this share and this number. Gaussian noise has about 1.5%."""
_CONTINUOUS = 8
"""Distinct values from which a column can bend."""
_GROSS = 6
"""In scales."""
_DECIDED = 0.55
"""If this share of a group is outliers, the group explains them, and no second population is needed."""


def advise(rows: Rows, result: FitResult) -> Advice | None:
    design, inference = rows.design, result.inference
    few = rows.count < max(_FEWEST_ROWS, _ROWS_PER_TERM * design.p) or design.p > _MOST_TERMS
    if few or inference.mm is None or rows.control.stopped:
        return None
    if (seen := glimpse(rows.passes.source, design, rows.threads)) is None or len(seen.block.y) < _FEWEST_ROWS:
        return None
    block, scale = seen.block, min(inference.mm.noise, inference.scale * inference.threshold_factor)
    fitted, robust = (
        predict(
            block.xt, np.array([fit.intercept] * design.intercept + [fit.coefficients[name] for name in design.slopes])
        )
        for fit in (inference.mm, result)
    )
    flagged = np.abs(block.y - robust) > result.outlier_threshold()
    many = flagged.sum() >= max(_FEWEST_FLAGGED, _MANY * len(flagged))
    xt = rows.basis.rows(block.xt, block.y)[0]
    line = shapes.Line(Problem.of(xt, np.clip((block.y - robust) / scale, -1e50, 1e50), 1), 1.0)
    places = {f.label: design.terms.index(f.label) for f in design.variables.factors if f.label in design.terms}
    places = {
        name: j
        for name, j in places.items()
        if len(np.unique(block.xt[j, :200])) >= _CONTINUOUS or len(np.unique(block.xt[j])) >= _CONTINUOUS
    }

    group = gathering(seen, flagged) if many else None
    decided = group is not None and flagged[group.inside].mean() > _DECIDED
    elsewhere = group is not None and (group.level is not None or group.column not in design.features)
    two = two_planes(line.problem, np.zeros(len(xt)), 1.0) if many and not (decided or elsewhere) else None
    bent = None if two else shapes.curve(line, {name: block.xt[j] for name, j in places.items()})
    if bent and not (group and line.loss([1.0 * group.inside]) <= bent[1]):
        text = f"The residuals bend along {bent[0]!r}, so a straight line is the wrong model."
        return Advice(cause="curve", column=bent[0], text=text, formula=transformed(design, block, places, bent[0]))
    if two:
        text = (
            f"About {1 - two.belongs.mean():.0%} of the rows lie on a plane of their own: a second linear population."
        )
        return Advice(
            cause="second population", column=None, text=f"{text} Flag them, and fit them apart.", formula=None
        )
    # Gross outliers with leverage have both a large residual and a large fit, but are no spread.
    among = (np.abs(line.problem.y) < _GROSS) & (~group.inside if group else True)
    if shapes.spreads(np.abs(block.y - fitted), fitted, among):
        text = "The spread grows with the fit, so large values are flagged too readily. The MM errors allow for it."
        return Advice(cause="spread", column=None, text=text, formula=transformed(design, block, places, None))
    return _about(group, flagged, seen, rows) if group else None


def _about(group: Gathering, flagged: Array, seen: Glimpse, rows: Rows) -> Advice:
    design, source, name = rows.design, rows.passes.source, group.column
    inside, outside = flagged[group.inside].mean(), flagged[~group.inside].mean()
    rates = f"{inside:.0%} of those rows are outliers, against {outside:.0%} of the rest."
    if name is not None and group.level is not None:
        formula = None if name in design.features else rewritten(design, {}, [f"C({quoted(name)})"])
        return Advice(
            cause="level",
            column=name,
            text=f"The outliers gather where {name!r} is {group.level!r}: {rates}",
            formula=formula,
        )
    values = (seen.block.position if name is None else seen.numbers[name])[group.inside]
    low, high, formula = np.nanmin(values), np.nanmax(values), None
    if name is None:
        where = f"in rows {low + 1} to {high + 1}"
        if len(source.file_starts) > 1:
            files = source.files[bisect_right(source.file_starts, low) - 1 : bisect_right(source.file_starts, high)]
            where += f", which lie in {listing((path.rpartition('/')[2] for path, _, _ in files), 3)}"
    else:
        ends = [
            str(np.datetime64(round(end), "D")) if is_date(source.kinds[name]) else f"{end:.6g}" for end in (low, high)
        ]
        where = f"where {name!r} is from {ends[0]} to {ends[1]}"
        formula = rewritten(design, {}, [f"I(({quoted(name)} >= {low:.8g}) * ({quoted(name)} <= {high:.8g}))"])
    return Advice(cause="span", column=name, text=f"The outliers gather {where}: {rates}", formula=formula)
