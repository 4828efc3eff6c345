"""When the sample is not all the rows: carry the leading trials on to the optimum of all of them."""

from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.blocks import Tally
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine import sampling
from lqs_scale.engine.ranking import Bracket, Ranking, bracket_from, quantiles
from lqs_scale.engine.trials import Trials, first_best
from lqs_scale.estimators.lqs.search.band import Band, BandJob
from lqs_scale.estimators.lqs.search.polish import Refiner, settle, usual_seconds
from lqs_scale.estimators.lqs.search.smoothing import GradientJob, smoothed
from lqs_scale.kernels.draws import Stream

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
    """Of all rows, that the band may hold."""
    newton_steps: int
    tolerated: float
    """Smoothing misleads where the objective has a sharp edge, so no step may raise the sample's above this."""
    job: BandJob | GradientJob | None = None
    band: Band | None = None
    """Collected but not yet polished."""
    bracket: Bracket | None = None
    """A band with all its rows all but gives the objective, which spares the scoring its histogram."""
    band_is_whole: bool = False
    misses: int = 0

    @staticmethod
    def of(trials: Trials, index: int) -> "Descent":
        sample, gamma = trials.basis.problem(trials.rows.wide), trials.items[index].versions[-1]
        share = min(_WIDEST_BAND, sampling.sample_size(sample.p) / trials.rows.count)
        sample = sampling.shifted(sample, -1) if sampling.on_an_edge(sample, gamma) else sample
        objective, steps = sample.objective(gamma), sum(share < thin for thin in _THIN_BANDS)
        descent = Descent(
            trials, index, sample, gamma, share, steps, objective * (1 + 3 * (sample.p / sample.n) ** 0.5)
        )
        if objective * trials.basis.scale <= trials.rounding(gamma):
            return descent
        return (descent if steps else descent._moved(smoothed(sample, gamma)))._aimed(smooth_first=True)

    def _moved(self, gamma: Array) -> "Descent":
        return replace(self, gamma=gamma) if self.sample.objective(gamma) <= self.tolerated else self

    def _aimed(self, objective: float | None = None, smooth_first: bool = False) -> "Descent":
        rows, at = self.trials.rows, (self.sample, self.trials.basis, self.gamma)
        if self.newton_steps:
            return replace(self, job=GradientJob.plan(*at, rows.count, smooth_first))
        return replace(self, job=BandJob.plan(*at, self.share, rows.seed(Stream.BAND), objective))

    def after(self, tally: Tally) -> "Descent":
        """Given the tally of `job`. A band that missed the objective costs the passes to find where that is."""
        job, rows, done = self.job, self.trials.rows, replace(self, job=None)
        if job is None or rows.control.should_stop():
            return done
        if isinstance(job, GradientJob):
            moved = job.step(tally, self.sample, rows.n)
            done = replace(done._moved(moved), newton_steps=self.newton_steps - 1)
            return done._aimed(job.objective_at(moved, tally, rows.q) if done.gamma is moved else None)
        if (band := job.band(tally, self.sample, rows.q)) or self.misses:
            return replace(done, band=band, band_is_whole=job.rate == 1)
        objective = quantiles(rows, [self.trials.user(self.gamma)], rows.q)[0] / self.trials.basis.scale
        return replace(done, misses=1)._aimed(objective) if 0 < objective < 1e300 else done

    def polished(self) -> "Descent":
        if (band := self.band) is None:
            return self
        trials, rows, problem = self.trials, self.trials.rows, band.problem
        rows.control.on_stage("Polishing on the rows near the boundary")
        first = trials.items[self.index].versions[-1]
        starts = [self.gamma, *[first] * bool(0 < np.linalg.norm(first - self.gamma) < band.radius / 2)]
        settled = rows.threads.map(lambda start: settle(band, start), starts)
        best = settled[first_best([problem.objective(gamma) for gamma in settled])]
        budget = min(1.0, _ROWS_WORTH_RESTARTS * problem.p / rows.count) * usual_seconds(problem.n, problem.p)
        gamma = Refiner(rows.threads, rows.control, rows.seed(Stream.BAND_RESTARTS)).refine(band, best, budget)
        margin = problem.total * _BRACKET_SHARE
        bracket = bracket_from(problem, gamma, trials.user(gamma), margin, trials.basis.scale, True)
        return replace(self, gamma=gamma, band=None, bracket=bracket if self.band_is_whole else None)


@dataclass(frozen=True)
class Descents:
    each: tuple[Descent, ...]
    ranking: Ranking
    wanted: bool

    @staticmethod
    def of(trials: Trials, options: Options) -> "Descents":
        wanted = options.polish and not trials.rows.complete
        each = tuple(Descent.of(trials, k) for k in range(len(trials.items) * wanted))
        return Descents(each, Ranking.of(trials.rows, trials.rows.q), wanted)

    @property
    def jobs(self) -> list[BandJob | GradientJob | None]:
        return [
            None if descent.job and descent.trials.rows.control.should_stop() else descent.job for descent in self.each
        ]

    def after(self, tallies: list[Tally]) -> "Descents":
        return replace(
            self, each=tuple(descent.after(tally) for descent, tally in zip(self.each, tallies, strict=True))
        )

    def polished(self) -> "Descents":
        """Works on the bands collected so far, and reads no data."""
        return replace(self, each=tuple(descent.polished() for descent in self.each))

    def finish(self, trials: Trials) -> tuple[Trials, Ranking]:
        """The passes that remain, which the ranking of the other trials shares. `trials` may have grown since."""
        descents, ranking, items = self, self.ranking, list(trials.items)
        if self.wanted and (leader := _leader(trials)) not in [descent.index for descent in self.each]:
            descents = replace(self, each=(Descent.of(trials, leader), *self.each[1:]))
        while any(descents.jobs):
            ranking = ranking if descents.each[0].newton_steps else ranking.including(trials.unscored())
            counted, *tallies = trials.rows.run(ranking.job, *descents.jobs)
            descents, ranking = descents.after(tallies).polished(), ranking.after(counted)
        for descent in descents.each:
            ranking = ranking.knowing(descent.bracket)
            if descent.gamma is not items[descent.index].versions[-1]:
                items[descent.index] = items[descent.index].then(descent.gamma)
        return replace(trials, items=tuple(items)), ranking


def _leader(trials: Trials) -> int:
    """On a sample of m rows, a lead of less than 1/√m over the first trial is noise."""
    problem, alive = trials.problem, [k for k, trial in enumerate(trials.items) if trial.versions]
    values = np.array([problem.objective(trials.items[k].versions[-1]) for k in alive])
    values[1:] *= 1 + problem.n**-0.5
    return alive[first_best(values.tolist())]
