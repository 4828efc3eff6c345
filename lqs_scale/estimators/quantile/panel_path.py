"""The interior point method on a panel, whose partitions may lie on other machines.

Each step of `central_path` is a weighted least squares fit, so the inner effects drop out of it by demeaning, as they
do for least squares. A step takes three sweeps: one for its equations, one for the bold step and one for the real one.
Each row's place on the path is stored beside its partition, and only sums travel.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Largest
from lqs_scale.core.problem import Array
from lqs_scale.estimators.quantile.central_path import FIRST_MARGIN, Aims, Lengths, Point, product_to_aim_at
from lqs_scale.estimators.quantile.dual_bound import DualBound
from lqs_scale.panels.levels_kernel import level_means
from lqs_scale.panels.normal_equations import Factorised, Products, Shape, right_side
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.runtime.objects import TaskOutput
from lqs_scale.runtime.stores import Stored, Task

_MOST_STEPS = 150
"""Ten to twenty are usual. Quantiles near 0 or 1 of many rows take more."""
_LEAST_GAP = 1e-15
"""In typical residuals for each row. It ends the path of an exact fit."""
_MOST_STEPS_WITHOUT_GAIN = 5
_FARTHEST = 1e10
"""In typical residuals. A farther response counts only by its side of the fit, and its size would drown the others."""
_ROUNDING_OF_A_DUAL = 256 * sys.float_info.epsilon


class PathEnd(NamedTuple):
    """Where the path ended. The inner effects are left out, since each follows from its own level's residuals."""

    parameters: Parameters
    bound: DualBound
    converged: bool


class _Direction(NamedTuple):
    """A step's changes of the slopes and the outer effects, and the product that it aims at. A bold one has none."""

    changes: Parameters
    product: float | None = None


class _Place(NamedTuple):
    """What a partition keeps between sweeps."""

    point: Point
    bold: Array | None = None
    real: Array | None = None
    """The changes of the ranks in the bold step and in the real one, once they are known."""

    def aims(self, product: float | None) -> Aims:
        if product is None or self.bold is None:
            return Aims()
        return self.point.aims_after(self.point.step(self.bold, Aims()), product)


@dataclass
class _AtAPoint(Accumulator):
    products: Products
    gap: float
    loss: float

    def is_within(self, tolerance: float, typical_loss: float) -> bool:
        """Whether the gap is below this share of the loss, or is as small as that of an exact fit gets."""
        return self.gap <= max(tolerance * min(self.loss, typical_loss), _LEAST_GAP * typical_loss)


@dataclass
class _AlongAStep(Accumulator):
    overshoots: Largest
    gap_changes: Array
    right_sides: Array
    """After the bold step, those of the real one if it aims at a product of 0, and their growth with that product."""


