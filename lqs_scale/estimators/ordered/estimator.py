"""An ordered estimator, given by its weights."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimator import OPTIONS_OF_A_MIP, OPTIONS_OF_MM, OPTIONS_OF_OUTLIERS, Estimator
from lqs_scale.estimators.ordered.weights import Weighting

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.passes.rows import Rows


@dataclass
class Ordered(Estimator):
    """Minimises a weighted sum of the sorted absolute residuals and their squares."""

    weighting: Weighting
    takes: tuple[str, ...] = ()
    methods = ("exact", "mip")

    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Fit by an LP or a MIP."""
        from lqs_scale.estimators.ordered.solving import solve_ordered

        return solve_ordered(self.ranked(rows, settings), settings, self.weighting)

    def uses(self, settings: Settings) -> frozenset[str]:
        """The options of its model. If it can trim rows, an MM estimate comes beside it."""
        used = OPTIONS_OF_A_MIP | OPTIONS_OF_OUTLIERS
        return used | OPTIONS_OF_MM if "q" in self.takes else used
