"""What an estimator hands to the inference."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from lqs_scale.core.problem import Array
from lqs_scale.engine.whitening import Basis
from lqs_scale.inference.mm import Estimate
from lqs_scale.inference.sums import Sums
from lqs_scale.model.result import Aggregation, Agreement, Candidate, Scope


class Bound(NamedTuple):
    """Nothing within the scope scores below the value, which is in the user's units."""

    value: float = 0.0
    scope: Scope = "global"


NO_BOUND = Bound()


@dataclass(frozen=True)
class Solution:
    beta: Array
    objective: float
    bound: Bound
    method: str
    candidates: list[Candidate]
    winner: int
    basis: Basis
    """Coordinates in which this fit is well conditioned."""
    quantile: float | None = None
    """The q-th absolute residual, if it is known already."""
    sums: Sums | None = None
    """What the last pass added up for the inference, ahead of knowing the winner."""
    sensitivity: float = 1.0
    """How much the objective moves, at most, when every residual moves by one."""
    exact_is_optimal: bool = True
    """Whether q rows on one plane bring the criterion down to its least value, 0."""
    is_weighted_sum: bool = False
    """Whether the objective grows with the weights."""
    estimate: Estimate | None = None
    """The S and MM estimates of all rows, from an estimator that has found them on its way."""
    scale: float | None = None
    """The scale of the residuals, from an estimator that has one of its own."""
    agreement: Agreement | None = None
    aggregation: Aggregation | None = None

    def times(self, factor: float) -> "Solution":
        """With every objective and bound in other units."""

        def scaled(candidate: Candidate) -> Candidate:
            values = {
                name: getattr(candidate, name) for name in ("raw_objective", "objective", "upper_bound", "lower_bound")
            }
            return replace(candidate, **{name: value and value * factor for name, value in values.items()})

        bound, candidates = self.bound._replace(value=self.bound.value * factor), list(map(scaled, self.candidates))
        return replace(self, objective=self.objective * factor, bound=bound, candidates=candidates)
