"""What the errors of a panel's quantile need (Kato, Galvao and Montes-Rojas, 2012).

They are Powell's sandwich on the features less their effects, where those effects are fitted to the rows within the
bandwidth. The rows on the fit count among those: each level spends one row on its effect, and that is the one.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.estimators.quantile.density import Bandwidth, bandwidth_share, with_density
from lqs_scale.estimators.quantile.few_rows import FewRows
from lqs_scale.estimators.quantile.panel_path import path_end
from lqs_scale.estimators.quantile.working_panel import working_partition
from lqs_scale.inference.deciding_rows import PartsJob
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.influence import Influence
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.panels.irls import ScaledLoss
from lqs_scale.panels.normal_equations import FINE_TOLERANCE, Products, Reduced, Shape
from lqs_scale.panels.panel import FittedEffects, Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.rows import PanelRows
from lqs_scale.panels.within import Demeaning, Within
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.stores import Held, InMemory
from lqs_scale.runtime.threads import Threads

_ON_THE_FIT = 1e-6
"""In typical residuals. The path ends so near the rows that the optimum passes through."""
_SHARE_OF_THE_ROUNDING = 0.01
"""The panel's own level allows for solving with large offsets, which the path is spared."""
_ROWS_FOR_EACH_OUTER_LEVEL = 10
"""The bandwidth holds at least so many, or the features' outer effects would be mostly noise."""
_MOST_OF_A_SIDE = 0.9
"""A bandwidth that needs more of the rows on one side of the fit would end at the wildest of them."""
_FAR_ROWS_WEIGHT = 1e-6
"""It gives the features an effect in an outer level that has no row within the bandwidth."""
_FEWEST_IN_A_LEVELS_TAIL = 4
_BIASED_UP_TO = 0.4
"""A quantile that is nearer the median has little bias, since the median has none under symmetric noise."""
_TOLERANCE_OF_A_DRAW = 1e-6
_DEFAULT_DRAWS = 100
_MOST_ROWS_FOR_DEFAULT_DRAWS = 5000
_MOST_LEVELS_FOR_DEFAULT_DRAWS = 200
"""Of the outer factors. Up to both, a bootstrap takes some seconds."""


class Residuals(NamedTuple):
    """Those of all rows, or of a random part of many."""

    values: Array
    w: Array
    typical: float
    """The usual size of a response about its level's median."""


def panel_influence(
    rows: PanelRows, tau: float, parameters: Parameters, effects: FittedEffects, residuals: Residuals
) -> tuple[Influence | None, FittedEffects]:
    """The influence, or None for an exact fit; and the effects, with the features' own as the errors need them."""
    counts = rows.counts
    p = rows.design.p
    rounding = max(_SHARE_OF_THE_ROUNDING * rows.rounding(parameters), _ON_THE_FIT * _size(residuals))
    more = _ROWS_FOR_EACH_OUTER_LEVEL * rows.structure.free_outer_effects
    sampled = len(residuals.values)
    half = bandwidth_share(counts.observations, p, tau, sampled if sampled < counts.rows else None, more)
    bandwidth = Bandwidth.of(residuals.values, residuals.w, rounding, half)
    if bandwidth is None:
        return None, effects
    spent = (rows.free_effects + p) * sampled / counts.rows
    whitening = rows.whitening(parameters.beta, bandwidth.width)
    influence = with_density(whitening, parameters.beta, tau, bandwidth, rows.design.weights, spent, has_effects=True)

    scaled_loss = ScaledLoss(influence.equations.loss, influence.scale, is_smooth=False)
    demeaning = Demeaning(scaled_loss, parameters, effects.outer_of_features, [])
    products = rows.panel.total(
        _products_in_bandwidth, (demeaning, Shape(rows.panel.outer_levels, True)), effects.inner
    )
    effects = effects._replace(outer_of_features=Reduced.of(products, FINE_TOLERANCE).outer[:-1])

    gram = whitening.whiten @ rows.structure.reduced.left[:-1, :-1] @ whitening.whiten.T
    root = InverseRoot.of(gram).root
    (parts,) = Within(rows, demeaning, effects.inner, 0).run(
        [PartsJob(influence.equations, rows.design.weights, root @ root.T)]
    )
    in_bandwidth = 2 * half if _has_room(residuals, rounding, half) else 0.0
    few = FewRows(tau, in_bandwidth, parts, counts.observations, rows.sample.rows.xt, draws_are_quick=False)
    draws = (
        _DEFAULT_DRAWS
        if counts.rows <= _MOST_ROWS_FOR_DEFAULT_DRAWS and rows.panel.outer_levels <= _MOST_LEVELS_FOR_DEFAULT_DRAWS
        else 0
    )
    influence = few.limiting(influence, partial(PanelRefitter.of, rows, tau, residuals.typical), draws)
    return replace(influence, warnings=_of_short_levels(rows, tau)), effects


