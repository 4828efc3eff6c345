"""The covariance between several fits of the same rows.

A clustered, serial or bootstrap covariance is a sum Σ zzᵀ over units that all fits share. So the joint one is the same
sum, with each unit's z of all fits side by side.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array
from lqs_scale.fitting.covariances import Planned, planned_errors
from lqs_scale.fitting.solving import Solved
from lqs_scale.inference.bootstrap import Bootstrap
from lqs_scale.inference.covariance import Covariance, CovarianceKind
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, EquationSums
from lqs_scale.model.inference import Errors
from lqs_scale.model.quantiles import MOST_JOINT_COEFFICIENTS, JointErrors
from lqs_scale.model.weights import whole_if_possible
from lqs_scale.runtime.choice import Runtimes

_MOST_SHARED_VALUES = 6_000_000
"""Fits times clusters times coefficients whose sums one pass may hold. With more, each fit takes a pass of its own."""


@dataclass
class _Remembering:
    """A kind of covariance that keeps what it has found."""

    kind: CovarianceKind
    found: Covariance | None = None

    def expect(self, job: EquationsJob, bread: Bread) -> None:
        self.kind.expect(job, bread)

    def covariance(
        self, job: EquationsJob, sums: EquationSums, bread: Bread, undetermined: dict[int, str]
    ) -> Covariance:
        self.found = self.kind.covariance(job, sums, bread, undetermined)
        return self.found


class JointPlan:
    """Plans each fit's own errors so that they share a pass, and afterwards puts them together."""

    def __init__(self, solved: list[Solved], options: Options, available: Runtimes) -> None:
        self._solved = solved
        self._options = options
        self._available = available
        rows = solved[0].rows
        self._size = len(solved) * rows.design.whole.p
        shares_a_pass = self._size * sum(keys.slots for keys in rows.clusters) <= _MOST_SHARED_VALUES
        self._kinds: list[_Remembering] = []
        self.planned: list[Planned | None] = []
        for one in solved:
            planned = planned_errors(one, options, available)
            if planned is not None:
                if shares_a_pass and rows.clusters:
                    job, _, bread = _ingredients(planned.influence)
                    planned.kind.expect(job, bread)
                self._kinds.append(_Remembering(planned.kind))
                planned = planned._replace(kind=self._kinds[-1])
            self.planned.append(planned)

    def joint_errors(self, each: list[Errors | None], meat: Array | None) -> tuple[JointErrors | None, str | None]:
        """The joint errors, or else why there are none. `meat` is that of independent rows, if it is known."""
        own = [errors for errors in each if errors]
        if len(own) < len(each):
            return None, "a quantile has no errors, as it fits the rows exactly or was solved as one linear program"
        if self._size > MOST_JOINT_COEFFICIENTS:
            return None, f"a joint covariance takes at most {MOST_JOINT_COEFFICIENTS} coefficients times quantiles"
        influences = [planned.influence for planned in self.planned if planned]
        found = self._under_one_kind(influences)
        whitened = _joined(found) if found[0].roots else _of_independent_rows(influences, meat)
        if whitened is None:
            cause = "the bootstrap was stopped" if found[0].draws else "a panel needs clusters or a bootstrap for it"
            return None, f"there is no joint covariance, as {cause}"
        design = self._solved[0].rows.design
        to_user = block_diag(
            *(np.eye(design.whole.p)[:, design.kept] @ one.equations.whitening.matrix for one in influences)
        )
        covariance = to_user @ whitened @ to_user.T
        is_known = np.array([error is not None for errors in own for error in errors.standard_errors])
        covariance = np.where(np.outer(is_known, is_known) & np.isfinite(covariance), covariance, 0.0)
        joint = JointErrors(
            errors=found[0].kind,
            draws=found[0].draws,
            degrees_of_freedom=whole_if_possible(min(one.df for one in found)),
            covariance=((covariance + covariance.T) / 2).tolist(),
        )
        return joint, None

    def _under_one_kind(self, influences: list[Influence]) -> list[Covariance]:
        """Each fit's own covariance; but if any is a bootstrap's, all get the same draws, with counts if any has."""
        plans = [one.kind.plan for one in self._kinds if isinstance(one.kind, Bootstrap)]
        found = []
        for solved, influence, own in zip(self._solved, influences, self._kinds, strict=True):
            assert own.found is not None and influence.bootstrap is not None
            if not plans:
                found.append(own.found)
                continue
            plan = influence.bootstrap._replace(
                has_exponential_weights=all(one.has_exponential_weights for one in plans),
                default_draws=plans[0].default_draws,
            )
            if (
                isinstance(own.kind, Bootstrap)
                and own.kind.plan.has_exponential_weights == plan.has_exponential_weights
            ):
                found.append(own.found)
                continue
            again = planned_errors(
                replace(solved, quoted=replace(influence, bootstrap=plan)), self._options, self._available
            )
            assert again is not None
            found.append(again.kind.covariance(*_ingredients(influence), {}))
        return found


def _ingredients(influence: Influence) -> tuple[EquationsJob, EquationSums, Bread]:
    assert influence.sums is not None and isinstance(influence.sums.job, EquationsJob)
    sums = influence.sums.result()
    return influence.sums.job, sums, Bread.of(influence.equations, sums)


def _joined(found: list[Covariance]) -> Array | None:
    """None if the fits do not have the same units."""
    total = np.zeros(())
    for roots in zip(*(one.roots or () for one in found), strict=True):
        if len({len(root.influences) for root in roots}) > 1:
            return None
        side_by_side = np.hstack([np.sqrt(abs(root.factor)) * root.influences for root in roots])
        total = total + np.sign(roots[0].factor) * side_by_side.T @ side_by_side
    return total


def _of_independent_rows(influences: list[Influence], meat: Array | None) -> Array | None:
    if meat is None:
        return None
    bread = block_diag(*(_ingredients(influence)[2].inverse_hessian for influence in influences))
    return bread @ meat @ bread
