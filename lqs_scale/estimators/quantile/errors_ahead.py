"""The influences of some quantiles' fits, whose sums share the pass that checks those fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.quantile.density import Densities, Density
from lqs_scale.estimators.quantile.few_rows import FewRows, PartsAhead, affordable_draws
from lqs_scale.estimators.quantile.joint_sums import JointSums, JointSumsJob
from lqs_scale.estimators.quantile.refitting import QuantileRefitter
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.leverage import correction_applies
from lqs_scale.inference.sums import EquationsJob
from lqs_scale.model.quantiles import MOST_JOINT_COEFFICIENTS
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sharing import Deferred


class ErrorsAhead:
    """Sets out the sums for the errors of fits that are likely to be final."""

    def __init__(self, rows: Rows, taus: Sequence[float]) -> None:
        self._rows = rows
        self._taus = taus
        self._parts = PartsAhead(rows)
        self._densities = Densities(rows)
        self._betas: list[Array] = []
        self._found: list[Density | None] = []
        self._joint: Deferred[JointSums] | None = None

    def expect(self, betas: list[Array]) -> None:
        """Add the sums at these fits to the next pass."""
        rows = self._rows
        self._betas = betas
        fits = list(zip(betas, self._taus, strict=True))
        worthwhile = len(fits) > 1 and not rows.complete
        self._found = list(rows.threads.map(lambda fit: self._densities.at(*fit), fits, worthwhile=worthwhile))
        influences = [found.influence for found in self._found if found]
        self._joint = None
        if len(self._taus) > 1 and influences:
            is_whole = len(influences) * rows.design.p <= MOST_JOINT_COEFFICIENTS and not rows.clusters
            self._joint = rows.later(JointSumsJob.of(influences, rows.design.weights, is_whole))
        elif self._found[0] and not rows.complete:
            self._found[0] = self._found[0]._replace(influence=influences[0].awaiting_sums(rows, small_sample=False))

    def at(self, betas: list[Array]) -> tuple[list[Influence | None], Array | None]:
        """The influence of each of these final fits, or None if it is exact; and their joint meat, if it is known."""
        rows = self._rows
        if not np.array_equal(betas, self._betas):
            self.expect(betas)
        parts = self._parts.result()
        draws = affordable_draws(rows.count, rows.design.p)
        influences: list[Influence | None] = []
        for tau, found in zip(self._taus, self._found, strict=True):
            influence = None
            if found:
                few = FewRows(tau, found.in_bandwidth, parts, rows.observations, rows.sample.xt)
                place = sum(earlier is not None for earlier in influences)
                influence = few.limiting(self._with_sums(found.influence, place), QuantileRefitter.of, draws)
            influences.append(influence)
        return influences, self._meat()

    def _with_sums(self, influence: Influence, place: int) -> Influence:
        """Where few rows are corrected for their leverage, each fit takes its own sums, as it does alone."""
        rows = self._rows
        if self._joint is None or correction_applies(rows):
            return influence
        assert isinstance(self._joint.job, JointSumsJob)
        job = EquationsJob(influence.equations, rows.design.weights)
        return replace(
            influence, sums=Deferred(job, rows.queue, self._joint.job.of_one(self._joint.result(), place, job))
        )

    def _meat(self) -> Array | None:
        joint = self._joint
        if joint is None or not (isinstance(joint.job, JointSumsJob) and joint.job.is_whole):
            return None
        return joint.job.meat(joint.result())