def _has_room(residuals: Residuals, rounding: float, half_share: float) -> bool:
    """Whether enough rows lie on either side of the fit to fill the bandwidth. In short levels it takes up the tail."""
    below = np.average(residuals.values < -rounding, weights=residuals.w)
    above = np.average(residuals.values > rounding, weights=residuals.w)
    return bool(half_share <= _MOST_OF_A_SIDE * min(below, above))


def _size(residuals: Residuals) -> float:
    """The mean size of a residual, unless wild ones have inflated that."""
    return min(float(np.average(np.abs(residuals.values), weights=residuals.w)), residuals.typical)


def _products_in_bandwidth(work: tuple[Demeaning, Shape], partition: Partition, inner: Array) -> Products:
    demeaning, shape = work
    residuals = demeaning.residuals(partition, inner)
    weights = partition.mass * (demeaning.scaled_loss.at(partition, residuals).psi_prime + _FAR_ROWS_WEIGHT)
    return Products.of(partition, np.zeros(len(partition)), weights, shape)


def _of_short_levels(rows: PanelRows, tau: float) -> tuple[str, ...]:
    """Each effect is fitted to its level's few rows, which draws a tail's slopes towards the median's."""
    tail = min(tau, 1 - tau)
    length = rows.counts.observations / rows.counts.inner_levels
    if tail > _BIASED_UP_TO or length * tail >= _FEWEST_IN_A_LEVELS_TAIL - 1e-9:
        return ()
    return (
        f"at τ = {tau:g} a level has on average {length * tail:.2g} of its {length:.3g} rows beyond the quantile. With "
        f"under {_FEWEST_IN_A_LEVELS_TAIL}, the slopes are drawn towards the median's, and the errors do not allow for "
        "that; choose a more central quantile, or coarser levels",
    )


@dataclass(frozen=True)
class PanelRefitter:
    """A `Refitter` that fits all effects again. While they stay put, the rows on the fit would pin the slopes too."""

    partition: Partition
    """All rows, in their working form."""
    outer_sizes: tuple[int, ...]
    places: Array
    """For each row of the bootstrap's block, its place in the partition."""
    w: Array
    """The weights of that block."""
    tau: float
    typical: float
    equations: Equations

    @staticmethod
    def of(rows: PanelRows, tau: float, typical: float, block: Block, equations: Equations) -> "PanelRefitter":
        """The refitter of a block whose positions count the rows through the partitions."""
        partitions = list(rows.panel.sweep(_in_working_form, rows.structure.reduced.outer[:-1]))
        whole = Partition.side_by_side(partitions)
        return PanelRefitter(whole, rows.panel.outer_sizes, block.position, block.w, tau, typical, equations)

    def changes(self, weights: Array) -> Array:
        """The change of γ under each array row of weights."""
        with Threads(1) as threads:
            return np.array([self._change(w / self.w, InProcess(threads)) for w in weights])

    def _change(self, multipliers: Array, runtime: InProcess) -> Array:
        weights = self.partition.mass.copy()
        weights[self.places] *= multipliers
        drawn = replace(self.partition, rows=self.partition.rows._replace(weights=weights[None]))
        terms = tuple(range(len(drawn.rows.xt)))
        panel = Panel(InMemory(runtime), [Held(drawn)], self.outer_sizes, Control(), terms)
        beta = path_end(panel, self.tau, self.typical, _TOLERANCE_OF_A_DRAW).parameters.beta
        return self.equations.whitening.from_user(beta) - self.equations.gamma


def _in_working_form(outer_of_features: Array, partition: Partition, _: None) -> Partition:
    return working_partition(partition, outer_of_features)
