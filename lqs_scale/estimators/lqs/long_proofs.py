"""What a proof does once it turns out to be long: it picks its tree anew, reports its progress and saves it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from lqs_scale.core.problem import Array
from lqs_scale.estimators.lqs.exact.progress import Progress
from lqs_scale.estimators.lqs.exact.proving import GapSchedule, Prover, switch_to_bases
from lqs_scale.estimators.lqs.exact.saving import SavedProof
from lqs_scale.estimators.lqs.exact.tree_size import tree_size

UNDECIDED = (
    "the proof could not be finished, because rounding left some rows undecided; nearly dependent columns cause that, "
    "and so do mixtures of dummies, so give dummies as they are and powers as poly(x, k)"
)
_SECONDS_BEFORE_COMPARING = 1.5
"""The work after which the searches over rows and over bases are compared. A shorter proof would not repay that."""
_GROWTH_BETWEEN_COMPARISONS = 3
"""The estimates are rough at first, so they are made again whenever the work has grown by this factor."""
_SAMPLES_PER_SECOND = 20
_MOST_SAMPLES = 1000
"""The nodes of each depth in an estimate, which grow with the work so far."""
_LEAST_GAIN = 4.0
"""The search over bases must promise to be so many times as quick, since its estimate is often too low."""
_SECONDS_WORTH_A_SEARCH = 100.0
"""A proof with more work left than this, or than its time limit allows, first looks harder for a better fit."""


@dataclass
class ProofJob:
    """One run of a prover on its schedules."""

    prover: Prover
    schedules: list[GapSchedule]
    gap: float
    longer_search: Callable[[], Array] | None = None
    """Gives a fit that may beat the incumbent. It is called at most once."""
    progress: Progress | None = None
    saved: SavedProof | None = None
    _next_comparison: float = 0.0

    def run(self, seconds: float, patience: float) -> None:
        """Work as `Prover.run` does."""
        if self.saved:
            self.saved.restore()
        for active in self.prover.rounds(self.schedules, self.gap, seconds, patience):
            for schedule in active:
                if schedule.ends_at_goal and schedule.seconds > max(self._next_comparison, _SECONDS_BEFORE_COMPARING):
                    self._reconsider(schedule)
            if self.saved:
                self.saved.save_if_due()
            if self.progress and self._has_chosen_its_tree(active):
                self.progress.report(active)
        if self.saved:
            self.saved.save()
        if self.progress and not self.prover.reached(self.gap):
            self.progress.tell_of_a_stop(self.saved is not None)
            self._after_giving_up()

    def _has_chosen_its_tree(self, active: list[GapSchedule]) -> bool:
        """Before the first comparison, the time left could be days too long."""
        favourite = max(active, key=lambda schedule: schedule.weight)
        return bool(self._next_comparison) or favourite.bases is None or favourite.is_by_bases

    def _after_giving_up(self) -> None:
        prover = self.prover
        if prover.control.stopped or not all(schedule.is_over for schedule in self.schedules):
            return
        if any(schedule.is_by_rows for schedule in self.schedules):
            prover.control.warn(UNDECIDED)
        self._search_longer()

    def _search_longer(self) -> None:
        if self.longer_search:
            self.prover.control.on_progress("searching harder for a better fit, since no proof is near")
            self.prover.offer(self.longer_search())
            self.longer_search = None

    def _reconsider(self, by_rows: GapSchedule) -> None:
        """Switch to the search over bases if all of that is less work than what is left of the search over rows."""
        prover = self.prover
        if not (by_rows.is_by_rows and by_rows.proof) or by_rows.is_by_bases:
            return
        self._next_comparison = _GROWTH_BETWEEN_COMPARISONS * by_rows.seconds
        samples = int(min(_MOST_SAMPLES, _SAMPLES_PER_SECOND * by_rows.seconds))
        sampling = prover.cutoff(self.gap), prover.beta, samples, prover.control.should_stop
        seconds = tree_size(by_rows.tree(), by_rows.proof.tasks, *sampling).nodes * by_rows.seconds / by_rows.nodes
        if seconds < by_rows.seconds:
            return
        bases = by_rows.bases and by_rows.bases()
        seconds_by_bases = tree_size(bases, bases.roots(), *sampling).seconds if bases else math.inf
        if prover.control.should_stop():
            return
        if _LEAST_GAIN * seconds_by_bases < seconds:
            switch_to_bases(self.schedules)
            seconds = seconds_by_bases
        if seconds > min(_SECONDS_WORTH_A_SEARCH, prover.control.remaining()):
            self._search_longer()
