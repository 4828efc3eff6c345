"""A fit for each group: Source → Partition → an Outcome per group → a table."""

import json
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any, Literal, NamedTuple

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import Options, Settings
from lqs_scale.data.grouping import partition
from lqs_scale.data.grouping.groups_file import Builder
from lqs_scale.data.grouping.shuffle import Shuffled
from lqs_scale.data.source import Source
from lqs_scale.design.census import warn_of_spellings
from lqs_scale.design.columns import choose_columns, needed_columns
from lqs_scale.design.constraints import coefficient_constraints
from lqs_scale.estimators.registry import choose_estimator
from lqs_scale.fitting.pipeline import prepared
from lqs_scale.fitting.reading import checkpoint_for
from lqs_scale.fitting.unused_options import warn_of_unused_options
from lqs_scale.groups.each import KILLED_ITS_WORKER, OUT_OF_MEMORY, Recipe, load_modules
from lqs_scale.model.groups import FAILED, NOT_REACHED, Header, Outcome
from lqs_scale.model.terms import MAX_COEFFICIENTS
from lqs_scale.runtime.base import WorkerDied
from lqs_scale.runtime.checkpoint import Checkpoint, mark_finished
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.runtime.objects import ObjectLost

_TASKS = 256
"""Small groups are batched into about so many tasks, within the next two limits."""
_MOST_GROUPS_PER_TASK = 100
_MOST_ROWS_PER_TASK = 100_000
_TIMING_SECONDS = 0.5
_RAY_FROM_SECONDS = 12.0
"""A private Ray is started once the first tasks show that the rest would take this long."""
_RETRIES_OF_A_BATCH = 1
_RETRIES_OF_A_GROUP = 3
"""After a worker's death. The groups of a batch that keeps killing its worker are tried one by one."""
_MOST_SHUFFLES = 5
"""The rows are shuffled again when a node is lost with some of them."""


def default_method(settings: Settings) -> str:
    """The portfolio of MIPs takes seconds for each fit, so the default is the search wherever that applies."""
    estimator, _ = choose_estimator(settings)
    return "search" if "search" in estimator.methods and not settings.mip.formulations else "auto"


def fit_each_group(source: Source, by: Sequence[str], options: Options, control: Control) -> Any:
    """The Arrow table of the groups file."""
    estimator, settings = choose_estimator(options.settings)
    options = replace(options, settings=settings)
    warn_of_unused_options(options, control.warn)
    by = _key_names(source, by)
    columns = choose_columns(source, options.data, control, by)
    design = columns.design
    needed = needed_columns(design)
    if not design.levels:
        coefficient_constraints(settings.constraints, design)  # A mistake in them is no group's fault.
    checkpoint = checkpoint_for(source, options, control, by=by)
    deadline = options.run.time_limit and time.time() + control.remaining()
    # A time limit among the options would change how a proof goes, and so make a resumed run differ.
    own = replace(options, run=replace(options.run, time_limit=None, checkpoint=None))
    recipe = Recipe(partition.without_rows(source, needed), columns, estimator, own, control.spell, deadline)
    with prepared(options, control) as available, _partitioned(source, by, needed, available, control) as parts:
        for name, values in parts.keys.texts().items():
            warn_of_spellings(name, "key", values, control.warn)
        run = _Run(parts, recipe, available, control, checkpoint, Builder(design.weights.column is not None))
        run.fit_all(needed)

    key_columns = run.rows.key_columns(by)
    if renamed := [f"{name!r} as {new!r}" for name, new in zip(by, key_columns, strict=True) if name != new]:
        control.tell(f"the table of groups has such columns of its own, so it holds the key {', '.join(renamed)}")
    if run.rows.overflowed:
        control.tell(f"only {MAX_COEFFICIENTS} of the groups' terms get columns; each group's model has all of its own")
    header = Header(
        by=by,
        key_columns=key_columns,
        formula=design.text,
        estimator=settings.estimator,
        method=settings.method,
        stopped=run.stopped,
        notes=[*control.warnings, *control.told],
        lineage=source.lineage,
        taus=list(settings.taus) if settings.has_several_taus else None,
    )
    if checkpoint and not run.stopped:
        mark_finished(checkpoint.folder)
    return run.rows.table(parts.keys.typed(), header)


def _partitioned(
    source: Source, by: Sequence[str], columns: Sequence[str], available: Runtimes, control: Control
) -> AbstractContextManager[partition.GroupedRows]:
    """On a Ray that was asked for, its workers shuffle the rows. Otherwise this process sorts them."""
    ray = available.ray if available.asked_for else None
    if ray is None or source.in_memory or partition.is_by_folders(source, by) or not ray.is_up():
        return partition.partitioned(source, by, columns, control)
    return nullcontext(Shuffled(source, by, columns, ray, control))


def _key_names(source: Source, by: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys(map(source.column, by)))
    if not names:
        raise InputError(f"{option('by')} names no column; choose from {listing(source.schema.names, 12)}")
    return names


class _Pace(NamedTuple):
    """When the timing of the tasks began, and how many were left then."""

    began: float
    tasks: int


