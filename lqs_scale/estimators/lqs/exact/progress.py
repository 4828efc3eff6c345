"""Telling how far a long proof has come, and how long it will still take."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.errors import option
from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.exact.proving import GapSchedule, Prover
from lqs_scale.estimators.lqs.exact.tree import Tree
from lqs_scale.estimators.lqs.exact.tree_size import tree_size

_FIRST_ESTIMATE_SECONDS = 2.0
_WORK_PER_ESTIMATE = 25
"""The proof runs at least so many times as long as an estimate took, before the next one is made."""
_RENEW_AFTER_SHARE = 0.4
"""An estimate is renewed after this share of the time spent, or of the time left if that is less."""
_SHORTEST_PAUSE = 2.0
_FEWEST_SAMPLES = 16
_MOST_SAMPLES = 4000
"""Nodes of each depth in an estimate. Between the two there are as many as the pause before it pays for."""
_MOST_SECONDS_BETWEEN_LINES = 600.0
"""Until then, a log gets a line whenever the time spent has doubled."""
_HOPELESS_RATIO = 10
_LEAST_SHARE_LEFT = 0.05
_SAME_OBJECTIVE = 0.99
"""An incumbent that falls below this share of its objective makes earlier estimates useless."""
_DAY = 86_400.0
_UNITS = (("years", 365 * _DAY), ("days", _DAY), ("hours", 3600.0), ("minutes", 60.0))


def duration(seconds: float) -> str:
    """A rough length of time, in the largest unit of which there are two."""
    if seconds > 1000 * 365 * _DAY:
        return "over 1,000 years"
    unit, length = next(((unit, length) for unit, length in _UNITS if seconds >= 2 * length), ("seconds", 1.0))
    return f"about {max(2, round(seconds / length))} {unit}"


@dataclass
class _Forecast:
    """What is left of one schedule's work on one tree, in estimated seconds."""

    schedule: GapSchedule
    tree: Tree
    total: float = 0.0
    objective: float = math.inf
    """The incumbent's, when the total was estimated."""
    samples: int = _FEWEST_SAMPLES
    seconds_per_sample: float = 0.0

    @property
    def left(self) -> float:
        # A proof that outlives its forecast is near its end, as far as anyone knows.
        return max(self.total - self.schedule.seconds, _LEAST_SHARE_LEFT * self.schedule.seconds)

    @property
    def turns_left(self) -> float:
        """What is left, over the schedule's share of the work."""
        return self.left / self.schedule.weight

    def renew(self, prover: Prover, budget: float) -> None:
        """Estimate the work anew, from as many nodes as about so many seconds allow."""
        if not self.seconds_per_sample:
            left = self._timed_estimate(prover)
        affordable = int(np.clip(budget / self.seconds_per_sample, _FEWEST_SAMPLES, _MOST_SAMPLES))
        if self.total or affordable > 2 * self.samples:
            self.samples = affordable
            left = self._timed_estimate(prover)
        if prover.objective > _SAME_OBJECTIVE * self.objective:
            # Most estimates are too low and a few far too high. Only their mean is right.
            left = (left + self.left) / 2
        self.total = self.schedule.seconds + left
        self.objective = prover.objective

    def _timed_estimate(self, prover: Prover) -> float:
        began = time.monotonic()
        left = self._work_left(prover)
        self.seconds_per_sample = max(time.monotonic() - began, 1e-3) / self.samples
        return left

    def _work_left(self, prover: Prover) -> float:
        """The work of the schedule's present proof and its later ones.

        Those cost more as their gaps shrink, and are taken to do so geometrically up to the last.
        """
        proof = self.schedule.proof
        present = self._work_below(prover, proof.tasks, proof.gap) if proof else 0.0
        later = self.schedule.gaps_ahead()
        if not later:
            return present
        last = self._work_below(prover, self.tree.roots(), later[-1])
        whole_present = present + proof.seconds if proof else last
        if not whole_present:
            return last
        return float(present + np.geomspace(whole_present, max(last, whole_present), len(later) + 1)[1:].sum())

    def _work_below(self, prover: Prover, tasks: Array, gap: float) -> float:
        size = tree_size(self.tree, tasks, prover.cutoff(gap), prover.beta, self.samples, prover.control.should_stop)
        return size.nodes * self.schedule.seconds / self.schedule.nodes


