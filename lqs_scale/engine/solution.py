"""What an estimator hands to the inference."""

from dataclasses import dataclass
from typing import NamedTuple

from lqs_scale.core.problem import Array
from lqs_scale.engine.whitening import Basis
from lqs_scale.inference.sums import Sums
from lqs_scale.model.result import Aggregation, Candidate, Scope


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
    aggregation: Aggregation | None = None
