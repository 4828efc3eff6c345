"""Choosing between the searches, and raising the lower bound while time allows."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array, Constraints, Problem, spaced
from lqs_scale.estimators.lqs.exact.bases import MOST_ROWS, BasisTree
from lqs_scale.estimators.lqs.exact.boxes import BoxTree
from lqs_scale.estimators.lqs.exact.nesting import nest
from lqs_scale.estimators.lqs.exact.profiles import ProfileTree
from lqs_scale.estimators.lqs.exact.rows import TOLERANCE, RowTree
from lqs_scale.estimators.lqs.exact.tree import Proof, Tree
from lqs_scale.runtime.base import Runtime

MAX_BOX_COEFFICIENTS = 8
"""The number of boxes grows exponentially with p; beyond this none is proved in minutes."""
_PROFILES_FROM_ROWS = 800
"""With fewer rows, a table costs more than looking at them."""
_HEAD_START_SECONDS = 0.3
"""Estimated seconds that the favourite gets to itself."""


def rows_are_promising(n: int, p: int, share: float) -> bool:
    """Whether the search over n rows, of which `share` must be covered, might end within seconds."""
    most_rows = {1: 5000, 2: 5000, 3: 5000, 4: 5000, 5: 2500, 6: 1200, 7: 500, 8: 250, 9: 150, 10: 100}.get(p, 0)
    if n <= most_rows or (share > 0.7 and n <= 3 * most_rows):
        return True
    # With few rows to spare, the tree has at most (spare + p + 1 choose p + 1) nodes at any p.
    spare = n * (1 - share)
    log_nodes = math.lgamma(spare + p + 2) - math.lgamma(spare + 1) - math.lgamma(p + 2)
    return log_nodes < math.log(1e11) and n * spare < 1e6


def boxes_are_promising(n: int, p: int) -> bool:
    """Whether the search over hyperplanes might end within seconds."""
    return n <= {1: 200_000, 2: 200_000, 3: 100_000, 4: 15_000}.get(p, 0)


def is_flat(user: Problem, intercept: bool) -> bool:
    """Whether one feature has the same value on q rows. Then no box of steep enough hyperplanes is pruned."""
    for values in user.xt[int(intercept) :]:
        common = np.quantile(values[spaced(user.n, 5000)], [0.2, 0.5, 0.8], method="lower") if intercept else [0]
        if any(user.w @ (values == value) >= user.q for value in common):
            return True
    return False


@dataclass
class GapSchedule:
    """Proves a series of ever smaller gaps on one tree. `weight` is its share of the work."""

    tree: Callable[[], Tree]
    gaps: Iterator[float]
    weight: float = 1.0
    clock: float = 0.0
    proof: Proof | None = None
    name: str = "rows"
    """Tells a prover's schedules apart in a checkpoint."""
    ends_at_goal: bool = True
    """False if it only proves weaker bounds to fall back on."""
    bases: Callable[[], Tree] | None = None
    """The search over bases, if that can take the place of its tree."""
    is_over: bool = False
    nodes: int = 0
    seconds: float = 0.0
    """These two count all its proofs on its present tree."""

    def gaps_ahead(self) -> list[float]:
        """The gaps whose proofs have yet to begin."""
        ahead = list(self.gaps)
        self.gaps = iter(ahead)
        return ahead

    @property
    def is_by_rows(self) -> bool:
        """Whether it began with the search over rows."""
        return self.name != "boxes"

    @property
    def is_by_bases(self) -> bool:
        """Whether it has switched to the search over bases."""
        return self.tree is self.bases


def switch_to_bases(schedules: list[GapSchedule]) -> None:
    """Begin the present proof over rows again, over bases. Weaker bounds end: they would visit every basis too."""
    for schedule in schedules:
        if schedule.bases:
            schedule.is_over |= not schedule.ends_at_goal
            schedule.tree = schedule.bases
            schedule.proof = schedule.proof and Proof(schedule.tree(), schedule.proof.gap)
            schedule.nodes = 0
            schedule.seconds = 0.0