@dataclass
class _Run:
    """Hands the groups out, and records what comes back."""

    parts: partition.GroupedRows
    recipe: Recipe
    available: Runtimes
    control: Control
    checkpoint: Checkpoint | None
    rows: Builder
    begun: dict[range, list[Outcome]] = field(default_factory=dict)
    """The tasks that are not finished, with the outcomes of their first groups."""
    done: int = 0
    wants_ray: bool = False

    def fit_all(self, needed: Sequence[str]) -> None:
        counts = self.parts.counts
        size = int(np.clip(len(counts) // _TASKS, 1, _MOST_GROUPS_PER_TASK))
        for bucket in partition.buckets(counts, needed):
            for task in partition.runs(counts, bucket, _MOST_ROWS_PER_TASK, size):
                self.begun[task] = []
                self._record(task, self._saved(task), save=False)
        with suppress(partition.Stopped):
            for _ in range(_MOST_SHUFFLES - 1):
                with suppress(ObjectLost):
                    self._fit_the_rest()
                    break
            else:
                self._fit_the_rest()
        remedy = f"run again with more time, or with a {option('checkpoint')} to go on from"
        error = self.control.spell(f"not reached before the {self.stopped}; {remedy}")
        for task, outcomes in self.begun.items():
            rest = [Outcome.without_fit(int(counts[group]), NOT_REACHED, error) for group in self._rest(task)]
            self.rows.add(task.start, outcomes + rest)

    @property
    def stopped(self) -> Literal["time limit", "interrupt"] | None:
        if not self.begun:
            return None
        return "interrupt" if self.control.interrupted else "time limit"

    def _rest(self, task: range) -> range:
        return task[len(self.begun[task]) :]

    def _fit_the_rest(self) -> None:
        parts = self.parts
        parts.arrange([self._rest(task) for task in self.begun])
        small = deque(task for task in self.begun if parts.counts[task.start] <= parts.most_rows)
        self._here(small)
        self._on_ray(small)
        for task in [task for task in self.begun if parts.counts[task.start] > parts.most_rows]:
            if not self.control.should_stop():
                self._in_passes(task)

    def _here(self, tasks: deque[range]) -> None:
        """Fit tasks in this process, until Ray would be quicker and is up. Small fits gain nothing from threads."""
        pace = None
        while tasks and not (self.available.asked_for or self.control.should_stop()):
            if pace and self._ray_takes_over(pace, len(tasks)):
                return
            task = tasks.popleft()
            batch = self.parts.bundle(self._rest(task))
            self._record(task, list(self.recipe.fit_each(batch, self.available, self.control)))
            # The first task also sorts the rows and loads the kernels, so the clock starts after it.
            pace = pace or _Pace(time.monotonic(), len(tasks))

    def _ray_takes_over(self, pace: _Pace, tasks_left: int) -> bool:
        """Starts Ray once it would pay, and says when it is up."""
        ray = self.available.ray
        cores = self.available.local.threads.count
        if ray is None or cores == 1:
            return False
        spent = time.monotonic() - pace.began
        to_go = min(spent * tasks_left / max(pace.tasks - tasks_left, 1), self.control.remaining())
        if not self.wants_ray and spent > _TIMING_SECONDS and to_go > _RAY_FROM_SECONDS:
            self.wants_ray = True
            ray.start(load_modules, cores)
        return self.wants_ray and not ray.starting

    def _on_ray(self, tasks: Sequence[range]) -> None:
        deadly = []
        for task, outcomes in zip(
            tasks, self._attempts(list(map(self._rest, tasks)), _RETRIES_OF_A_BATCH), strict=False
        ):
            if isinstance(outcomes, WorkerDied):
                deadly.append(task)
            else:
                self._record(task, outcomes)
        for task in deadly:
            self._one_by_one(task)

    def _one_by_one(self, task: range) -> None:
        alone = [range(group, group + 1) for group in self._rest(task)]
        for groups, outcomes in zip(alone, self._attempts(alone, _RETRIES_OF_A_GROUP), strict=False):
            if isinstance(outcomes, WorkerDied):
                outcomes = [Outcome.without_fit(int(self.parts.counts[groups.start]), FAILED, KILLED_ITS_WORKER)]
            if not outcomes:
                return
            self._record(task, outcomes)

    def _attempts(self, runs: list[range], retries: int) -> Iterator[list[Outcome] | WorkerDied]:
        """The outcomes of each run of groups, from a worker; until the call is stopped."""
        ray = self.available.ray
        if ray is None:
            return
        batches = map(self.parts.bundle, takewhile(lambda _: not self.control.should_stop(), runs))
        for outcomes in ray.attempts(Recipe.on_a_worker, self.recipe, batches, retries):
            yield outcomes
            if self.control.interrupted:
                return

    def _in_passes(self, task: range) -> None:
        self._show(f"; now one of {self.parts.counts[task.start]} rows")
        folder = str(self.checkpoint.folder / f"group-{task.start}") if self.checkpoint else None
        options = self.recipe.options
        recipe = replace(self.recipe, options=replace(options, run=replace(options.run, checkpoint=folder)))
        if outcome := recipe.fit(self.parts.large(task.start), self.available, self.control):
            # Its failure may have been that of the storage, which another run should try again.
            self._record(task, [outcome], save=outcome.status != FAILED)

    def _saved(self, task: range) -> list[Outcome]:
        saved = self.checkpoint and self.checkpoint.load(f"groups-{task.start}-{task.stop}")
        outcomes = [Outcome(*fields) for fields in json.loads(saved["outcomes"].tobytes())] if saved else []
        return list(takewhile(lambda outcome: outcome.error not in (OUT_OF_MEMORY, KILLED_ITS_WORKER), outcomes))

    def _record(self, task: range, outcomes: list[Outcome], save: bool = True) -> None:
        self.begun[task] += outcomes
        self.done += len(outcomes)
        if self.checkpoint and outcomes and save:
            text = np.frombuffer(json.dumps(self.begun[task]).encode(), np.uint8)
            self.checkpoint.save(f"groups-{task.start}-{task.stop}", {"outcomes": text})
        if not self._rest(task):
            self.rows.add(task.start, self.begun.pop(task))
        self._show()

    def _show(self, more: str = "") -> None:
        self.control.on_stage(f"Fitted {self.done} of {len(self.parts.counts)} groups{more}")
