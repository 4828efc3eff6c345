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
_LEAST_SHARE_LEFT = 0.05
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
    """A schedule's estimated seconds of work when it will have reached the goal."""

    schedule: GapSchedule
    tree: Tree
    total: float

    @property
    def holds(self) -> bool:
        return self.tree is self.schedule.tree() and not self.schedule.is_over

    @property
    def left(self) -> float:
        # A proof that outlives its forecast is near its end, as far as anyone knows.
        return max(self.total - self.schedule.seconds, _LEAST_SHARE_LEFT * self.schedule.seconds)


@dataclass
class Progress:
    """Watches a prover between its rounds. The clock decides what it says, so it must not change what is proved."""

    prover: Prover
    subject: str
    """What is being proved, such as "the optimum"."""
    seconds_left: float = math.inf
    _forecasts: list[_Forecast] = field(default_factory=list)
    _next_estimate: float = 0.0
    _samples: int = _FEWEST_SAMPLES
    _is_rough: bool = False
    _next_line: float = 0.0
    _has_alerted: bool = False

    def report(self, active: list[GapSchedule]) -> None:
        """Show the share done and the time left, from a new estimate if one is due."""
        spent = self.prover.seconds_in_rounds
        has_forecast = any(one.holds for one in self._forecasts)
        is_due = spent >= (self._next_estimate if has_forecast else _FIRST_ESTIMATE_SECONDS)
        if is_due:
            cost = self._estimate(active)
        forecasts = [one for one in self._forecasts if one.holds]
        if not forecasts or self.prover.control.should_stop():
            return
        first = min(forecasts, key=lambda one: one.left / one.schedule.weight)
        share_of_work = first.schedule.weight / sum(schedule.weight for schedule in active)
        self.seconds_left = self.prover.pace * first.left / share_of_work
        if is_due:
            self._plan_next_estimate(spent, cost)
        if not self._is_rough:
            self._say(first.schedule.seconds / (first.schedule.seconds + first.left), spent)

    def _estimate(self, active: list[GapSchedule]) -> float:
        """Renew the forecasts of the schedules that end at the goal. Returns the seconds that this took."""
        began = time.monotonic()
        deciding = [one for one in active if one.ends_at_goal and one.nodes and not one.is_over]
        self._forecasts = [_Forecast(one, one.tree(), one.seconds + self._work_left(one)) for one in deciding]
        return time.monotonic() - began

    def _plan_next_estimate(self, spent: float, cost: float) -> None:
        pause = max(_SHORTEST_PAUSE, _RENEW_AFTER_SHARE * min(spent, self.seconds_left))
        seconds_per_sample = _WORK_PER_ESTIMATE * max(cost, 1e-3) / self._samples
        affordable = int(np.clip(pause / seconds_per_sample, _FEWEST_SAMPLES, _MOST_SAMPLES))
        # An estimate from far fewer nodes than could be afforded is made again at once.
        was_rough = affordable > 3 * self._samples
        self._samples = affordable
        self._next_estimate = spent if was_rough else spent + max(pause, affordable * seconds_per_sample)
        self._is_rough = was_rough

    def _work_left(self, schedule: GapSchedule) -> float:
        """The estimated seconds of the schedule's present proof and its later ones.

        Those cost more as their gaps shrink, and are taken to do so geometrically up to the last.
        """
        proof = schedule.proof
        present = self._work_below(schedule, proof.tasks, proof.gap) if proof else 0.0
        later = schedule.gaps_ahead()
        if not later:
            return present
        last = self._work_below(schedule, schedule.tree().roots(), later[-1])
        whole_present = present + proof.seconds if proof else last
        if not whole_present:
            return last
        return present + np.geomspace(whole_present, max(last, whole_present), len(later) + 1)[1:].sum()

    def _work_below(self, schedule: GapSchedule, tasks: Array, gap: float) -> float:
        prover = self.prover
        size = tree_size(
            schedule.tree(), tasks, prover.cutoff(gap), prover.beta, self._samples, prover.control.should_stop
        )
        return size.nodes * schedule.seconds / schedule.nodes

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
