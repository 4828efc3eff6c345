"""The attempts of a fit, as values: every step takes some trials and returns others."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.estimation.estimate import NO_BOUND, Bound, Estimate, History, Objective
from lqs_scale.kernels.constraints import nearest_feasible
from lqs_scale.model.record import Candidate
from lqs_scale.numerics.rounding import rounding_level
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.rows import RankedRows

_TIED_WITHIN = 1e-10
"""Objectives this close, relatively, differ by rounding alone."""
LEAST_UNIT_IN_ROUNDINGS = 1000
"""An objective below this many rounding errors is too near 0 to serve as a unit."""


def first_best(values: Sequence[float]) -> int:
    """The first of the values that equal the least up to rounding, so that noise picks no winner."""
    least = min(values)
    return next(k for k, value in enumerate(values) if value <= least + _TIED_WITHIN * abs(least))


def best_of(problem: Problem, gammas: Sequence[Array]) -> Array:
    """The first of the fits that have the least objective."""
    return gammas[first_best([problem.objective(gamma) for gamma in gammas])]


def made_feasible(problem: Problem, gamma: Array) -> Array:
    """The nearest fit that meets the constraints. New coordinates can magnify what was within their tolerance."""
    moved = nearest_feasible(problem.constraints, gamma)
    return gamma if moved is None else moved


def origin(problem: Problem) -> Array:
    """The feasible fit nearest to γ = 0, on which the problem's whitened coordinates are centred."""
    return made_feasible(problem, np.zeros(problem.p))


@dataclass(frozen=True)
class Trial:
    """One attempt at the fit: its entry in the result's candidates, and its coefficients."""

    candidate: Candidate
    versions: tuple[Array, ...] = ()
    """Coefficients in whitened coordinates: the raw ones first, then each polished version. Empty if it failed."""
    best: Array | None = None
    """Known once it is scored."""

    @staticmethod
    def of_search(versions: Sequence[Array], began: float) -> "Trial":
        """The trial of a search that found these versions. It began at this time on the monotonic clock."""
        return Trial(Candidate(source="search", seconds=time.monotonic() - began), tuple(versions))

    def then(self, *versions: Array) -> "Trial":
        """The trial with these later versions appended."""
        return replace(self, versions=(*self.versions, *versions))


@dataclass(frozen=True)
class Trials:
    """Some trials in common whitened coordinates, and what has been proved about the problem."""

    rows: RankedRows
    whitening: Whitening
    problem: Problem
    """The sample, in whitened coordinates."""
    items: tuple[Trial, ...] = ()
    bound: Bound = NO_BOUND

    @staticmethod
    def around(rows: RankedRows, whitening: Whitening, problem: Problem, gamma: Array) -> "Trials":
        """No trials yet, in new whitened coordinates centred on γ. `problem` and γ are in those of `whitening`."""
        least_unit = rounding_level(rows.problem, whitening.to_user(gamma), LEAST_UNIT_IN_ROUNDINGS)
        new_whitening = whitening.around(problem, gamma, least_unit)
        return Trials(rows, new_whitening, new_whitening.problem(rows.problem))

    def plus(self, *trials: Trial) -> "Trials":
        """A copy with these trials appended."""
        return replace(self, items=(*self.items, *trials))

    @property
    def winner(self) -> int:
        """The place of the best scored trial."""
        values = [trial.candidate.objective for trial in self.items]
        return first_best([np.inf if value is None else value for value in values])

    @property
    def gamma(self) -> Array:
        """The winner's coefficients, in whitened coordinates."""
        best = self.items[self.winner].best
        assert best is not None
        return best

    @property
    def objective(self) -> float:
        """The winner's objective, on all rows and in the user's units."""
        objective = self.items[self.winner].candidate.objective
        assert objective is not None
        return objective

    def recentred(self) -> "Trials":
        """The same scored trials, in whitened coordinates centred on the winner."""
        new = Trials.around(self.rows, self.whitening, self.problem, self.gamma)
        for trial in self.items:
            if trial.best is None:
                new = new.plus(Trial(trial.candidate))
            else:
                moved = self.whitening.convert(trial.best, new.whitening)
                new = new.plus(Trial(trial.candidate, (moved,), moved))
        return replace(new, bound=self.bound)

    def adopted(self, gamma: Array, whitening: Whitening) -> Array:
        """Convert γ from the coordinates of `whitening` to those of these trials, and make it feasible."""
        return made_feasible(self.problem, whitening.convert(gamma, self.whitening))

    def user(self, gamma: Array) -> Array:
        """The coefficients as they would be reported."""
        return self.rows.to_user(self.whitening, gamma)

    def rounding(self, gamma: Array) -> float:
        """The size, in the user's units, below which a residual of γ is lost in rounding."""
        return rounding_level(self.rows.problem, self.user(gamma))

    def unscored(self) -> list[Array]:
        """Every version of the trials that are not yet scored, as it would be reported."""
        return [self.user(gamma) for trial in self.items if trial.best is None for gamma in trial.versions]

    def scored(self, objectives: Sequence[float]) -> "Trials":
        """The trials with their objectives and best versions, given the objective on all rows of each of `unscored`."""
        values = iter(objectives)
        items = list(self.items)
        for k, trial in enumerate(items):
            if trial.best is None and trial.versions:
                own = [next(values) for _ in trial.versions]
                candidate = replace(trial.candidate, raw_objective=own[0], objective=min(own))
                items[k] = Trial(candidate, trial.versions, trial.versions[int(np.argmin(own))])
        return replace(self, items=tuple(items))

    def estimate(self, method: str, sensitivity: float, is_least_if_exact: bool = True) -> Estimate:
        """The winner as an `Estimate`. The last two arguments describe the criterion, as in `Objective`."""
        objective = Objective(self.objective, sensitivity, is_least_if_exact)
        history = History(method, [trial.candidate for trial in self.items], self.winner)
        return Estimate(self.user(self.gamma), self.whitening, objective, history, self.bound)
