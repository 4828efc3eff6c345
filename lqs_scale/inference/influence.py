"""What an estimator hands over to get errors."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lqs_scale.core.problem import Array, Sample
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.leverage import correction_applies
from lqs_scale.inference.loss import Loss
from lqs_scale.inference.replicates import BootstrapPlan
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.model.inference import Errors
from lqs_scale.model.own_scales import LevelScales
from lqs_scale.model.terms import Design
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.rows import RegressionRows
from lqs_scale.passes.sharing import Deferred

UNDETERMINED = "the rows that decide it are all outliers"
_CLEAN_WITHIN = 3.0
"""Standard deviations from the fit."""


@dataclass(frozen=True, kw_only=True)
class Influence:
    """A fit and its estimating equations, which give each row's influence on it. Sizes are in the user's units."""

    beta: Array
    scale: float
    noise: float
    """The standard deviation of a clean row."""
    efficiency: float
    equations: Equations
    """At β, or one small Newton step short of it."""
    sums: Deferred[EquationSums] | None = None
    """The sums of `equations` over all rows, if the estimator has taken them on its way."""
    converged: bool = True
    warnings: tuple[str, ...] = ()
    """What to tell the user, if this fit is reported."""
    other_optima: tuple[Array, ...] = ()
    """The β of other local optima that fit about as well."""
    withheld: dict[int, str] = field(default_factory=dict)
    """The places of the terms that the estimator knows to have no error, with the reason."""
    withheld_by_sandwich: dict[int, str] = field(default_factory=dict)
    """The same for the terms that have none if it rests on the Hessian, as all errors but the bootstrap's do."""
    bootstrap: BootstrapPlan | None = None
    """How it is bootstrapped, if not by reweighting."""
    why_undetermined: str = UNDETERMINED
    """The reason to give for a term that the Hessian of the equations does not determine."""
    is_weighted_squares: bool = True
    """Whether the fit minimises the squares under the loss's own weights. R² and quick refits rest on that."""

    @staticmethod
    def of(whitening: Whitening, beta: Array, loss: Loss, scale: float, efficiency: float) -> "Influence":
        """The influence of a fit that minimises Σ w·ρ(r/scale). The scale counts as known, and estimates the noise."""
        equations = Equations(whitening, loss, whitening.from_user(beta), scale / whitening.scale)
        return Influence(beta=beta, scale=scale, noise=scale, efficiency=efficiency, equations=equations)

    def having_converged(self, converged: bool, name: str) -> Self:
        """A copy that says whether the iteration of the estimate with this name came to rest, and warns if not."""
        warning = f"the {name} has not converged, so its errors are rough; try a longer time limit or fewer terms"
        return replace(self, converged=converged, warnings=self.warnings if converged else (*self.warnings, warning))

    def finds_clean(self, sample: Sample) -> Array:
        """For each row, in the user's units, whether it lies within three standard deviations of this fit."""
        return np.abs(sample.residuals(self.beta)) <= _CLEAN_WITHIN * self.noise

    def level_scales_at(self, beta: Array) -> LevelScales | None:
        """The levels that have their own scale, if β is this fit. Any other fit has used one scale for all rows."""
        return self.equations.level_scales if np.array_equal(beta, self.beta) else None

    def awaiting_sums(self, rows: RegressionRows, small_sample: bool) -> Self:
        """A copy whose sums have been added to the next pass, unless they are known already."""
        if self.sums is not None:
            return self
        job = EquationsJob(self.equations, rows.design.weights, small_sample and correction_applies(rows))
        return replace(self, sums=rows.later(job))

    def recorded(self, errors: Errors, design: Design) -> Errors:
        """The errors as the result keeps them. A subclass may add what only its estimator knows."""
        return errors