def _bases_may_pay(problem: Problem) -> bool:
    """Where most rows are covered and those are many times p, too many bases survive."""
    covered = problem.n * problem.q / problem.total
    return problem.p < problem.n <= MOST_ROWS and (2 * covered <= problem.n or covered <= 3 * problem.p)


def row_schedules(problem: Problem, beta: Array, gap: float, anytime: bool) -> list[GapSchedule]:
    """Two schedules for the search over rows: the gap itself, and easier gaps in case that takes too long.

    `anytime` gives the easier ones more of the work, so that a good bound stands whenever the proof is stopped.
    """
    tree = cache(lambda: RowTree.of(problem, beta))
    targets = [target for target in (0.99, *np.arange(0.9, 0.05, -0.1), 0.05, 0.02) if target > gap]
    bases = cache(lambda: BasisTree.of(problem, beta)) if _bases_may_pay(problem) else None
    weight = 0.7 if anytime else 0.15
    return [
        GapSchedule(tree, iter([gap]), bases=bases),
        GapSchedule(tree, iter(targets), weight, _HEAD_START_SECONDS, name="easier", ends_at_goal=False, bases=bases),
    ]


def _profiles_pay(n: int, constraints: Constraints) -> bool:
    return n >= _PROFILES_FROM_ROWS and constraints.a.shape[1] > 1 and not constraints.active


def hyperplane_tree(problem: Problem) -> Tree:
    """The search over hyperplanes that suits this many rows."""
    return ProfileTree.of(problem) if _profiles_pay(problem.n, problem.constraints) else BoxTree.of(problem)


def cluster_tree(w: Array, z: Array, extents: Array, q: float, constraints: Constraints) -> Tree:
    """The search over hyperplanes on the cells of a grid, given by their weights, centres and half-extents."""
    if _profiles_pay(len(w), constraints):
        return ProfileTree.of_clusters(w, z, extents, q)
    return BoxTree(nest(w, z, extents), q, constraints)


def box_schedule(tree: Callable[[], Tree], gap: float, anytime: bool) -> GapSchedule:
    """Gaps that shrink geometrically to `gap`. Costs rise steeply as they do, so the earlier ones come almost free."""
    ratio = 2 if anytime else 4
    last = max(gap, 0.01 / 4)
    targets = [last * ratio**k for k in range(int(math.log(max(0.85 / last, 1), ratio)), -1, -1)]
    if gap < last:
        targets.append(gap)
    return GapSchedule(cache(tree), iter(targets), name="boxes")


def schedules(problem: Problem, beta: Array, gap: float, flat: bool, anytime: bool) -> list[GapSchedule]:
    """The schedules of the searches over rows and over boxes that apply. The likelier winner gets most of the work."""
    n = problem.n
    p = problem.p
    share = problem.q / problem.total
    spare = n * (1 - share)
    by_rows = row_schedules(problem, beta, gap, anytime) if n * spare <= 4e8 else []
    by_boxes = []
    if p <= MAX_BOX_COEFFICIENTS and not flat and spare >= 50:
        by_boxes = [box_schedule(lambda: hyperplane_tree(problem), gap, anytime)]
    first, second = (by_boxes, by_rows) if spare > 3 * p**3 else (by_rows, by_boxes)
    if not first:
        return second
    if second is by_rows and not rows_are_promising(n, p, share):
        second = second[:1] if gap <= TOLERANCE else []
    for schedule in second:
        schedule.weight /= 6
        schedule.clock += _HEAD_START_SECONDS
    return first + second


