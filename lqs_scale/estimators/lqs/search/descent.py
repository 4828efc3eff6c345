"""When the sample is not all the rows: carry the leading trials on to the optimum of all of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lqs_scale.core.accumulator import Job
from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimators.lqs.search.band import Band, BandJob, BandRows
from lqs_scale.estimators.lqs.search.polish import Refiner, settle, usual_seconds
from lqs_scale.estimators.lqs.search.smoothing import Gradient, GradientJob, smoothed
from lqs_scale.kernels.draws import Stream
from lqs_scale.numerics.rounding import is_exact
from lqs_scale.passes import sampling
from lqs_scale.passes.histogram import Bracket
from lqs_scale.passes.ranking import Ranking, bracket_from, quantiles
from lqs_scale.passes.sharing import Deferred
from lqs_scale.search.trials import Trials, best_of, first_best

_ROWS_WORTH_RESTARTS = 100_000
"""Per coefficient. Restarts gain about 4p/n of the objective, so beyond this their budget shrinks with it."""
_WIDEST_BAND = 0.3
"""As a share of the rows. A wider one holds rows that no polish would move across the boundary."""
_THIN_BANDS = (0.1, 5e-4)
"""Below each of these shares a band may miss the optimum, unless one more Newton step aims it."""
_BRACKET_SHARE = 1 / 50
"""Of the band's rows, either side of the q-th: far more than a polish within the band moves the rest."""


@dataclass(frozen=True)
class Descent:
    """One trial's way through the passes: Newton steps, if the band is thin, and then the rows near the boundary."""

    trials: Trials
    index: int
    sample: Problem
    gamma: Array
    share: float
    """The share of all rows that the band may hold."""
    newton_steps: int
    tolerated: float
    """Smoothing misleads where the objective jumps, so no step may raise the sample's above this."""
    job: BandJob | GradientJob | None = None
    band: Band | None = None
    """Collected but not yet polished."""
    bracket: Bracket | None = None
    """A band with all its rows all but gives the objective, which spares the scoring its histogram."""
    band_is_whole: bool = False
    has_missed: bool = False

    @staticmethod
    def of(trials: Trials, index: int) -> "Descent":
        """The descent from the last version of this trial, with its first job planned."""
        gamma = trials.items[index].versions[-1]
        sample = trials.whitening.problem(trials.rows.wide_problem)
        if sampling.is_near_breakdown(sample, gamma):
            sample = sampling.shifted(sample, -1)
        share = min(_WIDEST_BAND, sampling.sample_size(sample.p) / trials.rows.count)
        newton_steps = sum(share < thin for thin in _THIN_BANDS)
        objective = sample.objective(gamma)
        tolerated = objective * (1 + 3 * (sample.p / sample.n) ** 0.5)
        descent = Descent(trials, index, sample, gamma, share, newton_steps, tolerated)
        if is_exact(trials.rows.problem, trials.user(gamma), objective * trials.whitening.scale):
            return descent
        if not newton_steps:
            descent = descent._moved(smoothed(sample, gamma))
        return descent._aimed(smooth_first=True)

    def _moved(self, gamma: Array) -> "Descent":
        return replace(self, gamma=gamma) if self.sample.objective(gamma) <= self.tolerated else self

    def _aimed(self, objective: float | None = None, smooth_first: bool = False) -> "Descent":
        """The descent with its next job planned. `objective` is the fit's on all rows, if that is known."""
        rows = self.trials.rows
        whitening = self.trials.whitening
        if self.newton_steps:
            return replace(self, job=GradientJob.plan(self.sample, whitening, self.gamma, rows.count, smooth_first))
        return replace(
            self, job=BandJob.plan(self.sample, whitening, self.gamma, self.share, rows.seed(Stream.BAND), objective)
        )

    @property
    def needs_a_pass(self) -> bool:
        """Whether it has a job, and time is left for that."""
        return self.job is not None and not self.trials.rows.control.should_stop()

    def deferred(self) -> Deferred[Any] | None:
        """Defer its job to the next pass. None if it needs no pass."""
        job: Job[Any] | None = self.job
        return self.trials.rows.later(job) if job and self.needs_a_pass else None

    def after(self, waiting: Deferred[Any] | None) -> "Descent":
        """The descent one step on, given the result of the job that `deferred` returned."""
        accumulator = waiting.result() if waiting else None
        done = replace(self, job=None)
        if accumulator is None or self.trials.rows.control.should_stop():
            return done
        if isinstance(self.job, GradientJob):
            return done._after_gradient(self.job, accumulator)
        assert self.job is not None
        return done._after_band(self.job, accumulator)

    def _after_gradient(self, job: GradientJob, gradient: Gradient) -> "Descent":
        rows = self.trials.rows
        stepped = job.step(gradient, self.sample, rows.n)
        descent = replace(self._moved(stepped), newton_steps=self.newton_steps - 1)
        was_taken = descent.gamma is stepped
        return descent._aimed(job.objective_at(stepped, gradient, rows.q) if was_taken else None)

    def _after_band(self, job: BandJob, found: BandRows) -> "Descent":
        """Keep the collected band. If it missed the q-th residual, find that on all rows and plan one more band."""
        rows = self.trials.rows
        band = job.band(found, self.sample, rows.q)
        if band or self.has_missed:
            return replace(self, band=band, band_is_whole=job.rate == 1)
        objective = quantiles(rows, [self.trials.user(self.gamma)], rows.q)[0] / self.trials.whitening.scale
        return replace(self, has_missed=True)._aimed(objective) if 0 < objective < 1e300 else self

    def polished(self) -> "Descent":
        """The descent after the polish and the restarts on its band, if it has collected one."""
        band = self.band
        if band is None:
            return self
        trials = self.trials
        rows = trials.rows
        problem = band.problem
        rows.control.on_stage("Polishing on the rows near the boundary")
        starts = [self.gamma]
        of_the_sample = trials.items[self.index].versions[-1]
        if 0 < np.linalg.norm(of_the_sample - self.gamma) < band.radius / 2:
            starts.append(of_the_sample)
        best = best_of(problem, rows.threads.map(partial(settle, band), starts))
        seconds = min(1.0, _ROWS_WORTH_RESTARTS * problem.p / rows.count) * usual_seconds(problem.n, problem.p)
        gamma = Refiner(rows.threads, rows.control, rows.seed(Stream.BAND_RESTARTS)).refine(band, best, seconds)
        bracket = None
        if self.band_is_whole:
            margin = problem.total * _BRACKET_SHARE
            bracket = bracket_from(problem, gamma, trials.user(gamma), margin, trials.whitening.scale, collect=True)
        return replace(self, gamma=gamma, band=None, bracket=bracket)


