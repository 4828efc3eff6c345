"""The attempts of a fit, from their coefficients to their exact objectives on all rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lqs_scale.core.options import QUANTILE_ESTIMATORS
from lqs_scale.core.problem import Array, Problem
from lqs_scale.core.result import Aggregation, Candidate, Scope
from lqs_scale.core.rows import Tally
from lqs_scale.flow.study import Study
from lqs_scale.inference import MomentsJob, ScaleJob, initial_scale, threshold_range
from lqs_scale.search.frame import Frame, rounding_level
from lqs_scale.search.polish import first_best
from lqs_scale.search.ranking import Bracket, Ranking

_MOST_DOUBTFUL_CELLS = 4_000_000


@dataclass
class Trial:
    """Coefficients in the working frame: the raw ones first, then each polished version. None if it failed."""

    candidate: Candidate
    versions: list[Array] = field(default_factory=list)
    best: Array | None = None
    """Set by the scoring."""


@dataclass
class Progress:
    """A fit under way: its trials, and what has been proved. Bounds are in the user's units."""

    study: Study
    frame: Frame
    problem: Problem
    """The sample, in the frame."""
    method: str
    trials: list[Trial] = field(default_factory=list)
    lower_bound: float = 0.0
    bound_scope: Scope = "global"
    sensitivity: float = 1.0
    """How much the objective moves, at most, when every residual moves by one."""
    aggregation: Callable[[Array], Aggregation] | None = None
    """Given the final coefficients."""
    early_scale: tuple[ScaleJob, Callable[[], Tally]] | None = None
    _rankings: dict[float, Ranking] = field(default_factory=dict)
    early_moments: tuple[MomentsJob, Callable[[], Tally]] | None = None

    @property
    def winner(self) -> int:
        values = [trial.candidate.objective for trial in self.trials]
        return first_best([np.inf if value is None else value for value in values])

    @property
    def gamma(self) -> Array:
        best = self.trials[self.winner].best
        assert best is not None
        return best

    @property
    def objective(self) -> float:
        objective = self.trials[self.winner].candidate.objective
        assert objective is not None
        return objective

    def inherit(self, attempt: "Progress") -> None:
        """Keep the bound and the last trial of an attempt that was made in another frame."""
        moved = attempt.frame.convert(attempt.gamma, self.frame)
        self.trials.append(Trial(attempt.trials[-1].candidate, [moved]))
        self.lower_bound = attempt.lower_bound

    def recentre(self) -> None:
        """Move the frame's origin to the winner."""
        old = self.frame
        self.frame = old.around(self.problem, self.gamma, 1000 * self.rounding(self.gamma))
        self.problem = self.frame.problem(self.study.sample)
        for trial in self.trials:
            if trial.best is not None:
                trial.best = old.convert(trial.best, self.frame)
                trial.versions = [trial.best]

    def user(self, gamma: Array) -> Array:
        return self.study.to_user(self.frame, gamma)

    def rounding(self, gamma: Array) -> float:
        return rounding_level(self.study.sample, self.user(gamma))

    def ranking(self, q: float) -> Ranking:
        study = self.study
        sample = study.wide._replace(q=q / study.n * study.wide.total)
        return self._rankings.setdefault(q, Ranking(study.scan, sample, q, sampled_share=sample.n / study.rows))

    def quantiles(self, betas: list[Array], q: float) -> list[float]:
        """The exact q-th absolute residual of each, in the user's units."""
        study = self.study
        if study.complete:
            values = [study.sample._replace(q=q).objective(beta) for beta in betas]
        else:
            values = self.ranking(q).values(betas, lambda leader: self._queue_inference(leader, q))
        return np.fmin(values, np.finfo(float).max).tolist()

    def _queue_inference(self, leader: Bracket, q: float) -> None:
        """Let the scale and the refit of the likely winner share the last pass of the scoring."""
        study = self.study
        job = ScaleJob(leader.beta, *(initial_scale(end, study.n, q) for end in (leader.low, leader.high)))
        self.early_scale = job, study.scan(job)
        if study.options.estimator in QUANTILE_ESTIMATORS:
            low, high = threshold_range(study.wide, job, study.options.cutoff)
            sizes = np.abs(study.wide.residuals(leader.beta))
            doubtful = (np.count_nonzero((sizes > low) & (sizes <= high)) + 5) * study.rows / study.wide.n
            if low < high and doubtful * (study.design.p + 3) <= _MOST_DOUBTFUL_CELLS:
                moments = MomentsJob(self.frame, leader.beta, low, study.indicators(), high)
                self.early_moments = moments, study.scan(moments)

    def unscored(self) -> tuple[list[Trial], list[Array]]:
        """The trials, and all their versions as they would be reported."""
        fresh = [trial for trial in self.trials if trial.versions and trial.best is None]
        return fresh, [self.user(gamma) for trial in fresh for gamma in trial.versions]

    def score(self, objectives: Callable[[list[Array]], list[float]] | None = None) -> None:
        """Step 6: give every trial not yet scored its objectives, from the coefficients as they are reported."""
        fresh, betas = self.unscored()
        values = iter(objectives(betas) if objectives else self.quantiles(betas, self.study.q))
        for trial in fresh:
            own = [next(values) for _ in trial.versions]
            trial.best = trial.versions[int(np.argmin(own))]
            trial.candidate = replace(trial.candidate, raw_objective=own[0], objective=min(own))
