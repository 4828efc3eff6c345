"""The attempts of a fit, as values: every step takes some trials and returns others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.rounding import rounding_level
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.solution import NO_BOUND, Bound, Solution
from lqs_scale.engine.whitening import Basis
from lqs_scale.model.result import Candidate

_TIE = 1e-10
"""Objectives this close, relatively, differ by rounding alone."""
_ROUNDINGS = 1000
"""An objective below this many rounding errors is too near 0 to serve as a unit."""


def first_best(values: Sequence[float]) -> int:
    """The first of the values that equal the least up to rounding, so that noise picks no winner."""
    least = min(values)
    return next(k for k, value in enumerate(values) if value <= least + _TIE * abs(least))


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    versions: tuple[Array, ...] = ()
    """Coefficients in the working basis: the raw ones first, then each polished version. Empty if it failed."""
    best: Array | None = None
    """Known once it is scored."""

    def then(self, *versions: Array) -> "Trial":
        return replace(self, versions=(*self.versions, *versions))


@dataclass(frozen=True)
class Trials:
    """Some trials in a common basis, and what has been proved about the problem."""

    rows: Rows
    basis: Basis
    problem: Problem
    """The sample, in the basis."""
    items: tuple[Trial, ...] = ()
    bound: Bound = NO_BOUND

    @staticmethod
    def around(rows: Rows, basis: Basis, problem: Problem, gamma: Array) -> "Trials":
        """No trial yet, in a new basis whose origin is γ. `problem` and γ are in the given one."""
        basis = basis.around(problem, gamma, rounding_level(rows.sample, basis.to_user(gamma), _ROUNDINGS))
        return Trials(rows, basis, basis.problem(rows.sample))

    def plus(self, *trials: Trial) -> "Trials":
        return replace(self, items=(*self.items, *trials))

    @property
    def winner(self) -> int:
        values = [trial.candidate.objective for trial in self.items]
        return first_best([np.inf if value is None else value for value in values])

    @property
    def gamma(self) -> Array:
        best = self.items[self.winner].best
        assert best is not None
        return best

    @property
    def objective(self) -> float:
        objective = self.items[self.winner].candidate.objective
        assert objective is not None
        return objective

    def recentred(self) -> "Trials":
        """The same scored trials, in a basis whose origin is the winner."""
        new = Trials.around(self.rows, self.basis, self.problem, self.gamma)
        moved = [t.best if t.best is None else self.basis.convert(t.best, new.basis) for t in self.items]
        items = (Trial(t.candidate, () if g is None else (g,), g) for t, g in zip(self.items, moved, strict=True))
        return replace(new.plus(*items), bound=self.bound)

    def user(self, gamma: Array) -> Array:
        return self.rows.to_user(self.basis, gamma)

    def rounding(self, gamma: Array) -> float:
        return rounding_level(self.rows.sample, self.user(gamma))

    def unscored(self) -> list[Array]:
        """Every version of the trials that are not yet scored, as it would be reported."""
        return [self.user(gamma) for trial in self.items if trial.best is None for gamma in trial.versions]

    def scored(self, objectives: Sequence[float]) -> "Trials":
        """Given the objective on all rows of each of `unscored`."""
        values, items = iter(objectives), list(self.items)
        for k, trial in enumerate(items):
            if trial.best is None and (own := [next(values) for _ in trial.versions]):
                candidate = replace(trial.candidate, raw_objective=own[0], objective=min(own))
                items[k] = Trial(candidate, trial.versions, trial.versions[int(np.argmin(own))])
        return replace(self, items=tuple(items))

    def solution(self, method: str, **more: Any) -> Solution:
        """`more` are the optional fields of a `Solution`."""
        beta, candidates = self.user(self.gamma), [trial.candidate for trial in self.items]
        return Solution(beta, self.objective, self.bound, method, candidates, self.winner, self.basis, **more)
