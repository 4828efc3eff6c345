"""Whether a few far values of a feature decide its slope, as a placeholder such as 999 does.

Rows with such a value have ordinary responses, so a slope of 0 fits them as well as the rest. No robust criterion can
tell, and the slope that it finds is its true optimum.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.errors import counted, option
from lqs_scale.core.problem import Array, Sample, order_statistic, spaced
from lqs_scale.inference.absorbed import AbsorbedEffects
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob
from lqs_scale.model.formula import Factor
from lqs_scale.model.weights import whole_if_possible
from lqs_scale.numerics.spread import commonest
from lqs_scale.passes.rows import RegressionRows
from lqs_scale.search.irls import irls

_MOST_ROWS = 100_000
_FEWEST_ROWS_PER_TERM = 5
_MOST_FAR_SHARE = 0.45
"""On one side of a feature."""
_LEAST_GAP = 1.0
_LEAST_DISTANCE = 3.5
"""A repeated value is far if it lies so many standard deviations from the nearest other value, and from their mean."""
_LEAST_MOVE = 2.6
_LEAST_MOVE_IF_UNTIED = 3.5
"""In standard errors. A long tail has far values too, but does not repeat them."""
_MOST_SUSPECTS = 12
_MOST_STEPS = 50
_TOLERANCE = 1e-4
"""In scales."""


class _Suspect(NamedTuple):
    """The far values of one factor."""

    factor: Factor
    place: int
    is_far: Array
    is_repeated: bool
    is_isolated: bool
    """Whether the gap is wider than the whole range of the other values."""


class _Refit(NamedTuple):
    beta: Array
    standard_errors: Array
    rows: Block
    """The rows that were fitted, demeaned if they are a panel's."""

    def median_residual(self, beta: Array) -> np.float64:
        """The median absolute residual of these rows from another fit, or from this one."""
        rows = self.rows
        return np.float64(order_statistic(np.abs(rows.y - beta @ rows.xt), rows.w, rows.w.sum() / 2))


def warn_of_placeholders(rows: RegressionRows, influence: Influence, effects: AbsorbedEffects | None) -> None:
    """Fit again without each feature's far values, and warn if its slope moves."""
    sample = rows.sample
    too_few = sample.n < _FEWEST_ROWS_PER_TERM * sample.p
    if too_few or rows.design.weights.are_precisions or rows.control.stopped:
        return
    some = spaced(sample.n, _MOST_ROWS)
    block = Block(sample.xt[:, some], sample.y[some], sample.w[some], np.arange(sample.n)[some])
    suspects = list(_suspects(rows, block))[:_MOST_SUSPECTS]
    if not suspects:
        return
    equations = replace(influence.equations, scale_equation=None)
    with_them = _refitted(rows, effects, block, equations)
    named: list[_Suspect] = []
    for suspect in suspects:
        if any(np.array_equal(suspect.is_far, other.is_far) and _same_column(suspect, other) for other in named):
            continue
        others = block.take(np.flatnonzero(~suspect.is_far))
        without = _refitted(rows, effects, others, equations)
        if _moves(suspect, with_them, without):
            named.append(suspect)
            # The right slope leaves smaller residuals, and so a smaller scale.
            shrinkage = without.median_residual(without.beta) / without.median_residual(with_them.beta)
            if 0 < shrinkage < 1:
                start = equations.whitening.from_user(without.beta)
                without = _refitted(
                    rows, effects, others, replace(equations, gamma=start, scale=shrinkage * equations.scale)
                )
            slopes = influence.beta[suspect.place], without.beta[suspect.place]
            rows.control.warn(_message(rows, block, suspect, *slopes))


def _same_column(one: _Suspect, other: _Suspect) -> bool:
    return one.factor.columns == other.factor.columns


def _suspects(rows: RegressionRows, block: Block) -> Iterator[_Suspect]:
    design = rows.design
    for factor in design.variables.factors:
        if factor.kind != "number" or factor.label not in design.terms:
            continue
        place = design.terms.index(factor.label)
        if suspect := _far_values(factor, place, block.xt[place], block.w):
            yield suspect


