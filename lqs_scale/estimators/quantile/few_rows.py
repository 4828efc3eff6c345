"""Where few rows lie near a quantile or beyond it: which terms get no error, and when the bootstrap does better.

The limits come from the simulations in benchmarks/errors.py.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, spaced
from lqs_scale.estimators.quantile.loss import CheckLoss
from lqs_scale.inference.deciding_rows import Parts, PartsJob, parts_in
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.replicates import BootstrapPlan, RefitterOf
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.numerics.spread import two_values
from lqs_scale.passes.moments import MomentsJob
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Steps

NO_DENSITY = "too few rows lie near the quantile to show the density there, which only a bootstrap does without"
_THIN_TAIL = "too few rows lie beyond the quantile, of those that decide it"
_MOST_ROWS = 50_000
"""So many sampled rows are looked at, unless a level may be rare."""
_RARE_BELOW = 30
"""Sampled rows of a level. So few do not tell how many it has in all."""
_FEWEST_BEARING_IN_BANDWIDTH = 12
"""The sandwich needs so many rows within the bandwidth that bear on a term, which is three of a rare level's own."""
_ENOUGH_IN_BANDWIDTH = 100
_ENOUGH_FOR_EACH_TERM = 10
"""With fewer rows within the bandwidth the sandwich is unsteady."""
_FEWEST_IN_THE_TAIL = 1.9
"""With fewer rows beyond the quantile the bootstrap fails too, since no draw reaches past the last of them."""
_CENTRAL_FROM = 0.25
_IN_THE_TAIL_FOR_EACH_TERM = 3
"""A quantile that is central, or has so many rows beyond it, is bootstrapped with exponential weights.

Counts would make its errors up to a fifth too large. In a thinner tail they are right, since they leave rows out, and
exponential weights would make the errors a quarter too small.
"""
_DFS_OF_A_ROW_IN_THE_TAIL = 4
_ROWS_PER_LEADING_ROW = 3
"""That of a normal feature."""
_DRAWS_BY_COST = ((1e6, 500), (3e7, 200))
"""The draws of a bootstrap that was not asked for, up to so many rows times squared coefficients."""
_LEAST_COST_OF_A_TERM = 20
"""A few coefficients cost as much each as so many do."""


class FewRows(NamedTuple):
    """How many rows lie near a quantile and beyond it, in all and for each term."""

    tau: float
    in_bandwidth: float
    """A share of the rows."""
    parts: Parts
    observations: float
    sampled_xt: Array
    draws_are_quick: bool = True
    """If not, only a term that the sandwich must withhold is worth a bootstrap."""

    @property
    def _tail(self) -> float:
        return min(self.tau, 1 - self.tau)

    @property
    def _in_the_tail(self) -> float:
        return self.observations * self._tail

    def limiting(self, influence: Influence, refitter_of: RefitterOf, default_draws: int) -> Influence:
        """The influence, with what it must withhold and how it is bootstrapped. The draws are made if they gain."""
        p = len(influence.beta)
        thin = self._with_a_thin_tail()
        unsteady = np.flatnonzero(self.parts.bearing * self.in_bandwidth < _FEWEST_BEARING_IN_BANDWIDTH).tolist()
        beyond_help = {*influence.withheld, *thin, *self.parts.of_too_few()}
        has_few_near = self.in_bandwidth * self.observations < _ENOUGH_IN_BANDWIDTH + _ENOUGH_FOR_EACH_TERM * p
        gains = len(beyond_help) < p and (
            (has_few_near and self.draws_are_quick) or not beyond_help.issuperset(unsteady)
        )
        deciding = np.minimum(_ROWS_PER_LEADING_ROW * self.parts.leading, self.observations)
        plan = BootstrapPlan(
            refitter_of,
            has_exponential_weights=self._tail >= _CENTRAL_FROM or self._in_the_tail >= _IN_THE_TAIL_FOR_EACH_TERM * p,
            term_dfs=_DFS_OF_A_ROW_IN_THE_TAIL * self._tail * deciding,
            default_draws=default_draws if gains else 0,
        )
        is_biased = len(beyond_help) < p and self._tail < _CENTRAL_FROM and self._in_the_tail < p
        return replace(
            influence,
            withheld=dict.fromkeys(thin, _THIN_TAIL) | influence.withheld,
            withheld_by_sandwich=dict.fromkeys(unsteady, NO_DENSITY),
            bootstrap=plan,
            warnings=(self._of_the_bias(p),) if is_biased else (),
        )

    def _with_a_thin_tail(self) -> list[int]:
        """All terms, if the whole tail is too thin; and else those of two values, one of which has such a tail."""
        if self._in_the_tail < _FEWEST_IN_THE_TAIL:
            return list(range(len(self.sampled_xt)))
        suspects = np.flatnonzero(self.parts.leading * self._tail < _FEWEST_IN_THE_TAIL).tolist()
        return [j for j in suspects if two_values(self.sampled_xt[j])]

    def _of_the_bias(self, p: int) -> str:
        return (
            f"only about {self._in_the_tail:.0f} rows lie beyond the quantile {self.tau:g}, for {p} coefficients, so "
            "the fit is drawn towards the median, and its intercept's interval is too narrow; choose fewer terms or a "
            "more central quantile"
        )


class PartsAhead:
    """The `Parts` of all rows, which do not depend on the fit.

    The sample shows them, unless a level is rare in it. They are then summed in two passes that the fit makes anyway.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._equations = Equations(rows.whitening, CheckLoss(0.5), np.zeros(rows.design.p), 1.0)
        sample = rows.sample
        indicators = rows.indicators()
        some = slice(None) if len(indicators) else spaced(sample.n, _MOST_ROWS)
        self._block = Block(sample.xt[:, some], sample.y[some], sample.w[some], np.arange(sample.n)[some])
        self._ongoing = None
        if len(indicators) and not rows.complete and self._of_the_sample().leading[indicators].min() < _RARE_BELOW:
            self._ongoing = rows.follow(self._of_all_rows())

    def result(self) -> Parts:
        """The parts, after any passes that are still needed."""
        if self._ongoing:
            return self._ongoing.result()
        parts = self._of_the_sample()
        stands_for = self._rows.n / self._block.w.sum()
        return Parts(parts.sizes * stands_for, parts.squares * stands_for, parts.fourth_powers * stands_for)

    def _of_the_sample(self) -> Parts:
        return parts_in(self._block, self._equations, self._rows.design.weights)

    def _of_all_rows(self) -> Steps[Parts]:
        rows = self._rows
        moments = rows.later(MomentsJob(rows.whitening, np.zeros(rows.design.p), np.inf))
        yield moments
        root = InverseRoot.of(moments.result().gram[:-1, :-1]).root
        parts = rows.later(PartsJob(self._equations, rows.design.weights, root @ root.T))
        yield parts
        return parts.result()


def affordable_draws(count: int, p: int) -> int:
    """As many draws as take some seconds at most, or 0."""
    cost = count * p * max(p, _LEAST_COST_OF_A_TERM)
    return next((draws for most, draws in _DRAWS_BY_COST if cost <= most), 0)
