"""How far a fit's residuals spread, and which rows lie within that spread. The sums share other passes."""

import numpy as np

from lqs_scale.core.problem import Array, default_q
from lqs_scale.inference.scales import SCALE_CUTOFF, NearRows, RankedResidual, ScaleJob, Scales, initial_scale
from lqs_scale.model.own_scales import LevelScales
from lqs_scale.numerics.rounding import is_exact, rounding_level
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.moments import Moments, MomentsJob
from lqs_scale.passes.ranking import quantiles
from lqs_scale.passes.rows import Leader, Rows
from lqs_scale.passes.sharing import Deferred

_THRESHOLD_HALF_WIDTH = 4
"""The threshold of all rows is taken to lie within this many standard errors of the sample's. A miss costs a pass."""
_MOST_DOUBTFUL_VALUES = 16_000_000
"""Values that may be kept aside until the threshold is known: 128 MB. Beyond this the refit takes a pass of its own."""
_FAR_ROUNDING = 64
"""Rows far out on the plane of an exact fit carry this much more rounding than the typical ones."""


class ResidualSums:
    """Gathers the scales of one fit's residuals, and the moments of its inliers.

    `expect` may be called while the estimator is at work. `begin` follows once it has returned, and then the rest.
    """

    def __init__(self, rows: Rows, q: float, cutoff: float) -> None:
        """`q` is the estimator's."""
        self._estimators_q = q
        self._rows = rows
        self._cutoff = cutoff
        self._near: tuple[ScaleJob, Deferred[NearRows]] | None = None
        self._moments: tuple[MomentsJob, Deferred[Moments]] | None = None

    def expect(self, leader: Leader) -> None:
        """Add the jobs for the likely fit to the next pass."""
        self._defer(leader, self._estimators_q)

    def expect_final(self, whitening: Whitening, beta: Array, scale: float) -> None:
        """Add the job for a fit whose scale is known to the next pass."""
        self._cancel()
        job = MomentsJob(whitening, beta, self._cutoff * scale, self._rows.indicators())
        self._moments = job, self._rows.later(job)

    def begin(self, whitening: Whitening, beta: Array, known: Scales | RankedResidual | None) -> bool:
        """Take up the returned fit, with what its estimator knows of the residuals. Returns whether it is exact."""
        rows = self._rows
        self._whitening = whitening
        self._beta = beta
        self._scales = known if isinstance(known, Scales) else None
        # An estimator that trims nothing has no q of its own; its scale rests on the median residual.
        self._q = self._estimators_q if self._estimators_q < rows.n else default_q(rows.n, len(beta))
        expected = self._near or self._moments
        if expected and not np.array_equal(expected[0].beta, beta):
            self._cancel()
        if isinstance(known, Scales):
            return False
        self._q, qth_size = known or (self._q, quantiles(rows, [beta], self._q)[0])
        if is_exact(rows.sample_at_rank(self._q), beta, qth_size):
            self._scales = Scales(0.0, 0.0)
            self._cancel()
            return True
        self._initial = initial_scale(qth_size, rows.n, self._q)
        if not (self._near and self._near[0].low <= self._initial <= self._near[0].high):
            self._defer(Leader(whitening, beta, qth_size, qth_size), self._q)
        return False

    def scales(self) -> Scales:
        """The fit's initial and final scale."""
        if self._scales is None:
            assert self._near is not None
            final = self._near[1].result().final_scale(self._initial, len(self._beta))
            self._scales = Scales(self._initial, final)
        return self._scales

    def rounding(self) -> float:
        """The size up to which the fit's residuals are 0 as far as float64 can tell."""
        margin = 1 if self.scales().initial else _FAR_ROUNDING
        return rounding_level(self._rows.sample_at_rank(self._q), self._beta, margin)

    def inliers(self, threshold: float, level_scales: LevelScales | None = None) -> tuple[MomentsJob, Moments]:
        """The moments of the rows within this distance of the fit, and the job that says what they are of."""
        if self._moments is not None and level_scales is None:
            job, waiting = self._moments
            if job.threshold == threshold:
                return job, waiting.result()
            if job.threshold < threshold <= job.doubt:
                return job, job.settled(waiting.result(), threshold)
        job = MomentsJob(self._whitening, self._beta, threshold, self._rows.indicators(), level_scales=level_scales)
        return job, self._rows.run(job)

    def _defer(self, leader: Leader, q: float) -> None:
        rows = self._rows
        self._cancel()
        job = ScaleJob(leader.beta, initial_scale(leader.low, rows.n, q), initial_scale(leader.high, rows.n, q))
        self._near = job, rows.later(job)
        moments_job = None if rows.complete else self._moments_ahead(leader, job)
        if moments_job is not None:
            self._moments = moments_job, rows.later(moments_job)

    def _cancel(self) -> None:
        for _, waiting in filter(None, [self._near, self._moments]):
            waiting.cancel()
        self._near = self._moments = None

    def _moments_ahead(self, leader: Leader, scale_job: ScaleJob) -> MomentsJob | None:
        """A job for any threshold near the sample's, unless it would have to keep too many rows aside."""
        rows = self._rows
        sample = rows.wide
        sizes = np.abs(sample.residuals(leader.beta))
        near = np.flatnonzero(sizes <= SCALE_CUTOFF * scale_job.high)
        shares = sample.w[near] / sample.w[near].sum()
        squares = sizes[near] ** 2
        variance = shares @ squares
        its_error = np.linalg.norm(shares * (squares - variance))
        margin = _THRESHOLD_HALF_WIDTH * its_error + 1e-4 * variance
        low = float(self._cutoff * np.sqrt(max(variance - margin, 0)))
        high = float(self._cutoff * np.sqrt(variance + margin))
        doubtful_rows = (np.count_nonzero((sizes > low) & (sizes <= high)) + 5) * rows.count / sample.n
        if not (low < high and doubtful_rows * (sample.p + 3) <= _MOST_DOUBTFUL_VALUES):
            return None
        return MomentsJob(leader.whitening, leader.beta, low, rows.indicators(), high)
