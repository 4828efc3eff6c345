"""Step 5 when the sample is not all the rows: carry the leading trial on to the optimum of all of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.core.rows import Tally
from lqs_scale.flow.trials import Progress, Trial
from lqs_scale.search.band import BandJob
from lqs_scale.search.polish import Refiner, first_best, settle, usual_seconds
from lqs_scale.search.ranking import bracket_from
from lqs_scale.search.sampling import sample_size
from lqs_scale.search.smoothing import GradientJob, smoothed


class _Descent:
    """One trial's way through the passes. Its next job is always queued, to ride along with the next pass.

    The last job collects the rows near the boundary. If those are only a thin slice of all rows,
    Newton steps come first, so that the slice is taken in the right place.
    """

    def __init__(self, progress: Progress, trial: Trial, sample: Problem) -> None:
        self.progress, self.trial, self.sample = progress, trial, sample
        self.gamma: Array = trial.versions[-1]
        self.share = min(0.3, sample_size(sample.p) / progress.study.rows)
        self.newton_steps = (self.share < 0.1) + (self.share < 5e-4)
        self.queued: tuple[BandJob | GradientJob, Callable[[], Tally]] | None = None
        objective = sample.objective(self.gamma)
        # Smoothing misleads where the objective has a sharp edge, as when q is all the clean rows.
        self.tolerated = objective * (1 + 3 * (sample.p / sample.n) ** 0.5)
        if objective * progress.frame.scale > progress.rounding(self.gamma):
            if not self.newton_steps:
                self._move(smoothed(sample, self.gamma))
            self._queue(first=True)

    def _move(self, gamma: Array) -> None:
        if self.sample.objective(gamma) <= self.tolerated:
            self.gamma = gamma

    def _queue(self, first: bool) -> None:
        study, frame = self.progress.study, self.progress.frame
        job: BandJob | GradientJob
        if study.control.should_stop():
            return
        if self.newton_steps:
            job = GradientJob.plan(self.sample, frame, self.gamma, study.rows, smooth_first=first)
        else:
            job = BandJob.plan(self.sample, frame, self.gamma, self.share, study.seed(3))
        self.queued = job, study.scan(job)

    def advance(self) -> None:
        progress, study = self.progress, self.progress.study
        queued, self.queued = self.queued, None
        if queued is None or study.control.should_stop():
            return
        job, tally = queued
        if isinstance(job, GradientJob):
            self._move(job.step(tally(), self.sample, study.n))
            self.newton_steps -= 1
            self._queue(first=False)
        elif band := job.band(tally(), self.sample, study.q):
            study.control.on_stage("Polishing on the rows near the boundary")
            refiner = Refiner(study.threads, study.control, study.seed(4))
            self.gamma = refiner.refine(band, settle(band, self.gamma), usual_seconds(band.problem.n, self.sample.p))
            if job.rate == 1:
                # The band all but gives the objective, which spares the scoring its histogram.
                margin, beta = band.problem.total / 50, progress.user(self.gamma)
                progress.ranking(study.q).add(
                    bracket_from(band.problem, self.gamma, beta, margin, progress.frame.scale, True)
                )


@dataclass
class Sharpening:
    progress: Progress
    sample: Problem | None
    """None if there is nothing to do."""
    descent: _Descent | None

    def advance(self) -> None:
        """Use what the last pass found. This is optional, and fills the time in which Ray starts."""
        if self.descent:
            self.descent.advance()

    def __call__(self) -> None:
        if self.sample is None:
            return
        progress, descent, leader = self.progress, self.descent, _leader(self.progress)
        if descent is None or descent.trial is not leader:
            descent = _Descent(progress, leader, self.sample)
        while descent.queued:
            if not descent.newton_steps:
                progress.ranking(progress.study.q).begin(progress.unscored()[1])
            descent.advance()
        if descent.gamma is not leader.versions[-1]:
            leader.versions.append(descent.gamma)


def plan_sharpening(progress: Progress) -> Sharpening:
    """Queue the first job round the search's fit; call the result to finish."""
    study = progress.study
    if study.complete or not study.options.polish:
        return Sharpening(progress, None, None)
    sample = progress.frame.problem(study.wide)
    return Sharpening(progress, sample, _Descent(progress, progress.trials[0], sample) if progress.trials else None)


def _leader(progress: Progress) -> Trial:
    """On a sample, a lead of less than 1/√m over the first trial is noise."""
    problem, trials = progress.problem, [trial for trial in progress.trials if trial.versions]
    values = np.array([problem.objective(trial.versions[-1]) for trial in trials])
    values[1:] *= 1 + problem.n**-0.5
    return trials[first_best(values.tolist())]