@dataclass
class Prover:
    """Runs gap schedules by turns, and keeps the incumbent and the bound. All figures are in whitened coordinates."""

    beta: Array
    objective: float
    improve: Callable[[Array, float], tuple[Array, float] | None]
    """Given what a search found and the objective to beat, a better fit and its objective, if any."""
    runtime: Runtime
    control: Control
    rounding: float = 0.0
    bound: float = 0.0
    nodes: int = 0
    unit: float = 1.0
    """An objective of 1, in the user's units."""
    seconds: float = field(default=0.0, init=False)
    """Estimated from the work done, and added up over the workers."""
    _times: deque[tuple[float, float]] = field(default_factory=lambda: deque([(0.0, 0.0)]), init=False)
    """After each round in the later half of the work: the estimated seconds so far, and those on the clock."""

    @property
    def seconds_in_rounds(self) -> float:
        """The time on the clock that all rounds took."""
        return self._times[-1][1]

    @property
    def pace(self) -> float:
        """The time on the clock for an estimated second, lately. The first rounds wait for workers to start."""
        estimated_then, then = self._times[0]
        estimated_now, now = self._times[-1]
        return (now - then) / (estimated_now - estimated_then) if estimated_now > estimated_then else 1.0

    def cutoff(self, gap: float) -> float:
        """The objective that must be shown to be out of reach, to prove this gap."""
        return self.objective * (1 - gap)

    def reached(self, gap: float) -> bool:
        """Whether the bound is within this gap of the objective."""
        return self.bound + self.rounding >= self.objective * (1 - gap) * (1 - 1e-12)

    def offer(self, found: Array) -> None:
        """Make these coefficients the incumbent, polished, if they beat it."""
        if better := self.improve(found, self.objective):
            self.beta, self.objective = better

    def run(self, schedules: list[GapSchedule], gap: float, seconds: float, patience: float = math.inf) -> None:
        """Work until the gap is proved, `seconds` are spent, or `patience` is and nothing was proved."""
        for _ in self.rounds(schedules, gap, seconds, patience):
            pass

    def rounds(
        self, schedules: list[GapSchedule], gap: float, seconds: float, patience: float
    ) -> Iterator[list[GapSchedule]]:
        """Work as `run` does. After each round but a last that proves the gap, yield the schedules that took turns."""
        while not (self.reached(gap) or self.control.should_stop()):
            active = [schedule for schedule in schedules if not schedule.is_over]
            if not active or self.seconds > (seconds if self.bound else min(seconds, patience)):
                return
            schedule = min(active, key=lambda schedule: schedule.clock)
            schedule.is_over = not self._advance(schedule)
            if not self.reached(gap):
                yield active

    def _advance(self, schedule: GapSchedule) -> bool:
        """Run one round of the schedule's current proof. False once it has no gap left, or its tree has given up."""
        while schedule.proof is None or self.reached(schedule.proof.gap):
            gap = next(schedule.gaps, None)
            if gap is None:
                return False
            schedule.proof = Proof(schedule.tree(), gap)
        proof = schedule.proof
        nodes = proof.nodes
        seconds = proof.seconds
        cutoff = self.cutoff(proof.gap)
        began = time.monotonic()
        for found in proof.advance(cutoff, self.beta, self.runtime):
            self.offer(found)
        self.nodes += proof.nodes - nodes
        self.seconds += proof.seconds - seconds
        self._time(time.monotonic() - began)
        schedule.nodes += proof.nodes - nodes
        schedule.seconds += proof.seconds - seconds
        schedule.clock += (proof.seconds - seconds) / schedule.weight
        if proof.floor == 0 and self.cutoff(proof.gap) < cutoff:
            # It failed against an incumbent that has since been beaten.
            schedule.proof = Proof(proof.tree, proof.gap)
            return True
        if proof.finished:
            self.bound = max(self.bound, proof.floor)
            self.control.on_stage(f"Proving a lower bound: the gap is {1 - self.bound / (self.objective or 1):.2%}")
            schedule.proof = None
        return proof.floor > 0

    def _time(self, on_the_clock: float) -> None:
        self._times.append((self.seconds, self.seconds_in_rounds + on_the_clock))
        while len(self._times) > 2 and self._times[1][0] <= self.seconds / 2:
            self._times.popleft()
