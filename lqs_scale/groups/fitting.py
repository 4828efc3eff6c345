"""A fit for each group: Source → Partition → an Outcome per group → GroupFits."""

import json
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from lqs_scale import estimators, fitting
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import Options
from lqs_scale.data import partition
from lqs_scale.data.groups_file import Builder
from lqs_scale.data.keys import fields
from lqs_scale.data.source import Source
from lqs_scale.design.census import warn_of_spellings
from lqs_scale.design.columns import choose_columns, needed_columns
from lqs_scale.design.constraints import side_constraints
from lqs_scale.engine.reading import checkpoint_for
from lqs_scale.groups.each import Recipe
from lqs_scale.groups.fits import GroupFits
from lqs_scale.model.groups import FAILED, NOT_REACHED, Header, Outcome
from lqs_scale.model.terms import MAX_COEFFICIENTS
from lqs_scale.runtime.checkpoint import Checkpoint
from lqs_scale.runtime.choice import Runtimes

_TASKS, _MOST_GROUPS, _MOST_ROWS = 256, 100, 100_000
"""Small groups are bundled into about so many tasks, as long as each has at most so many groups and rows."""
_TRIAL_SECONDS, _RAY_FROM_SECONDS = 0.5, 12.0
"""A private Ray is started once this long a trial shows that the rest would take this long."""


def default_method(options: Options) -> str:
    """The pipeline takes seconds for each fit, so the default is the search wherever that applies."""
    return "search" if "search" in estimators.choose(options)[0].methods and not options.formulations else "auto"


def fit(source: Source, by: Sequence[str], options: Options, control: Control) -> GroupFits:
    estimator, options = estimators.choose(options)
    by = _key_names(source, by)
    columns = choose_columns(source, options, control, by)
    design, needed = columns.design, needed_columns(columns.design)
    if not design.levels:
        side_constraints(options, design)  # A mistake in them is no group's fault.
    checkpoint = checkpoint_for(source, options, by=by)
    deadline = options.time_limit and time.time() + control.remaining()
    # A time limit among the options would change how a proof goes, and so make a resumed run differ.
    own = replace(options, time_limit=None, checkpoint=None)
    recipe = Recipe(partition.without_rows(source, needed), columns, estimator, own, control.spell, deadline)
    with fitting.prepared(options, control) as available, partition.partitioned(source, by, needed, control) as parts:
        for name, values in parts.keys.texts().items():
            warn_of_spellings(name, "key", values, control.warn)
        run = _Run(parts, recipe, available, control, checkpoint, Builder(design.weights is not None))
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
        estimator=options.estimator,
        method=options.method,
        stopped=run.stopped,
        notes=[*control.warnings, *control.told],
    )
    return GroupFits(run.rows.table(parts.keys.typed(fields(source.schema, by)), header))


def _key_names(source: Source, by: Sequence[str]) -> list[str]:
    if not (names := list(dict.fromkeys(map(source.column, by)))):
        raise InputError(f"{option('by')} names no column; choose from {listing(source.schema.names, 12)}")
    return names


@dataclass
class _Run:
    """Hands the groups out, and files what comes back."""

    parts: partition.Partition
    recipe: Recipe
    available: Runtimes
    control: Control
    checkpoint: Checkpoint | None
    rows: Builder
    begun: dict[range, list[Outcome]] = field(default_factory=dict)
    """The tasks that are not finished, with the outcomes of their first groups."""
    done: int = 0

    def fit_all(self, needed: Sequence[str]) -> None:
        counts, most = self.parts.counts, partition.most_rows(needed)
        size = int(np.clip(len(counts) // _TASKS, 1, _MOST_GROUPS))
        for bucket in partition.buckets(counts, needed):
            for task in partition.runs(counts, bucket, _MOST_ROWS, size):
                self.begun[task] = []
                self._file(task, self._saved(task), save=False)
        with suppress(partition.Stopped):
            small = deque(task for task in self.begun if counts[task.start] <= most)
            self._here(small)
            self._on_ray(small)
            for task in [task for task in self.begun if counts[task.start] > most]:
                if not self.control.should_stop():
                    self._in_passes(task)
        remedy = f"run again with more time, or with a {option('checkpoint')} to go on from"
        error = self.control.spell(f"not reached before the {self.stopped}; {remedy}")
        for task, outcomes in self.begun.items():
            rest = [Outcome.without_fit(int(counts[group]), NOT_REACHED, error) for group in self._rest(task)]
            self.rows.add(task.start, outcomes + rest)

    @property
    def stopped(self) -> Literal["time limit", "interrupt"] | None:
        return None if not self.begun else "interrupt" if self.control.interrupted else "time limit"

    def _rest(self, task: range) -> range:
        return task[len(self.begun[task]) :]

    def _here(self, tasks: deque[range]) -> None:
        """Until Ray would be quicker, and is up. Small fits spend too much time in Python to gain from threads."""
        ray, cores = self.available.ray, self.available.local.threads.count
        began, before, moving = None, 0, False
        while tasks and not (self.available.asked_for or self.control.should_stop()):
            spent = time.monotonic() - began if began and cores > 1 else 0.0
            left = min(spent * len(tasks) / max(before - len(tasks), 1), self.control.remaining())
            if ray and (moving := moving or (spent > _TRIAL_SECONDS and left > _RAY_FROM_SECONDS)):
                # Naming a function of the fit makes a worker import its modules ahead.
                ray.start(partial(id, Recipe), cores)
                if not ray.starting:
                    return
            bundle = self.parts.bundle(self._rest(task := tasks.popleft()))
            self._file(task, list(self.recipe.fit_each(bundle, self.available, self.control)))
            # The first task also sorts the rows and loads the kernels.
            began, before = (began, before) if began else (time.monotonic(), len(tasks))

    def _on_ray(self, tasks: deque[range]) -> None:
        def bundles() -> Iterator[partition.Bundle]:
            for task in tasks:
                if self.control.should_stop():
                    return
                yield self.parts.bundle(self._rest(task))

        results = self.available.pick(needs_ray=True).map(Recipe.on_a_worker, self.recipe, bundles())
        for task, outcomes in zip(tasks, results, strict=False):
            self._file(task, outcomes)
            if self.control.interrupted:
                return

    def _in_passes(self, task: range) -> None:
        self._show(f"; now one of {self.parts.counts[task.start]} rows")
        folder = str(self.checkpoint.folder / f"group-{task.start}") if self.checkpoint else None
        recipe = replace(self.recipe, options=replace(self.recipe.options, checkpoint=folder))
        if outcome := recipe.fit(self.parts.large(task.start), self.available, self.control):
            # Its failure may have been that of the storage, which another run should try again.
            self._file(task, [outcome], save=outcome.status != FAILED)

    def _saved(self, task: range) -> list[Outcome]:
        saved = self.checkpoint and self.checkpoint.load(f"groups-{task.start}-{task.stop}")
        return [Outcome(*fields) for fields in json.loads(saved["outcomes"].tobytes())] if saved else []

    def _file(self, task: range, outcomes: list[Outcome], save: bool = True) -> None:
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