@dataclass
class Progress:
    """Watches a prover between its rounds. The clock decides what it says, so it must not change what is proved."""

    prover: Prover
    subject: str
    """What is being proved, such as "the optimum"."""
    seconds_left: float = math.inf
    share_done: float | None = None
    _forecasts: list[_Forecast] = field(default_factory=list)
    _pause: float = _SHORTEST_PAUSE
    _next_estimate: float = 0.0
    _next_line: float = 0.0
    _has_alerted: bool = False

    def report(self, active: list[GapSchedule]) -> None:
        """Show the share done and the time left, from new estimates if they are due."""
        prover = self.prover
        spent = prover.seconds_in_rounds
        if min(spent, prover.seconds) < _FIRST_ESTIMATE_SECONDS:
            return
        deciding = [one for one in active if one.ends_at_goal and one.nodes and not one.is_over]
        self._forecasts = list(map(self._forecast_of, deciding))
        is_due = spent >= self._next_estimate or not all(forecast.total for forecast in self._forecasts)
        began = time.monotonic()
        contenders = self._contenders() if is_due else []
        for forecast in contenders:
            forecast.renew(prover, self._pause / _WORK_PER_ESTIMATE / len(contenders))
        if not deciding or prover.control.should_stop():
            return

        first = min(self._forecasts, key=lambda one: one.turns_left)
        share_of_work = first.schedule.weight / sum(schedule.weight for schedule in active)
        self.seconds_left = prover.pace * first.left / share_of_work
        self.share_done = first.schedule.seconds / (first.schedule.seconds + first.left)
        if is_due:
            self._pause = max(_SHORTEST_PAUSE, _RENEW_AFTER_SHARE * min(spent, self.seconds_left))
            self._next_estimate = spent + max(self._pause, _WORK_PER_ESTIMATE * (time.monotonic() - began))
        self._say(self.share_done, spent)

    def _contenders(self) -> list[_Forecast]:
        """The forecasts of the schedules that may end first."""
        least = min((one.turns_left for one in self._forecasts if one.total), default=0.0)
        return [one for one in self._forecasts if not one.total or one.turns_left <= _HOPELESS_RATIO * least]

    def _forecast_of(self, schedule: GapSchedule) -> _Forecast:
        known = (one for one in self._forecasts if one.schedule is schedule and one.tree is schedule.tree())
        return next(known, None) or _Forecast(schedule, schedule.tree())

    def tell_of_a_stop(self, is_saved: bool) -> None:
        """Say how far the proof had come, if it was stopped."""
        if self.prover.control.stopped and self.share_done is not None:
            remedy = "run the same command to resume" if is_saved else f"with {option('checkpoint')} it could resume"
            done = f"{math.floor(100 * self.share_done)}% done and {duration(self.seconds_left)} left"
            self.prover.control.note(f"the proof stopped with {done}; {remedy}")

    def _say(self, share_done: float, spent: float) -> None:
        prover = self.prover
        control = prover.control
        left = duration(self.seconds_left)
        line = f"{math.floor(100 * share_done)}% done, {left} left; best objective {prover.objective * prover.unit:.6g}"
        control.on_stage(f"Proving {self.subject}: {line}")
        if spent >= self._next_line:
            control.on_progress(f"proving {self.subject}: {line}")
            self._next_line = spent + min(spent, _MOST_SECONDS_BETWEEN_LINES)
        if self.seconds_left > _DAY and not self._has_alerted:
            self._has_alerted = True
            control.alert(
                f"proving {self.subject} would take {left} on these cores. Ctrl-C or {option('time_limit')} ends the "
                f"fit with the best coefficients so far. Fewer features, a larger q or a larger {option('gap')} make "
                f"the proof easier, {option('ray')} spreads it over a cluster, and {option('checkpoint')} saves it"
            )
