"""Step 5 when the sample is not all the rows: carry the leading trial on to the optimum of all of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.core.rows import Tally
from lqs_scale.flow.trials import Progress, Trial
from lqs_scale.search.band import Band, BandJob
from lqs_scale.search.polish import Refiner, first_best, settle, usual_seconds
from lqs_scale.search.ranking import bracket_from
from lqs_scale.search.sampling import on_an_edge, sample_size, shifted
from lqs_scale.search.smoothing import GradientJob, smoothed

_ROWS_WORTH_RESTARTS = 100_000
"""Per coefficient. Restarts gain about 4p/n of the objective, so beyond this their budget shrinks with it."""


class _Descent:
    """One trial's way through the passes. Its next job is always queued, to ride along with the next pass.

    The last job collects the rows near the boundary. If those are only a thin slice of all rows,
    Newton steps come first, so that the slice is taken in the right place.
    """

    def __init__(self, progress: Progress, trial: Trial, sample: Problem) -> None:
        self.progress, self.trial = progress, trial
        self.gamma: Array = trial.versions[-1]
        self.share = min(0.3, sample_size(sample.p) / progress.study.rows)
        self.newton_steps = (self.share < 0.1) + (self.share < 5e-4)
        self.queued: tuple[BandJob | GradientJob, Callable[[], Tally]] | None = None
        self.band: tuple[Band, bool] | None = None
        """Collected but not yet polished, and whether it has all its rows."""
        self.second_try = False
        self.sample = shifted(sample, -3) if on_an_edge(sample, self.gamma) else sample
        objective = self.sample.objective(self.gamma)
        # Smoothing misleads where the objective has a sharp edge.
        self.tolerated = objective * (1 + 3 * (sample.p / sample.n) ** 0.5)
        if objective * progress.frame.scale > progress.rounding(self.gamma):
            if not self.newton_steps:
                self._move(smoothed(self.sample, self.gamma))
            self._queue(smooth_first=True)

    def _move(self, gamma: Array) -> None:
        if self.sample.objective(gamma) <= self.tolerated:
            self.gamma = gamma

    def _queue(self, objective: float | None = None, smooth_first: bool = False) -> None:
        study, frame = self.progress.study, self.progress.frame
        job: BandJob | GradientJob
        if study.control.should_stop():
            return
        if self.newton_steps:
            job = GradientJob.plan(self.sample, frame, self.gamma, study.rows, smooth_first)
        else:
            job = BandJob.plan(self.sample, frame, self.gamma, self.share, study.seed(3), objective)
        self.queued = job, study.scan(job)

    def advance(self) -> None:
        progress, study = self.progress, self.progress.study
        queued, self.queued = self.queued, None
        if queued is None or study.control.should_stop():
            return
        job, tally = queued
        if isinstance(job, GradientJob):
            self._move(moved := job.step(tally(), self.sample, study.n))
            self.newton_steps -= 1
            self._queue(job.objective_at(moved, tally(), study.q) if self.gamma is moved else None)
        elif band := job.band(tally(), self.sample, study.q):
            self.band = band, job.rate == 1
        elif not self.second_try:
            # The band missed the objective, so find out where that is.
            self.second_try = True
            objective = progress.ranking(study.q).values([progress.user(self.gamma)], lambda leader: None)[0]
            if 0 < objective < np.inf:
                self._queue(objective / progress.frame.scale)

    def polish(self) -> None:
        if self.band is None:
            return
        (band, whole), self.band = self.band, None
        progress, study, problem = self.progress, self.progress.study, band.problem
        study.control.on_stage("Polishing on the rows near the boundary")
        starts = [self.gamma]
        if 0 < np.linalg.norm(self.trial.versions[-1] - self.gamma) < band.radius / 2:
            starts.append(self.trial.versions[-1])
        settled = study.threads.map(lambda start: settle(band, start), starts)
        best = settled[first_best([problem.objective(gamma) for gamma in settled])]
        refiner = Refiner(study.threads, study.control, study.seed(4))
        effort = min(1.0, _ROWS_WORTH_RESTARTS * problem.p / study.rows)
        self.gamma = refiner.refine(band, best, effort * usual_seconds(problem.n, problem.p))
        if whole:
            # The band all but gives the objective, which spares the scoring its histogram.
            beta, scale = progress.user(self.gamma), progress.frame.scale
            progress.ranking(study.q).add(bracket_from(problem, self.gamma, beta, problem.total / 50, scale, True))


@dataclass
class Sharpening:
    progress: Progress
    sample: Problem | None
    """None if there is nothing to do."""
    descents: list[_Descent]

    def advance(self) -> None:
        """Use what the last pass found, and read on unless the scoring has a pass to share. This is optional."""
        read_on = self.sample is not None and self.progress.ranking(self.progress.study.q).takes_one_pass
        while True:
            for descent in self.descents:
                descent.advance()
            if not (read_on and any(descent.queued for descent in self.descents)):
                return

    def polish(self) -> None:
        """Work on the bands collected so far. This is optional too, and reads no data."""
        for descent in self.descents:
            descent.polish()

    def __call__(self) -> None:
        if self.sample is None:
            return
        self.polish()
        progress, descents, leader = self.progress, self.descents, _leader(self.progress)
        if all(descent.trial is not leader for descent in descents):
            descents = [_Descent(progress, leader, self.sample), *descents[1:]]
        while any(descent.queued for descent in descents):
            if not descents[0].newton_steps:
                progress.ranking(progress.study.q).begin(progress.unscored()[1])
            for descent in descents:
                descent.advance()
                descent.polish()
        for descent in descents:
            if descent.gamma is not descent.trial.versions[-1]:
                descent.trial.versions.append(descent.gamma)


def plan_sharpening(progress: Progress) -> Sharpening:
    """Queue the first job round each fit of the search; call the result to finish."""
    study = progress.study
    if study.complete or not study.options.polish:
        return Sharpening(progress, None, [])
    sample = progress.frame.problem(study.wide)
    return Sharpening(progress, sample, [_Descent(progress, trial, sample) for trial in progress.trials])


def _leader(progress: Progress) -> Trial:
    """On a sample, a lead of less than 1/√m over the first trial is noise."""
    problem, trials = progress.problem, [trial for trial in progress.trials if trial.versions]
    values = np.array([problem.objective(trial.versions[-1]) for trial in trials])
    values[1:] *= 1 + problem.n**-0.5
    return trials[first_best(values.tolist())]
