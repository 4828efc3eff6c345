"""Step 5 when the sample is not all the rows: carry the leading trial on to the optimum of all of them."""

from collections.abc import Callable

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.core.rows import Tally
from lqs_scale.flow.trials import Progress, Trial
from lqs_scale.search.band import BandJob
from lqs_scale.search.polish import Refiner, first_best, settle, usual_seconds
from lqs_scale.search.ranking import bracket_from
from lqs_scale.search.sampling import sample_size
from lqs_scale.search.smoothing import GradientJob


def plan_sharpening(progress: Progress) -> Callable[[], None]:
    """Queue the first job round the search's fit, to ride along with the next pass; call the result to finish.

    The last pass collects the rows near the boundary. If those are only a thin slice of all rows,
    Newton steps come first, so that the slice is taken in the right place.
    """
    study, problem = progress.study, progress.problem
    if study.complete or not study.options.polish:
        return lambda: None
    share = min(0.3, sample_size(problem.p) / study.rows)
    newton_steps = (share < 0.1) + (share < 5e-4)

    def queue(stage: int, gamma: Array) -> tuple[BandJob | GradientJob, Callable[[], Tally]] | None:
        if study.control.should_stop() or problem.objective(gamma) * progress.frame.scale <= progress.rounding(gamma):
            return None
        job: BandJob | GradientJob
        if stage < newton_steps:
            job = GradientJob.plan(problem, progress.frame, gamma, study.rows, smooth_first=stage == 0)
        else:
            job = BandJob.plan(problem, progress.frame, gamma, share, study.seed(3))
        return job, study.scan(job)

    early = queue(0, progress.trials[0].versions[-1]) if progress.trials else None

    def run() -> None:
        leader = _leader(progress)
        gamma = first = leader.versions[-1]
        # Smoothing misleads where the objective has a sharp edge, as when q is all the clean rows.
        tolerated = problem.objective(first) * (1 + 3 * (problem.p / problem.n) ** 0.5)
        for stage in range(newton_steps + 1):
            queued = early if early and leader is progress.trials[0] and stage == 0 else queue(stage, gamma)
            if queued is None or study.control.should_stop():
                break
            job, tally = queued
            if stage == newton_steps:
                progress.ranking(study.q).begin(progress.unscored()[1])
            if isinstance(job, GradientJob):
                moved = job.step(tally(), problem, study.n)
                gamma = moved if problem.objective(moved) <= tolerated else gamma
            elif band := job.band(tally(), problem, study.q):
                study.control.on_stage("Polishing on the rows near the boundary")
                refiner = Refiner(study.threads, study.control, study.seed(4))
                gamma = refiner.refine(band, settle(band, gamma), usual_seconds(band.problem.n, problem.p))
                if job.rate == 1:
                    # The band all but gives the objective, which spares the scoring its histogram.
                    margin, scale = band.problem.total / 50, progress.frame.scale
                    progress.ranking(study.q).add(
                        bracket_from(band.problem, gamma, progress.user(gamma), margin, scale, True)
                    )
        if gamma is not first:
            leader.versions.append(gamma)

    return run


def _leader(progress: Progress) -> Trial:
    """On a sample, a lead of less than 1/√m over the first trial is noise."""
    problem, trials = progress.problem, [trial for trial in progress.trials if trial.versions]
    values = np.array([problem.objective(trial.versions[-1]) for trial in trials])
    values[1:] *= 1 + problem.n**-0.5
    return trials[first_best(values.tolist())]