class _Path:
    """The sweeps along the path, and the places that they leave in the store."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self._places: list[Stored] = []

    def advance(self, visit: Callable[[Any, Partition, Any], tuple[Any, _Place]], shared: Any) -> Any:
        """The sum of what the visit finds in all partitions. It replaces their places."""
        store = self._panel.store
        total = None
        places = []
        for found, (place,) in store.keep(_advanced, (visit, shared), self._tasks(), 1):
            total = found if total is None else total + found
            places.append(place)
        self.forget()
        self._places = places
        return total

    def look(self, visit: Callable[[Any, Partition, Any], Any], shared: Any) -> Any:
        """The same for a visit that leaves the places as they are."""
        first, *others = self._panel.store.runtime.map(_looked, (visit, shared), self._tasks())
        return sum(others, first)

    def forget(self) -> None:
        self._panel.store.forget(self._places)

    def _tasks(self) -> Sequence[Task]:
        return [Task([partition, *self._places[k : k + 1]]) for k, partition in enumerate(self._panel.partitions)]


def _looked(work: tuple[Any, Any], task: Task) -> Any:
    visit, shared = work
    partition, *place = (stored.load() for stored in task.stored)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return visit(shared, partition, place[0] if place else None)


def _advanced(work: tuple[Any, Any], task: Task) -> TaskOutput:
    found, place = _looked(work, task)
    return TaskOutput(found, [place])


def path_end(panel: Panel, tau: float, typical: float, tolerance: float) -> PathEnd:
    """Follow the path from least squares, until the gap is below this share of the loss.

    The panel must be a `WorkingPanel`'s. `typical` is a residual's usual size, which stands for the mean
    loss where wild responses have inflated that.
    """
    shape = Shape(panel.outer_levels, is_dense=True)
    squares = panel.total(_least_squares, (typical, shape))
    plain = Factorised.of(squares)
    parameters = Parameters(*plain.solve(squares.right_side))
    sizes, weight = panel.total(_sizes, (parameters, typical))
    path = _Path(panel)
    sums = path.advance(_begun, (parameters, typical, tau, FIRST_MARGIN * sizes / weight or typical, shape))
    gaps = [sums.gap]
    while not sums.is_within(tolerance, typical * weight):
        is_stalled = len(gaps) > _MOST_STEPS_WITHOUT_GAIN and gaps[-1] > 0.999 * gaps[-1 - _MOST_STEPS_WITHOUT_GAIN]
        if is_stalled or len(gaps) > _MOST_STEPS or panel.control.should_stop():
            break
        panel.control.on_stage(f"Fitting the quantile {tau:g}, step {len(gaps)}")
        equations = Factorised.of(sums.products)
        bold = path.advance(_stepped, (_Direction(Parameters(*equations.solve(sums.products.right_side))), tau, shape))
        product = product_to_aim_at(sums.gap, bold.gap_changes, Lengths.within(bold.overshoots.values), weight)
        direction = _Direction(Parameters(*equations.solve([1, product] @ bold.right_sides)), product)
        lengths = Lengths.within(path.advance(_stepped, (direction, tau, shape)).overshoots.values)
        if not np.isfinite([*lengths, *direction.changes.beta]).all():
            break
        parameters = parameters.moved(*(lengths.of_fit * change for change in direction.changes))
        sums = path.advance(_moved, (product, lengths, tau, shape))
        gaps.append(sums.gap)
    bound = _bound(path, plain, parameters, tau, shape)
    path.forget()
    return PathEnd(parameters, bound, sums.is_within(tolerance, typical * weight))


def _clipped_response(partition: Partition, typical: float) -> Array:
    return np.clip(partition.rows.y, -_FARTHEST * typical, _FARTHEST * typical)


def _least_squares(work: tuple[float, Shape], partition: Partition, _: None) -> Products:
    typical, shape = work
    return Products.of(partition, _clipped_response(partition, typical), partition.mass, shape)


def _within(partition: Partition, values: Array, weights: Array) -> Array:
    return values - partition.to_rows(level_means(values, weights, partition.starts))


def _first_residuals(partition: Partition, parameters: Parameters, typical: float) -> Array:
    return _within(partition, _clipped_response(partition, typical) - parameters.fitted(partition), partition.mass)


def _sizes(work: tuple[Parameters, float], partition: Partition, _: None) -> Array:
    w = partition.mass
    return np.array([w @ np.abs(_first_residuals(partition, *work)), w.sum()])


def _begun(
    work: tuple[Parameters, float, float, float, Shape], partition: Partition, _: None
) -> tuple[_AtAPoint, _Place]:
    parameters, typical, tau, margin, shape = work
    point = Point.first(_first_residuals(partition, parameters, typical), tau, margin)
    return _at(point, partition, tau, shape), _Place(point)


def _moved(work: tuple[float, Lengths, float, Shape], partition: Partition, place: _Place) -> tuple[_AtAPoint, _Place]:
    product, lengths, tau, shape = work
    assert place.real is not None
    point = place.point.moved(place.point.step(place.real, place.aims(product)), lengths)
    return _at(point, partition, tau, shape), _Place(point)


def _at(point: Point, partition: Partition, tau: float, shape: Shape) -> _AtAPoint:
    w = partition.mass
    give = point.give()
    products = Products.of(partition, _response(point, give, Aims(), tau), w * give, shape)
    return _AtAPoint(products, point.gap(w), float(w @ (tau * point.above + (1 - tau) * point.below)))


def _response(point: Point, give: Array, aims: Aims, tau: float) -> Array:
    """The misfit, and a term by which each step takes up whatever rounding has left of the constraints."""
    return point.misfit(aims) + (tau - point.spare) / give


def _stepped(work: tuple[_Direction, float, Shape], partition: Partition, place: _Place) -> tuple[_AlongAStep, _Place]:
    direction, tau, shape = work
    point = place.point
    w = partition.mass
    give = point.give()
    weights = w * give
    aims = place.aims(direction.product)
    left = _within(partition, _response(point, give, aims, tau) - direction.changes.fitted(partition), weights)
    step = point.step(give * left - (tau - point.spare), aims)
    overshoots = Largest(point.overshoots(step))
    if direction.product is not None:
        return _AlongAStep(overshoots, np.zeros(0), np.zeros(0)), place._replace(real=step.rank)
    responses = _response(point, give, point.aims_after(step, 0.0), tau), 1 / point.rank - 1 / point.spare
    right_sides = np.array([right_side(partition, response, weights, shape.levels) for response in responses])
    return _AlongAStep(overshoots, point.gap_changes(step, w), right_sides), place._replace(bold=step.rank)


@dataclass
class _OfTheDuals(Accumulator):
    value: float
    sizes: float
    """Σ w·d·r and Σ w·|r|."""
    terms: float
    """Σ w·(|y| + |xᵀβ|), by which the residuals are rounded."""
    largest_change: Largest


def _bound(path: _Path, plain: Factorised, parameters: Parameters, tau: float, shape: Shape) -> DualBound:
    """The bound of `dual_bound`. The duals are made feasible by taking off their least squares fit on all terms.

    Twice the largest such change is allowed for, since it is itself rounded.
    """
    if not plain.has_every_slope:
        return DualBound()
    fit = Parameters(*plain.solve(path.look(_right_side_of_duals, (tau, shape))))
    found = path.look(_of_the_duals, (parameters, fit, tau))
    change = 2 * float(found.largest_change.values) + _ROUNDING_OF_A_DUAL
    value = max(found.value, 0.0)
    rounding = 4 * sys.float_info.epsilon * found.terms
    return DualBound(value).less(change * (found.sizes + value / min(tau, 1 - tau)) + rounding)


def _duals(point: Point, tau: float) -> Array:
    return np.clip(tau - point.spare, tau - 1, tau)


def _right_side_of_duals(work: tuple[float, Shape], partition: Partition, place: _Place) -> Array:
    tau, shape = work
    return right_side(partition, _duals(place.point, tau), partition.mass, shape.levels)


def _of_the_duals(work: tuple[Parameters, Parameters, float], partition: Partition, place: _Place) -> _OfTheDuals:
    parameters, fit, tau = work
    w = partition.mass
    duals = _duals(place.point, tau)
    changes = duals - _within(partition, duals - fit.fitted(partition), w)
    residuals = _within(partition, parameters.residuals(partition), w)
    terms = w @ (np.abs(partition.rows.y) + np.abs(parameters.beta) @ np.abs(partition.rows.xt))
    return _OfTheDuals(
        float(w * duals @ residuals), float(w @ np.abs(residuals)), terms, Largest(np.abs(changes).max())
    )