def _far_values(factor: Factor, place: int, x: Array, w: Array) -> _Suspect | None:
    """The values beyond the widest gap of either side, if that gap is wide."""
    ordered = np.sort(x)
    if (ordered[0], ordered[-1]) == (0, 1):
        # A share, or an indicator such as that of a law which held for part of some years.
        return None
    gaps = np.diff(ordered)
    most = int(_MOST_FAR_SHARE * len(x))
    # Without a repeated value, only a gap that is wider than the middle half of the values could count.
    if gaps.all() and gaps.max() <= ordered[len(x) * 3 // 4] - ordered[len(x) // 4]:
        return None
    first = int(gaps[:most].argmax()) + 1
    last = len(x) - 1 - most + int(gaps[-most:].argmax())
    # Placeholders on one side must not hide those on the other, unless the rows between the two gaps are all alike.
    between = ordered[first : last + 1]
    is_varied = between[0] < between[-1]
    sides = [
        (gaps[first - 1], ordered[:first][::-1], between if is_varied else ordered[first:]),
        (gaps[last], ordered[last + 1 :], between if is_varied else ordered[: last + 1]),
    ]
    found = None
    for gap, far, rest in sides:
        spread = rest.std()
        is_repeated = bool((np.diff(far) == 0).any()) and commonest(far, np.ones(len(far))).share >= 1 / 3
        is_isolated = bool(gap > rest[-1] - rest[0])
        stands_apart = gap > _LEAST_GAP * spread and abs(far[0] - rest.mean()) > _LEAST_DISTANCE * spread
        if rest[0] == rest[-1] or not (is_isolated or (is_repeated and stands_apart)):
            continue
        is_far = (x >= far.min()) & (x <= far.max())
        if found is not None:
            is_far |= found.is_far
            is_repeated |= found.is_repeated
            is_isolated |= found.is_isolated
        found = _Suspect(factor, place, is_far, is_repeated, is_isolated)
    return found if found and w[found.is_far].sum() < w.sum() / 2 else None


def _refitted(rows: RegressionRows, effects: AbsorbedEffects | None, block: Block, equations: Equations) -> _Refit:
    """The fit of these sampled rows under the same loss and scale, with its sandwich errors."""
    if effects is not None:
        block, equations = effects.refitted(block.position, equations)
    whitening = equations.whitening
    sample = Sample.of(*whitening.rows(block.xt, block.y), block.w).divided(equations.scale_factors(block.xt))
    scale = equations.scale
    gamma = irls(sample, equations.loss, equations.gamma, lambda residuals: scale, _TOLERANCE, _MOST_STEPS).gamma
    equations = replace(equations, gamma=gamma)
    sums = accumulated(EquationsJob(equations, rows.design.weights, corrected=True), block)
    bread = Bread.of(equations, sums)
    variances = (whitening.matrix @ bread.covariance(sums) @ whitening.matrix.T).diagonal()
    errors = np.where(bread.root.determined(whitening), np.sqrt(variances), np.nan)
    return _Refit(whitening.to_user(gamma), errors, block)


def _moves(suspect: _Suspect, with_them: _Refit, without: _Refit) -> bool:
    j = suspect.place
    move = abs(without.beta[j] - with_them.beta[j])
    error = without.standard_errors[j]
    if not suspect.is_repeated:
        return bool(move > _LEAST_MOVE_IF_UNTIED * error)
    # Sound data hardly ever repeats an isolated value, so the tiny error that the fit would print counts too.
    if suspect.is_isolated:
        error = np.minimum(error, with_them.standard_errors[j])
    return bool(move > _LEAST_MOVE * error)


def _message(rows: RegressionRows, block: Block, suspect: _Suspect, slope: float, slope_without: float) -> str:
    values = block.xt[suspect.place, suspect.is_far]
    w = block.w[suspect.is_far]
    distinct = [f"{value:.15g}" for value in np.unique(values)]
    where = " or ".join(distinct) if len(distinct) <= 3 else f"as far out as {values[np.abs(values).argmax()]:.15g}"
    count = rows.design.weights.observations(float(w.sum()), len(w)) * rows.n / block.w.sum()
    about = "" if np.isclose(block.w.sum(), rows.n, rtol=1e-9) else "about "
    factor = suspect.factor
    remedy = f"name it in {option('missing')}"
    if factor.is_plain and len(distinct) <= 3 and factor.label not in rows.design.dates:
        codes = [whole_if_possible(value) for value in np.unique(values).tolist()]
        remedy = f"give {option('missing', {factor.columns[0]: codes})}"
    return (
        f"the slope of {factor.label!r} is decided by {about}{counted(round(count), 'row')} where it is {where}: "
        f"it is {slope:.3g} with them, and {slope_without:.3g} without. If that stands for a missing value, {remedy}"
    )
