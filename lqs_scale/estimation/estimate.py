"""What an estimator returns."""

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from lqs_scale.core.problem import Array
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.scales import RankedResidual, Scales
from lqs_scale.model.record import Aggregation, Agreement, Candidate, Scope
from lqs_scale.numerics.whitening import Whitening

if TYPE_CHECKING:
    from lqs_scale.panels.panel import FittedEffects

OPTIMALITY_TOLERANCE = 1e-6
"""A bound this close to the objective, relatively, proves it optimal. The solvers work to a tenth of that."""


class Bound(NamedTuple):
    """Nothing within the scope scores below the value, which is in the user's units."""

    value: float = 0.0
    scope: Scope = "global"


NO_BOUND = Bound()


class Objective(NamedTuple):
    """The criterion at the returned coefficients, on all rows."""

    value: float
    sensitivity: float = 0.0
    """How much it moves, at most, when every residual moves by one. That much rounding is allowed for in a proof."""
    is_least_if_exact: bool = True
    """Whether an exact fit brings the criterion down to its least value, 0."""


@dataclass(frozen=True)
class History:
    """How the coefficients were found, as the result tells it."""

    method: str
    candidates: list[Candidate]
    winner: int = 0
    agreement: Agreement | None = None
    aggregation: Aggregation | None = None

    @staticmethod
    def of_one_search(objective: float, began: float) -> "History":
        """A single attempt, which began at this time on the monotonic clock."""
        seconds = time.monotonic() - began
        return History(
            "search", [Candidate(source="search", raw_objective=objective, objective=objective, seconds=seconds)]
        )


@dataclass(frozen=True)
class Estimate:
    """Coefficients, their criterion, and what was proved."""

    beta: Array
    whitening: Whitening
    """Coordinates in which this fit is well conditioned."""
    objective: Objective
    history: History
    bound: Bound = NO_BOUND
    spread: Scales | RankedResidual | None = None
    """What the estimator has found out about the size of its residuals. The inference finds the rest."""
    influence: Influence | None = None
    """The estimating equations that the fit solves, if the estimator has errors."""
    effects: "FittedEffects | None" = None
    """The effects of the absorbed factors, if there are any."""

    def proof(self, exact_fit: bool, rounding: float) -> tuple[Bound, bool]:
        """The bound to report, and whether it proves the fit optimal. Residuals up to `rounding` count as 0."""
        value, sensitivity, is_least_if_exact = self.objective
        if exact_fit and is_least_if_exact:
            return NO_BOUND, True
        allowance = OPTIMALITY_TOLERANCE * abs(value) + 2 * rounding * sensitivity
        return self.bound._replace(value=min(self.bound.value, value)), value - self.bound.value <= allowance

    def times(self, factor: float) -> "Estimate":
        """A copy with every objective and bound multiplied by the factor."""
        candidates = [_scaled(candidate, factor) for candidate in self.history.candidates]
        return replace(
            self,
            objective=self.objective._replace(value=self.objective.value * factor),
            bound=self.bound._replace(value=self.bound.value * factor),
            history=replace(self.history, candidates=candidates),
        )


def _scaled(candidate: Candidate, factor: float) -> Candidate:
    values = {name: getattr(candidate, name) for name in ("raw_objective", "objective", "upper_bound", "lower_bound")}
    return replace(candidate, **{name: value and value * factor for name, value in values.items()})