@dataclass(frozen=True)
class Descents:
    """The descents of all the search's trials, which share their passes."""

    each: tuple[Descent, ...]
    ranking: Ranking
    wanted: bool

    @staticmethod
    def of(trials: Trials, polish: bool) -> "Descents":
        """A descent for each trial; or none without the polish, or if the sample is all the rows."""
        wanted = polish and not trials.rows.complete
        each = tuple(Descent.of(trials, k) for k in range(len(trials.items))) if wanted else ()
        return Descents(each, Ranking.of(trials.rows, trials.rows.q), wanted)

    @property
    def need_a_pass(self) -> bool:
        """Whether any descent needs another pass."""
        return any(descent.needs_a_pass for descent in self.each)

    def advanced(self, meanwhile: Callable[[], Ranking] | None = None) -> "Descents":
        """The descents after one more pass, if any needs one. `meanwhile` advances the ranking on that pass."""
        waiting = [descent.deferred() for descent in self.each]
        ranking = meanwhile() if meanwhile else self.ranking
        each = tuple(descent.after(job) for descent, job in zip(self.each, waiting, strict=True))
        return replace(self, each=each, ranking=ranking)

    def polished(self) -> "Descents":
        """The descents after polishing on the bands collected so far. This reads no data."""
        return replace(self, each=tuple(descent.polished() for descent in self.each))

    def finish(self, trials: Trials) -> tuple[Trials, Ranking]:
        """Make the remaining passes, and return the trials with their descended fits and the ranking so far.

        The ranking of the other trials shares those passes. `trials` may have grown since the descents began.
        """
        descents = self
        if self.wanted:
            leader = _leading_trial(trials)
            if leader not in [descent.index for descent in self.each]:
                descents = replace(self, each=(Descent.of(trials, leader), *self.each[1:]))
        while descents.need_a_pass:
            ranking = descents.ranking
            if not descents.each[0].newton_steps:
                ranking = ranking.including(trials.unscored())
            descents = descents.advanced(partial(ranking.advanced, trials.rows)).polished()

        ranking = descents.ranking
        items = list(trials.items)
        for descent in descents.each:
            ranking = ranking.knowing(descent.bracket)
            if descent.gamma is not items[descent.index].versions[-1]:
                items[descent.index] = items[descent.index].then(descent.gamma)
        return replace(trials, items=tuple(items)), ranking


def _leading_trial(trials: Trials) -> int:
    """The place of the best trial on the sample. With m rows, a lead under 1/√m over the first trial is noise."""
    alive = [k for k, trial in enumerate(trials.items) if trial.versions]
    values = np.array([trials.problem.objective(trials.items[k].versions[-1]) for k in alive])
    values[1:] *= 1 + trials.problem.n**-0.5
    return alive[first_best(values.tolist())]
